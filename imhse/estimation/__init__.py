"""The moving-horizon estimator, its result and its indices."""

from imhse.estimation._estimate import SET_MEMBERSHIP, estimate
from imhse.estimation._indices import compute_indices
from imhse.estimation._result import Result, Step

__all__ = ["SET_MEMBERSHIP", "Result", "Step", "compute_indices", "estimate"]
