"""Rigorous global minimisation and set inversion."""

from imhse._core.search import TESTS
from imhse.optimize._invert import Paving, invert
from imhse.optimize._minimize import minimize
from imhse.optimize._result import Minimum, Progress

__all__ = ["TESTS", "Minimum", "Paving", "Progress", "invert", "minimize"]
