import numpy as np
from numpy.typing import ArrayLike, NDArray

from imhse._core.dynamics import Dynamics

_Array = NDArray[np.float64]

class Sweeper:
    def __init__(
        self,
        model: Dynamics,
        unknowns: int,
        run: ArrayLike,
        time: ArrayLike,
        inputs: ArrayLike,
        cell: ArrayLike,
        source: ArrayLike,
        initial: ArrayLike,
        ranges: ArrayLike,
    ) -> None: ...
    @property
    def work(self) -> int: ...
    def sweep(
        self, box: ArrayLike, centre: ArrayLike, axes: ArrayLike, fuzz: ArrayLike, targets: ArrayLike
    ) -> tuple[_Array, _Array, _Array, _Array] | None: ...
    def minima(self, rows: ArrayLike, ranges: ArrayLike, directions: ArrayLike) -> _Array | None: ...
    def nearest(self, rows: ArrayLike, ranges: ArrayLike, hessian: ArrayLike, linear: ArrayLike) -> _Array | None: ...
