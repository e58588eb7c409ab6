"""Many runs of one model, each estimated on its own, with a summary of them all."""

import hashlib
import io
import json
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Executor, Future, wait
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from imhse import __version__
from imhse._files import PathLike, atomic_write, check_target
from imhse._shown import Reported
from imhse.errors import ImhseError
from imhse.estimation import SET_MEMBERSHIP, estimate
from imhse.estimation._engine import Settings, as_model
from imhse.estimation._estimate import check_method
from imhse.estimation._printing import Column, box_columns, distinct
from imhse.estimation._result import data_frame, write_table
from imhse.logs import LogOptions
from imhse.logs._frames import PlainFrame, is_frame, plain_frame
from imhse.logs._read import expand, in_memory, open_file
from imhse.studies._executors import local_processes, open_executor

if TYPE_CHECKING:
    from imhse.model import Model

__all__ = ["Batch", "Run", "batch"]

RECEIPT_VERSION = 1
_SUMMARY = "summary"
_BYTES_IN_FLIGHT = 2**28


@dataclass(frozen=True)
class Run:
    """One run of a batch. `lower`, `best` and `upper` are by name, at its last row."""

    name: str
    status: str
    """"ok", "alarm" or "failed"."""
    message: str = ""
    """The first alarm, or why the run failed."""
    rows: int = 0
    alarms: int = 0
    outliers: int = 0
    first_alarm: float | None = None
    end: float | None = None
    lower: dict[str, float] = field(default_factory=dict)
    best: dict[str, float] = field(default_factory=dict)
    upper: dict[str, float] = field(default_factory=dict)
    notes: Sequence[str] = ()
    table: Path | None = None
    """The run's result file; None if it failed."""
    skipped: bool = False
    """Whether the result of an earlier batch was kept."""


@dataclass(frozen=True, repr=False)
class Batch(Reported):
    """The runs of a batch, in the order given."""

    model: "Model"
    runs: tuple[Run, ...]
    folder: Path
    files: tuple[str, ...] = ()
    """The logs that were read."""

    def __repr__(self) -> str:
        return f"<Batch of {len(self.runs)} runs in {self.folder}: {len(self.failed)} failed>"

    @property
    def failed(self) -> tuple[Run, ...]:
        return tuple(run for run in self.runs if run.status == "failed")

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for run in self.runs for name in run.best))

    def _columns(self) -> list[Column]:
        columns = [Column("run", [run.name for run in self.runs])]
        for name in ("status", "rows", "alarms", "outliers", "first_alarm", "end"):
            columns.append(Column(name, [getattr(run, name) for run in self.runs]))
        for name in self.names:
            ends = [[part.get(name, np.nan) for part in (run.lower, run.best, run.upper)] for run in self.runs]
            columns += box_columns(name, *np.array(ends).T)
        columns.append(Column("message", [run.message for run in self.runs]))
        return distinct([*columns, Column("notes", [" ".join(run.notes) for run in self.runs])])

    def to_csv(self, path: PathLike) -> None:
        """Write the summary: a row for each run."""
        write_table(path, self._columns(), self.files)

    def to_pandas(self) -> Any:
        return data_frame(self._columns())


def batch(
    model: Any,
    runs: Sequence[Any] | Mapping[str, Any],
    output: PathLike,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    executor: Any = None,
    progress: Callable[[int, int], None] | None = None,
    **options: Any,
) -> Batch:
    """Estimate each run, and write NAME.csv for each and summary.csv into the folder `output`.

    A run is a file or a folder of files; in a dict by name it may also be a list of files or a frame. A run that
    fails does not stop the others. One whose files, model and options are unchanged since it was last finished is
    skipped. Workers need no access to the files.

    Runs go to `jobs` local processes (by default one for each core), to the Dask `scheduler` at an address, or to an
    `executor` or Dask client of the caller's. The other options are those of `estimate`.
    """
    plant, folder = as_model(model), Path(output)
    sources = _named(runs)
    options = _complete(options)
    files = tuple(os.path.abspath(path) for source in sources.values() for path in _paths(source))
    _prepare(folder, sources, files)

    work = _Work(plant, options, folder, sources, progress)
    with open_executor(jobs, scheduler, executor, len(sources)) as pool:
        interrupted = work.run(pool, list(sources))
    for name in interrupted:  # a worker died and took its pool along: find out which run is to blame
        if scheduler is None and executor is None:
            with local_processes(1) as pool:
                if not work.run(pool, [name]):
                    continue
        work.finish(Run(name, "failed", "The process of this run ended abruptly, perhaps for lack of memory."))
    summary = Batch(plant, tuple(work.done[name] for name in sources), folder, files)
    summary.to_csv(folder / f"{_SUMMARY}.csv")
    return summary


