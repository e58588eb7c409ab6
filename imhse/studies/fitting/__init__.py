"""Fitting a model to logs: guaranteed ranges, the least-squares fit, and the error bounds that the data needs."""

from imhse.studies.fitting._fit import fit
from imhse.studies.fitting._result import FitResult, Growth, LeastSquares, Range, RunFit

__all__ = ["FitResult", "Growth", "LeastSquares", "Range", "RunFit", "fit"]
