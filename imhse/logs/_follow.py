"""Reading logs that are still being written."""

import os
import shutil
import sys
import tempfile
import threading
from collections.abc import Sequence
from contextlib import ExitStack
from typing import IO, TYPE_CHECKING

from imhse.logs._align import signals_of
from imhse.logs._extract import Extractor
from imhse.logs._log import Table
from imhse.logs._options import LogOptions
from imhse.logs._read import plan
from imhse.logs._sources import expand, open_file
from imhse.logs._text import NoTableYet, TextFile
from imhse.logs._workbook import WORKBOOK_MARKS, workbook_sheet

if TYPE_CHECKING:
    from imhse.model import Model

_TAIL_BYTES = 2**16


class _Watched:
    """An open file, and enough about it to tell growth from rewriting."""

    def __init__(self, path: str, file: IO[bytes]) -> None:
        self.path, self.file = path, file
        self.appendable = False
        self.remember()

    def _tail(self, end: int) -> bytes:
        return os.pread(self.file.fileno(), min(end, _TAIL_BYTES), max(end - _TAIL_BYTES, 0))

    def remember(self) -> None:
        self._status = os.fstat(self.file.fileno())
        self._end = self._tail(self._status.st_size)

    def change(self) -> str | None:
        """None, "grown" or "rewritten"."""
        try:
            now, then = os.stat(self.path), self._status
        except FileNotFoundError:  # in the middle of being replaced
            return None
        if (now.st_ino, now.st_size, now.st_mtime_ns) == (then.st_ino, then.st_size, then.st_mtime_ns):
            return None
        appended = now.st_ino == then.st_ino and now.st_size > then.st_size and self._tail(then.st_size) == self._end
        return "grown" if appended and self.appendable else "rewritten"


class Follower:
    """The files of one run. `poll` returns the rows added since the last call; all rows, if a file was rewritten."""

    def __init__(self, sources: Sequence[str], model: "Model", options: LogOptions) -> None:
        self._model, self._options = model, options
        self._open, self._spools = ExitStack(), ExitStack()
        self._copier: threading.Thread | None = None
        self._names = [os.fspath(path) for path in expand(list(sources))]
        self.files = [self._spool() if name == "-" else name for name in self._names]
        self._watched: list[_Watched] = []
        self._extractors: list[Extractor] = []

    def _spool(self) -> str:
        """Standard input becomes a file that grows."""
        folder = self._spools.enter_context(tempfile.TemporaryDirectory())
        spool = self._spools.enter_context(open(os.path.join(folder, "input"), "wb", buffering=0))  # noqa: SIM115
        source = open(sys.stdin.fileno(), "rb", buffering=0, closefd=False)  # noqa: SIM115
        self._copier = threading.Thread(target=shutil.copyfileobj, args=(source, spool), daemon=True)
        self._copier.start()
        return spool.name

    def close(self) -> None:
        self._open.close()
        self._spools.close()

    @property
    def ended(self) -> bool:
        """Whether standard input is followed, and has been closed."""
        return self._copier is not None and not self._copier.is_alive()

    def poll(self, notes: list[str], last: bool = False) -> list[Table]:
        """`last`: no more will be written, so a final line counts even if it has not ended."""
        changes = {watched.change() for watched in self._watched}
        if last or not changes or "rewritten" in changes:
            self._reopen(notes, last)
        elif "grown" in changes:
            for watched in self._watched:
                watched.remember()
        else:
            return []
        tables = [extractor.table(notes) for extractor in self._extractors]
        return [table for table in tables if len(table.time)]

    def _reopen(self, notes: list[str], last: bool) -> None:
        self._open.close()
        signals, sheets = signals_of(self._model), []
        self._watched = [_Watched(path, open_file(path, self._open)) for path in self.files]
        for name, watched in zip(self._names, self._watched, strict=True):
            name = "standard input" if name == "-" else name
            is_workbook = watched.file.read(4) in WORKBOOK_MARKS
            watched.file.seek(0)
            try:
                if is_workbook:
                    sheet = workbook_sheet(watched.file, name, signals, self._options)
                else:
                    sheet = TextFile(watched.file, name, signals, self._options, growing=not last).sheet
            except NoTableYet:
                sheet = None
            if sheet and sheet.sample:
                sheet.path = None if name == "standard input" else watched.path
                sheets.append(sheet)
                watched.appendable = not is_workbook
            else:
                notes.append(f"{name} has no readings yet.")
        partial = len(sheets) < len(self.files)
        self._extractors = plan(sheets, signals, self._model, self._options, notes, partial) if sheets else []
        for extractor in self._extractors:
            extractor.lenient = True  # a sensor that writes "Error" at night must not end the watch