def _complete(options: dict[str, Any]) -> dict[str, Any]:
    """The options with their defaults, checked before any run starts."""
    own = dict(options)
    reading, method = LogOptions.of(LogOptions.take(own)), own.pop("method", SET_MEMBERSHIP)
    settings = Settings(**{name: own.pop(name) for name in Settings.__dataclass_fields__ if name in own})
    check_method(method, settings, own)
    return asdict(reading) | asdict(settings) | {"method": method} | own


def _named(runs: Any) -> dict[str, Any]:
    """Name each run after its file, with as many of its folders as it takes to tell it from the others."""
    if not isinstance(runs, Mapping):
        listed = [runs] if isinstance(runs, str | os.PathLike) else list(runs)
        if not all(isinstance(run, str | os.PathLike) and run != "-" for run in listed):
            raise ImhseError("A run is a file or a folder. Give anything else a name: {'run 1': frame, ...}.")
        paths = list({os.path.abspath(run): run for run in listed}.items())
        parts = [Path(path if os.path.isdir(path) else os.path.splitext(path)[0]).parts[1:] for path, _ in paths]
        if len(set(parts)) < len(parts):
            parts = [Path(path).parts[1:] for path, _ in paths]
        names = [part[-1] if part else "run" for part in parts]
        for depth in range(2, max(map(len, parts), default=0) + 1):
            folded = [name.casefold() for name in names]
            clashes = {name for name in folded if folded.count(name) > 1} | {_SUMMARY}
            if clashes.isdisjoint(folded):
                break
            names = [
                "-".join(part[-depth:]) if name.casefold() in clashes else name
                for name, part in zip(names, parts, strict=True)
            ]
        pairs = [(name, run) for name, (_, run) in zip(names, paths, strict=True)]
    else:
        pairs = [(str(name), run) for name, run in runs.items()]
    seen = {_SUMMARY}
    for name, _ in pairs:
        if name.casefold() in seen or not name or any(sign in name for sign in "/\\\0"):
            raise ImhseError(f"{name!r} cannot name a run's result file: it is taken, or is a path. Rename the run.")
        seen.add(name.casefold())
    if not pairs:
        raise ImhseError("There are no runs. Give at least one file or folder.")
    return dict(pairs)


def _paths(source: Any) -> Iterator[PathLike]:
    with suppress(ImhseError, OSError):  # the run will say so itself
        yield from (item for item in expand(source) if isinstance(item, str | os.PathLike))


def _prepare(folder: Path, sources: dict[str, Any], files: Sequence[str]) -> None:
    inputs = {os.path.realpath(path) for path in files}
    for name, source in sources.items():
        if isinstance(source, str | os.PathLike) and os.path.realpath(source) == os.path.realpath(folder):
            raise ImhseError(f"The folder {folder} is both the run {name} and the output. Choose another --output.")
    targets = [folder / f"{name}.csv" for name in (*sources, _SUMMARY)]
    for target in targets:
        if os.path.realpath(target) in inputs:
            raise ImhseError(f"{target} is one of the logs and would be overwritten. Choose another --output.")
    try:
        (folder / ".finished").mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ImhseError(f"Cannot make the folder {folder}: {error.strerror}. Choose another --output.") from None
    check_target(targets[-1])


class _Content(io.BytesIO):
    """A file on its way to a worker."""

    name = ""


def _estimate_run(
    release: str, model: "Model", name: str, parts: list[Any], options: dict[str, Any]
) -> tuple[Run, bytes]:
    """What a worker does."""
    if release != __version__:
        raise ImhseError(f"The worker has imhse {__version__}, not {release}. Install the same release everywhere.")
    for part in parts:
        if isinstance(part, _Content):
            part.seek(0)
    result = estimate(model, parts[0] if len(parts) == 1 else parts, threads=1, **options)
    text = io.StringIO()
    result.to_csv(text)
    alarms = np.flatnonzero(result.status == "alarm")
    lower, best, upper = (
        {name: float(values[-1]) for name, values in part.items() if not np.isnan(values[-1])}
        for part in (result.lower, result.best, result.upper)
    )
    run = Run(
        name=name,
        status="alarm" if len(alarms) else "ok",
        message=result.message[alarms[0]] if len(alarms) else "",
        rows=len(result),
        alarms=len(alarms),
        outliers=int(np.count_nonzero(result.status == "outlier")),
        first_alarm=float(result.time[alarms[0]]) if len(alarms) else None,
        end=float(result.time[-1]),
        lower=lower,
        best=best,
        upper=upper,
        notes=[*result.log.notes, *result.notes],
    )
    return run, text.getvalue().encode(errors="replace")


