"""Sources whose cells have types: dicts of arrays, and pandas and polars frames."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np

from imhse.errors import LogError
from imhse.logs._sheet import SAMPLE_ROWS, Block, Sheet, header_text


def is_frame(source: Any) -> bool:
    """Whether a source is a table in memory."""
    named = isinstance(source, np.ndarray) and source.dtype.names is not None
    return named or isinstance(source, Mapping | PlainFrame) or hasattr(type(source), "columns")


def _cells(column: Any) -> np.ndarray:
    """A column as an array of numbers, or of Python objects."""
    kind = getattr(column, "dtype", None)
    if getattr(kind, "tz", None) or getattr(kind, "time_zone", None):
        return _zoned_texts(column)
    if np.ma.isMaskedArray(column) or isinstance(column, list | tuple):
        values = column.tolist() if np.ma.isMaskedArray(column) else column
        numeric = set(map(type, values)) <= {float, int, np.float64}
        return np.array(values, dtype=float) if numeric else np.fromiter(values, dtype=object, count=len(values))
    array = np.asarray(column.to_numpy() if hasattr(column, "to_numpy") else column)
    if array.dtype.kind == "M":
        return np.datetime_as_string(array.astype("M8[us]"), "auto").astype("U26")
    if array.dtype.kind == "m":
        return array.astype("m8[us]").astype(object)
    return array if array.dtype.kind in "fiub" else array.astype(object)


def _zoned_texts(column: Any) -> np.ndarray:
    """Timestamps in ISO 8601, all at the offset of the first. Both pandas and polars hand them to NumPy in UTC."""
    utc = np.asarray(column, dtype="M8[us]")
    first = next((stamp for stamp, absent in zip(column, np.isnat(utc), strict=True) if not absent), None)
    if first is None:
        return np.full(len(utc), "")
    minutes = first.utcoffset() // timedelta(minutes=1)
    suffix = f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"
    texts = np.datetime_as_string(utc + np.timedelta64(minutes, "m")).astype("U26")
    return np.where(np.isnat(utc), "", np.char.add(texts, suffix))


@dataclass(frozen=True)
class PlainFrame:
    """The columns of any frame as NumPy arrays, which a process can read without the frame's library."""

    headers: list[str]
    columns: list[np.ndarray]


def plain_frame(frame: Any) -> PlainFrame:
    if isinstance(frame, PlainFrame):
        return frame
    if isinstance(frame, Mapping):
        pairs = list(frame.items())
    elif isinstance(frame, np.ndarray):
        pairs = [(header, frame[header]) for header in frame.dtype.names or ()]
    elif hasattr(frame, "iloc"):
        pairs = list(frame.items())
        index = frame.index
        if any(index.names) or index.dtype.kind in "Mmf":
            pairs += [(title or "time", index.get_level_values(level)) for level, title in enumerate(index.names)]
    else:
        frame = frame.collect() if hasattr(frame, "collect") else frame
        pairs = [(header, frame[header]) for header in getattr(frame, "column_names", frame.columns)]
    return PlainFrame([header_text(header) for header, _ in pairs], [_cells(column) for _, column in pairs])


def frame_sheet(frame: Any, name: str) -> Sheet:
    plain = plain_frame(frame)
    headers, columns = plain.headers, plain.columns
    if not columns:
        raise LogError(f"{name} is empty. A log needs a time column and columns of readings.")
    for header, column in zip(headers, columns, strict=True):
        if column.ndim != 1:
            raise LogError(f"{name}: {header!r} must be a flat sequence, with one value for each time.")
        if len(column) != len(columns[0]):
            raise LogError(
                f"{name}: {header!r} has {len(column)} values but {headers[0]!r} has {len(columns[0])}. "
                "Make them equally long, with NaN for what was not measured."
            )

    def blocks(wanted: Collection[int]) -> Iterator[Block]:
        if len(columns[0]):
            yield Block({index: columns[index] for index in wanted}, range(len(columns[0])))

    sample: list[Any] = list(zip(*(column[:SAMPLE_ROWS].tolist() for column in columns), strict=True))
    return Sheet(name, headers, sample, blocks, row_word="row")
