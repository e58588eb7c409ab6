"""Where a point estimate is provably wrong."""

import numpy as np
from numpy.typing import NDArray

from imhse.errors import ImhseError
from imhse.estimation import SET_MEMBERSHIP, Result


def impossible(guaranteed: Result, other: Result) -> dict[str, NDArray[np.bool_]]:
    """For each name that both results have, the rows where the other's estimate lies outside the guaranteed bounds.

    If the plant follows the model within its bounds, the true value cannot be there. Inside them nothing is proven.
    """
    if guaranteed.method != SET_MEMBERSHIP:
        raise ImhseError(
            f"the first result comes from {guaranteed.method}, which proves nothing: give the guaranteed one first"
        )
    if not np.array_equal(guaranteed.time, other.time):
        raise ImhseError(
            f"the result of {other.method} has other times than the guaranteed one: run both on the same log"
        )
    return {
        name: (other.best[name] < guaranteed.lower[name]) | (other.best[name] > guaranteed.upper[name])
        for name in guaranteed.names
        if name in other.best
    }
