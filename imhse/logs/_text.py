"""Delimited text: the encoding, the separator, and rows of uneven length."""

import codecs
import csv
import io
import re
from collections import deque
from collections.abc import Collection, Iterator
from itertools import islice
from typing import IO, Any

from imhse.errors import LogError
from imhse.logs._columns import cut
from imhse.logs._numbers import is_blank, looks_numeric
from imhse.logs._options import MAX_LINE_CHARACTERS, MAX_TITLE_LINES, LogOptions
from imhse.logs._sheet import (
    SAMPLE_ROWS,
    Block,
    Heading,
    Sheet,
    find_heading,
    heading_notes,
    is_value,
    padded,
)

HEAD_BYTES = 2**20
_CHUNK_BYTES = 2**18
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp850", "mac_roman", "cp932", "gbk")
_WORDS = re.compile(r'"([^"]*)"|((?:[^\s"\[(]|\[[^\]]*\]|\([^)]*\)|[\[(])+(?: [\[(][^\])]*[\])])?)')


class NoTableYet(LogError):
    """The source holds no rows of data. One that is still being written may later."""


def _encodings(head: bytes, options: LogOptions, signals: dict[str, Any]) -> tuple[str, ...]:
    """The encodings to try. Code pages differ only outside ASCII, so only such a name can tell them apart."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return (encoding,)
    if options.encoding:
        return (options.encoding,)
    start = head[:4000]
    if start.count(0) > len(start) / 4:
        return ("utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be",)
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        wanted = [*signals, *(signal.column or "" for signal in signals.values()), *options.time_column]
        return _CODE_PAGES[:1] if "".join(wanted).isascii() else _CODE_PAGES
    return ("utf-8",)


def _split(lines: Any, delimiter: str) -> Any:
    """A reader like csv's. The delimiter " " stands for any run of blanks."""
    if delimiter != " ":
        return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    return _BlankSeparated(lines)


class _BlankSeparated:
    def __init__(self, lines: Any) -> None:
        self._lines, self.line_num = iter(lines), 0

    def __iter__(self) -> "_BlankSeparated":
        return self

    def __next__(self) -> list[str]:
        line = next(self._lines).strip()
        self.line_num += 1
        if '"' in line or "[" in line or "(" in line or line.startswith("# "):
            words = [quoted or bare for quoted, bare in _WORDS.findall(line[:10_000].replace("# ", "#", 1))]
        else:
            words = line.split()
        if ":" in line:  # a date and its time of day are one cell
            for index in range(len(words) - 1, 0, -1):
                if re.match(r"\d\d?:\d\d", words[index]) and re.fullmatch(r"\d+([./-])\w+\1\d+", words[index - 1]):
                    words[index - 1 : index + 1] = [f"{words[index - 1]} {words[index]}"]
        return words


def _first_rows(lines: list[str], delimiter: str) -> tuple[list[list[str]], list[int]]:
    """Rows, and how many lines precede each."""
    reader, rows, starts = _split(lines, delimiter), [], [0]
    try:
        for row in reader:
            rows.append(row)
            starts.append(reader.line_num)
    except csv.Error:
        pass
    return rows, starts


