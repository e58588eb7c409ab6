"""Checks on the matrices, series and settings that users pass."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from imhse.errors import ImhseError

Array = NDArray[Any]  # of doubles, which NumPy's own annotations do not track through linear algebra


def _numbers(name: str, value: ArrayLike, missing: bool = False) -> Array:
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise ImhseError(f"{name} must be numbers, in rows of equal length") from None
    if np.isinf(array).any() or (not missing and np.isnan(array).any()):
        raise ImhseError(f"{name} holds a value that is not a finite number")
    return array


def matrix(name: str, value: ArrayLike, rows: int | None = None, columns: int | None = None) -> Array:
    """A matrix of the given shape. A flat list is a column where its length fits the rows, and else a row."""
    array = _numbers(name, value)
    array = array[:, None] if array.ndim == 1 and len(array) == rows else np.atleast_2d(array)
    if array.ndim != 2 or rows not in (None, array.shape[0]) or columns not in (None, array.shape[1]):
        wanted = " x ".join("any" if size is None else str(size) for size in (rows, columns))
        raise ImhseError(f"{name} has shape {array.shape}, but must be {wanted} to match the other matrices")
    return array


def vector(name: str, value: ArrayLike | None, size: int) -> Array:
    """One number stands for all entries, and None for zeros."""
    array = _numbers(name, 0 if value is None else value).ravel()
    if len(array) not in (1, size):
        raise ImhseError(f"{name} has {len(array)} entries, but must have {size}")
    return np.broadcast_to(array, size).copy()


def weight(name: str, value: ArrayLike, size: int) -> Array:
    """A positive definite matrix, given whole, by its diagonal, or as a multiple of the identity."""
    array = _numbers(name, value)
    array = np.diag(vector(name, array, size)) if array.ndim < 2 else matrix(name, array, size, size)
    if not np.allclose(array, array.T) or np.linalg.eigvalsh(array)[0] <= 0:
        raise ImhseError(f"{name} must be symmetric and positive definite")
    return array


def series(
    name: str, value: ArrayLike, columns: int | None = None, samples: int | None = None, missing: bool = False
) -> Array:
    """A row for each sample. With `missing`, NaN is allowed and means not measured."""
    array = _numbers(name, value, missing)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or not len(array) or columns not in (None, array.shape[1]) or samples not in (None, len(array)):
        wanted = f"{samples or 'one or more'} rows" + ("" if columns is None else f" of {columns} values")
        raise ImhseError(f"{name} has shape {array.shape}, but must have a row for each sample: {wanted}")
    return array


def within(name: str, value: float, low: float, high: float = math.inf, *, strict: bool = False) -> float:
    """A finite setting in [low, high], or in (low, high] if strict."""
    numeric = isinstance(value, int | float | np.integer | np.floating) and math.isfinite(value)
    if not numeric or not low <= value <= high or (strict and value == low):
        limits = f"{'above' if strict else 'of at least'} {low:g}" + (
            f" and at most {high:g}" if high < math.inf else ""
        )
        raise ImhseError(f"{name} must be a number {limits}, not {value!r}")
    return float(value)


def count(name: str, value: int, least: int) -> int:
    if within(name, value, least) != int(value):
        raise ImhseError(f"{name} must be a whole number, not {value!r}")
    return int(value)
