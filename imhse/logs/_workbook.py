"""Spreadsheet files, read by calamine."""

import re
import zipfile
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import IO, Any

from imhse.errors import LogError
from imhse.logs._headers import candidates
from imhse.logs._options import MAX_TITLE_LINES, MAX_WORKBOOK_BYTES, MAX_WORKBOOK_CELLS, LogOptions
from imhse.logs._sheet import SAMPLE_ROWS, Block, Sheet, find_heading, heading_notes, padded

WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_CELL = re.compile(rb'<c r="([A-Z]{1,3})(\d{1,7})"([^<>/]*)>(?:<f[^<>]*?(?:/>|>([^<]*)</f>))?(?:<v>([^<]*)</v>)?')


def workbook_sheet(file: IO[bytes], name: str, signals: dict[str, Any], options: LogOptions) -> Sheet:
    """The sheet that was asked for, or else the only one that holds the model's signals."""
    pages = _pages(file, name, options.sheet)
    valueless = _valueless_cells(file)
    headings = {
        title: heading
        for title, rows in pages.items()
        if (heading := find_heading(rows[: MAX_TITLE_LINES + SAMPLE_ROWS], signals, options, name))
    }
    if not headings:
        raise LogError(f"{name} has no sheet with a row of headers. Add one, such as {', '.join(['time', *signals])}")
    usable = [title for title, heading in headings.items() if heading.score[1] and candidates(heading.headers, signals)]
    if len(usable) > 1:
        raise LogError(f"{name} has readings on the sheets {', '.join(map(repr, usable))}. Choose one with --sheet.")
    title = usable[0] if usable else max(headings, key=lambda title: headings[title].score)
    heading, name = headings[title], f"{name} (sheet {title!r})" if len(pages) > 1 else name
    width, start = len(heading.headers), heading.first_data_row
    rows = pages[title][start:]

    def blocks(wanted: Collection[int]) -> Iterator[Block]:
        columns = {index: [row[index] for row in rows] for index in wanted}
        for (row, column), text in valueless.get(title, {}).items():
            if column in columns and 0 <= row - start < len(rows) and columns[column][row - start] == "":
                columns[column][row - start] = text
        if rows:
            yield Block(columns, range(start + 1, start + 1 + len(rows)))

    sample: list[Any] = [padded(row, width) for row in rows[:SAMPLE_ROWS]]
    notes = heading_notes(name, heading, pages[title])
    return Sheet(name, heading.headers, sample, blocks, heading.units, row_word="row", notes=notes)


def _pages(file: IO[bytes], name: str, chosen: str | None) -> dict[str, list[list[Any]]]:
    from python_calamine import CalamineWorkbook

    try:
        if zipfile.is_zipfile(file):
            with zipfile.ZipFile(file) as archive:
                if sum(member.file_size for member in archive.infolist()) > MAX_WORKBOOK_BYTES:
                    raise LogError(f"{name} unpacks to more than {MAX_WORKBOOK_BYTES >> 30} GiB. Export it as CSV.")
                _check_extent(archive, name)
        file.seek(0)
        book = CalamineWorkbook.from_filelike(file)
        if chosen is not None and chosen not in book.sheet_names:
            raise LogError(f"{name} has no sheet {chosen!r}. Its sheets are {', '.join(map(repr, book.sheet_names))}.")
        titles = book.sheet_names if chosen is None else [chosen]
        return {title: book.get_sheet_by_name(title).to_python(skip_empty_area=False) for title in titles}
    except (LogError, KeyboardInterrupt, MemoryError):
        raise
    except BaseException as error:  # a panic in the compiled reader is not an Exception
        raise LogError(f"{name} cannot be read as a workbook ({error}). Save it again as xlsx or CSV.") from None


def _column_number(letters: bytes) -> int:
    return sum((code - 64) * 26**at for at, code in enumerate(letters[::-1]))


def _valueless_cells(file: IO[bytes]) -> dict[str, dict[tuple[int, int], str]]:
    """By sheet, row and column: an xlsx file's errors and uncalculated formulas, which the reader returns as empty."""
    from xml.etree import ElementTree

    found: dict[str, dict[tuple[int, int], str]] = {}
    with suppress(KeyError, zipfile.BadZipFile, ElementTree.ParseError), zipfile.ZipFile(file) as archive:
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        targets = {link.get("Id"): link.get("Target", "").lstrip("/").removeprefix("xl/") for link in links}
        for page in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet"):
            link = next((value for key, value in page.items() if key.endswith("}id")), None)
            content = archive.read(f"xl/{targets[link]}")
            cells = found[page.get("name", "")] = {}
            if b't="e"' in content or b"<f" in content:
                for letters, row, attributes, formula, value in _CELL.findall(content):
                    if b't="e"' in attributes or (formula and not value and b't="str"' not in attributes):
                        text = value or b"=" + formula
                        cells[int(row) - 1, _column_number(letters) - 1] = text.decode(errors="replace")
    return found


def _check_extent(archive: zipfile.ZipFile, name: str) -> None:
    """The reader allocates the whole rectangle of a sheet, so one stray cell far away could exhaust the memory."""
    for member in archive.namelist():
        if member.startswith("xl/worksheets/") and member.endswith(".xml"):
            rows = columns = 0
            with archive.open(member) as page:
                tail = b""
                while chunk := page.read(2**22):
                    cells = re.findall(rb"""\br=["']([A-Z]{1,7})(\d{1,10})["'][^>/]*>""", tail + chunk)
                    tail = chunk[-200:]
                    rows = max([rows, *map(int, {cell[1] for cell in cells})])
                    columns = max([columns, *map(_column_number, {cell[0] for cell in cells})])
            if rows * columns > MAX_WORKBOOK_CELLS:
                raise LogError(
                    f"{name} has a sheet of {rows:,} rows by {columns:,} columns, more than {MAX_WORKBOOK_CELLS:,} "
                    "cells. Delete stray cells outside the table, or export it as CSV."
                )