class _Work:
    """Hands runs to an executor and files what comes back."""

    def __init__(
        self,
        model: "Model",
        options: dict[str, Any],
        folder: Path,
        sources: dict[str, Any],
        progress: Callable[[int, int], None] | None,
    ) -> None:
        self._model, self._options, self._folder = model, options, folder
        self._sources, self._progress = sources, progress
        self.done: dict[str, Run] = {}

    def run(self, pool: Executor, names: Sequence[str]) -> list[str]:
        """Returns the runs that a broken executor left undone."""
        pending: dict[Future[Any], tuple[str, str | None, int]] = {}
        undone: list[str] = []

        def collect(timeout: float | None) -> None:
            for future in wait(pending, timeout, FIRST_COMPLETED).done:
                name, key, _ = pending.pop(future)
                try:
                    run, content = future.result()
                    self._store(run, content, key)
                except BrokenExecutor:
                    undone.append(name)
                except CancelledError:
                    self._fail(
                        name, ImhseError("The run was cancelled: was the scheduler stopped? Run the batch again.")
                    )
                except Exception as error:
                    self._fail(name, error)

        for name in names:
            try:
                parts, key, size = self._load(name)
                if not self._reuse(name, key):
                    future = pool.submit(_estimate_run, __version__, self._model, name, parts, self._options)
                    pending[future] = name, key, size
            except BrokenExecutor:
                undone.append(name)
            except Exception as error:
                self._fail(name, error)
            collect(0)
            while sum(size for _, _, size in pending.values()) > _BYTES_IN_FLIGHT and len(pending) > 64:
                collect(None)
        while pending:
            collect(None)
        return undone

    def _load(self, name: str) -> tuple[list[Any], str | None, int]:
        """A run's sources, a digest of all that its result depends on (None if unknown), and its size."""
        options = {option: repr(value) for option, value in sorted(self._options.items())}
        digest = hashlib.sha256(json.dumps([__version__, self._model.to_dict(), options], default=str).encode())
        parts, size = expand(self._sources[name]), 0
        for index, part in enumerate(parts):
            if isinstance(part, str | os.PathLike):
                with ExitStack() as stack:
                    content = in_memory(open_file(os.fspath(part), stack), os.fspath(part)).getvalue()
                digest.update(hashlib.sha256(content).digest())
                parts[index] = _Content(content)
                parts[index].name = os.fspath(part)
                size += len(content)
            elif is_frame(part):  # polars would deadlock in a forked process, and a remote one may lack it
                parts[index] = frame = plain_frame(part)
                digest.update(repr(frame.headers).encode())
                for column in frame.columns:
                    content = repr(column.tolist()).encode() if column.dtype.kind == "O" else column.tobytes()
                    digest.update(str(column.dtype).encode() + hashlib.sha256(content).digest())
                    size += len(content)
        return (
            parts,
            digest.hexdigest() if all(isinstance(part, _Content | PlainFrame) for part in parts) else None,
            size,
        )

    def _places(self, name: str) -> tuple[Path, Path]:
        return self._folder / f"{name}.csv", self._folder / ".finished" / f"{name}.json"

    def _reuse(self, name: str, key: str | None) -> bool:
        table, receipt = self._places(name)
        try:
            saved = json.loads(receipt.read_bytes())
            expected = RECEIPT_VERSION, key, hashlib.sha256(table.read_bytes()).hexdigest()
            if key is None or (saved["version"], saved["key"], saved["table"]) != expected:
                return False
            run = replace(Run(**saved["run"]), table=table, skipped=True)
        except (OSError, ValueError, KeyError, TypeError):
            return False
        self.finish(run)
        return True

    def _store(self, run: Run, content: bytes, key: str | None) -> None:
        table, receipt = self._places(run.name)
        with atomic_write(table, binary=True) as file:
            file.write(content)
        with atomic_write(receipt) as file:
            digest = hashlib.sha256(content).hexdigest()
            json.dump({"version": RECEIPT_VERSION, "key": key, "table": digest, "run": asdict(run)}, file)
        self.finish(replace(run, table=table))

    def _fail(self, name: str, error: Exception) -> None:
        message = str(error) if isinstance(error, ImhseError) else f"{type(error).__name__}: {error}"
        table, _ = self._places(name)
        notes = [f"Warning: {table.name} is left from an earlier batch."] if os.path.isfile(table) else []
        self.finish(Run(name, "failed", message, notes=notes))

    def finish(self, run: Run) -> None:
        self.done[run.name] = run
        if self._progress:
            self._progress(len(self.done), len(self._sources))