class TextFile:
    """A file of delimited text, read from top to bottom. If it is `growing`, a line counts once it has ended."""

    def __init__(self, file: IO[bytes], name: str, signals: dict[str, Any], options: LogOptions, growing: bool = False):
        self._file, self._name, self._growing = file, name, growing
        head = file.read(HEAD_BYTES)
        file.seek(0)
        try:
            encoding, self._delimiter, heading, rows, starts = self._survey(head, signals, options)
        except UnicodeError as error:
            raise LogError(f"{name} is not in the encoding {options.encoding} ({error}). Try another.") from None
        self._decoder = codecs.getincrementaldecoder(encoding)(errors="replace")
        self._pending, self._line, self._unfinished = "", 0, False
        self._skip = starts[heading.first_data_row]
        self._width = len(heading.headers)

        notes = heading_notes(name, heading, rows)
        if encoding in _CODE_PAGES and not options.encoding:
            notes.append(f"{name}: not UTF-8; read as {encoding} (--encoding sets another).")
        data = [row for row in rows[heading.first_data_row :][:SAMPLE_ROWS] if any(map(is_value, row[:20]))]
        headers, units = self._fit_headers(heading, data, notes)
        sample: list[Any] = [padded(row, self._width) for row in data]
        self.sheet = Sheet(name, headers, sample, self._blocks, units, self._delimiter, notes=notes)

    def _survey(
        self, head: bytes, signals: dict[str, Any], options: LogOptions
    ) -> tuple[str, str, Heading, list[list[str]], list[int]]:
        """Try encodings and separators on the first lines, and keep those that give the best headers."""
        best: tuple[str, str, Heading] | None = None
        texts = {encoding: self._first_lines(head, encoding) for encoding in _encodings(head, options, signals)}
        for length in (20, None):  # most tables start at the top
            for encoding, lines in texts.items():
                declared = re.match(r'"?sep=(.)"?\s*$', lines[0]) if lines else None
                chosen, text = options.delimiter or (declared and declared[1]), "".join(lines[:length])
                for delimiter in [chosen] if chosen else [mark for mark in "\t;,| " if mark in text] or [","]:
                    last_resort = delimiter == " " and not chosen
                    if last_resort and best and best[2].is_convincing:
                        continue
                    heading = find_heading(_first_rows(lines[:length], delimiter)[0], signals, options, self._name)
                    usable = heading and (heading.is_convincing or not last_resort or not best)
                    if heading and usable and (best is None or heading.score > best[2].score):
                        best = encoding, delimiter, heading
            if best and best[2].is_convincing:
                break
        if best is None:
            if not any(line.strip() for line in lines):
                raise NoTableYet(f"{self._name} is empty. A log needs a row of headers and rows of readings.")
            raise LogError(f"{self._name} has no row of headers. Add one, such as {','.join(['time', *signals])}")
        if self._growing and not best[2].score[1]:
            raise NoTableYet(f"{self._name} has no readings yet.")
        lines = texts[best[0]][: None if length is None else length + SAMPLE_ROWS]
        return *best, *_first_rows(lines, best[1])

    def _first_lines(self, head: bytes, encoding: str) -> list[str]:
        text = codecs.getincrementaldecoder(encoding)(errors="replace").decode(head).rstrip("\0\x1a")
        if len(re.findall(r"[\x00-\x08\x0e-\x19]", text[:2000])) > 3:
            raise LogError(f"{self._name} is not a text file or a workbook. Export the log as CSV or xlsx.")
        lines = list(islice(io.StringIO(text, newline=None), MAX_TITLE_LINES + SAMPLE_ROWS))
        if lines and not lines[-1].endswith("\n") and (self._growing or len(head) == HEAD_BYTES):
            self._check_length(lines.pop())
        return lines

    def _fit_headers(
        self, heading: Heading, data: list[list[str]], notes: list[str]
    ) -> tuple[list[str], list[str | None]]:
        """Reconcile headers with rows that all have one cell more."""
        headers, units, width = list(heading.headers), list(heading.units), self._width
        if not data or not all(len(row) > width and not is_blank(row[width]) for row in data):
            return headers, units
        empty = [index for index in range(width) if not any(row[index].strip() for row in data)]
        if len(empty) == 1:
            notes.append(
                f"{self._name}: rows have one more field than there are headers; field {empty[0] + 1} is empty, "
                f"so {headers[empty[0]]!r} is taken to name the next."
            )
            headers.insert(empty[0], "")
            units.insert(empty[0], None)
            self._width += 1
        elif [row[0] for row in data] == [str(number + 1) for number in range(len(data))]:
            raise LogError(
                f"{self._name}: rows have one more field than there are headers, and may start with a row number. "
                "Give every column a header."
            )
        return headers, units

    def _check_length(self, line: str) -> None:
        if len(line) > MAX_LINE_CHARACTERS:
            raise LogError(f"{self._name} has a line of more than {MAX_LINE_CHARACTERS:,} characters. Is it a table?")

    def _chunks(self) -> Iterator[str]:
        """The text not yet read, in whole lines that end in a line feed."""
        while True:
            data = self._file.read(_CHUNK_BYTES)
            text = self._pending + self._decoder.decode(data, final=not data and not self._growing)
            if not data and not self._growing and (text := text.rstrip("\0\x1a")):
                text, self._unfinished = text + "\n", not text.endswith("\r")
            end = max(text.rfind("\n"), text.rfind("\r", 0, -1)) + 1  # a final CR may be half of a CRLF
            text, self._pending = text[:end], text[end:]
            if "\r" in text:
                text = text.replace("\r\n", "\n").replace("\r", "\n")
            self._check_length(self._pending)
            while self._line < self._skip and text:
                text, self._line = text[text.index("\n") + 1 :], self._line + 1
            if text:
                yield text
            if not data:
                return

    def _blocks(self, wanted: Collection[int]) -> Iterator[Block]:
        chunks = self._chunks()
        for text in chunks:
            if (columns := cut(text, self._delimiter, self._width, wanted)) is None:
                yield self._row_by_row(text, chunks, wanted)
            else:
                start, self._line = self._line, self._line + text.count("\n")
                yield Block(columns, range(start + 1, self._line + 1))
        self.sheet.unfinished_line = self._line if self._unfinished else None

    def _row_by_row(self, text: str, chunks: Iterator[str], wanted: Collection[int]) -> Block:
        queue = deque(io.StringIO(text))

        def lines() -> Iterator[str]:
            while queue:
                yield queue.popleft()
                if not queue:  # a quoted cell goes on into the next chunk
                    queue.extend(io.StringIO(next(chunks, "")))

        reader, start = _split(lines(), self._delimiter), self._line
        columns: dict[int, list[str]] = {index: [] for index in wanted}
        numbers = []
        try:
            while queue:
                row, number = next(reader), start + reader.line_num
                if len(row) != self._width or number != self._line + 1:
                    row = self._mend(row, number)
                self._line = number
                if row:
                    numbers.append(number)
                    for index, cells in columns.items():
                        cells.append(row[index])
        except csv.Error as error:
            raise LogError(
                f"{self._name}, line {self._line + 1}: {error}. Look for a quotation mark that is never closed."
            ) from None
        return Block(columns, numbers)

    def _mend(self, row: list[str], number: int) -> list[str]:
        """Bring a row to the width of the headers, unless its cells may have slipped into other columns."""
        width, place = self._width, f"{self._name}, line {self._line + 1}"
        if number != self._line + 1:
            inner = (line for cell in row for line in cell.splitlines()[1:])
            if any(self._delimiter in line and is_value(line.split(self._delimiter)[0]) for line in inner):
                raise LogError(f"{place}: a quotation mark opens here and swallows the rows below. Close or remove it.")
        if not any(row):
            return []
        if row[0].lstrip().startswith("#"):
            return padded(row[:1], width)
        if any(map(looks_numeric, row[width:])) and any(map(is_value, row[:width])):
            hint = " If numbers have decimal commas, export with semicolons." if self._delimiter == "," else ""
            raise LogError(
                f"{place} has {len(row)} fields under {width} headers, so its columns are uncertain. "
                f"Correct the line, or give every column a header.{hint}"
            )
        if self._delimiter == " " and 1 < len(row) < width and is_value(row[0]):
            raise LogError(
                f"{place} has {len(row)} fields under {width} headers, and blanks do not show which is absent. "
                "Write NA for a missing value."
            )
        return padded(row, width)
