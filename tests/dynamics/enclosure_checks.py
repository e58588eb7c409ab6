"""Exact evaluation of expressions, and the check that a true value satisfies a linear enclosure."""

import mpmath
import numpy as np
import pytest

mp = mpmath.mp.clone()
mp.prec = 400


class UndefinedError(ArithmeticError):
    pass


def real(function, allowed):
    def checked(*operands):
        if not allowed(*operands):
            raise UndefinedError
        return function(*operands)

    return checked


OPERATIONS = {
    "neg": lambda a: -a,
    "add": lambda a, b: a + b,
    "sub": lambda a, b: a - b,
    "mul": lambda a, b: a * b,
    "div": real(lambda a, b: a / b, lambda a, b: b != 0),
    "sqr": lambda a: a * a,
    "pown": real(lambda a, n: a**n, lambda a, n: a != 0 or n >= 0),
    "pow": real(mp.power, lambda a, b: (a > 0 or (a == 0 and b > 0)) and abs(b) < 1e4),
    "sqrt": real(mp.sqrt, lambda a: a >= 0),
    "exp": real(mp.exp, lambda a: abs(a) < 1e4),
    "log": real(mp.log, lambda a: a > 0),
    "log10": real(mp.log10, lambda a: a > 0),
    **{name: real(getattr(mp, name), lambda a: abs(a) < 1e30) for name in ("sin", "cos", "tan")},
    "atan": mp.atan,
    "tanh": mp.tanh,
    "abs": abs,
    "min": min,
    "max": max,
    "le": lambda a, b: a <= b,
    "lt": lambda a, b: a < b,
    "and": lambda a, b: a and b,
    "or": lambda a, b: a or b,
    "not": lambda a: not a,
}


def exact(expr, point):
    """The value to 400 bits. Raises UndefinedError outside the domain, and where the value is too large to compute."""
    if expr.op == "var":
        return mp.mpf(point[expr.name])
    if expr.op == "const":
        return mp.pi if expr.value == "pi" else mp.mpf(expr.value.numerator) / expr.value.denominator
    if expr.op == "where":
        return exact(expr.args[1 if exact(expr.args[0], point) else 2], point)
    operands = [exact(operand, point) for operand in expr.args]
    return OPERATIONS[expr.op](*operands, *([expr.value] if expr.op == "pown" else []))


def assert_encloses(found, z, values):
    """The values (None for those not to be checked) satisfy the ranges, and all the linear forms with one noise."""
    assert found is not None
    for array in (found.origin, found.offset, found.slope, found.noise):
        assert np.isfinite(array).all()
    assert all(lo <= x <= hi for x, (lo, hi) in zip(z, found.narrowed.tolist(), strict=True))
    columns, residuals = [], []
    for i, value in enumerate(values):
        if value is None:
            continue
        slack = mp.ldexp(1 + abs(value), -350)  # the reference's own rounding
        assert float(found.range[i, 0]) - slack <= value <= float(found.range[i, 1]) + slack
        if not found.linear[i]:
            continue
        steps = [mp.mpf(x) - origin for x, origin in zip(z, found.origin.tolist(), strict=True)]
        residual = value - float(found.offset[i]) - mp.fdot(found.slope[i].tolist(), steps)
        spread = mp.fsum(np.abs(found.noise[:, i]).tolist())
        assert abs(residual) <= spread + slack
        if spread > slack:
            columns.append([float(weight / spread) for weight in found.noise[:, i].tolist()])
            residuals.append(float(residual / spread))
    if len(columns) > 1:
        fit = pytest.importorskip("scipy.optimize").lsq_linear(columns, residuals, (-1, 1), method="bvls", tol=1e-14)
        assert np.abs(fit.fun).max() < 1e-6


def error_of(found, weights):
    """The half-width that the noises add to a combination of the values."""
    return np.abs(found.noise[:, : len(weights)] @ np.asarray(weights, float)).sum()
