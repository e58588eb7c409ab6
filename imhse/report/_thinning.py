"""Long series cut down to what a picture can show. Every extreme survives."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Rows = NDArray[np.intp]

RESOLUTION = 2000


def _slices(time: Floats, resolution: int) -> NDArray[np.int64]:
    """Which of `resolution` equal spans of time each row lies in."""
    return np.minimum((time - time[0]) / ((time[-1] - time[0]) or 1) * resolution, resolution - 1).astype(np.int64)


def spans(time: Floats, resolution: int) -> tuple[Rows, Rows]:
    """The first and the last row of each span that has any. Each row of a short series is a span of its own."""
    if len(time) <= 2 * resolution:
        return np.arange(len(time)), np.arange(len(time))
    firsts = np.flatnonzero(np.diff(_slices(time, resolution), prepend=-1))
    return firsts, np.append(firsts[1:], len(time)) - 1


def envelope(time: Floats, lower: Floats, upper: Floats, resolution: int) -> tuple[Floats, Floats, Floats]:
    """A band that contains the given one at every row."""
    if len(time) <= 2 * resolution:
        return time, lower, upper
    firsts, lasts = spans(time, resolution)
    ends = np.column_stack([time[firsts], time[lasts]]).ravel()
    return ends, np.fmin.reduceat(lower, firsts).repeat(2), np.fmax.reduceat(upper, firsts).repeat(2)


def extremes(time: Floats, values: Floats, resolution: int) -> tuple[Floats, Floats]:
    """The ends of a line, and its least and greatest point in each span."""
    if len(time) <= 2 * resolution:
        return time, values
    firsts, lasts = spans(time, resolution)
    slices = _slices(time, resolution)
    least, greatest = (np.lexsort((signed, slices))[firsts] for signed in (values, -values))  # NaN sorts last
    rows = np.unique(np.concatenate([least, greatest, [0, lasts[-1]]]))
    return time[rows], values[rows]


def events(time: Floats, flags: NDArray[np.bool_], resolution: int) -> Rows:
    """The first flagged row of each span."""
    rows = np.flatnonzero(flags)
    if len(rows) <= resolution:
        return rows
    return rows[np.diff(_slices(time, resolution)[rows], prepend=-1) > 0]
