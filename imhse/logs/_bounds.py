"""From numbers as written to intervals that hold the truth. Every inexact operation is followed by a step outward."""

import math
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from imhse.logs._log import Floats

if TYPE_CHECKING:
    from imhse.model import Model

_LARGEST = float(np.finfo(float).max)


def up(values: Floats) -> Floats:
    """The next double up. Neighbouring doubles are neighbouring integers, which is much quicker than nextafter."""
    result = np.where(values == 0, 0.0, values)
    bits = result.view(np.int64)
    bits += ((bits >> 63) | 1) * (values < np.inf)
    return result


def down(values: Floats) -> Floats:
    return -up(-values)


def around(nearest: Floats, exact: NDArray[np.bool_]) -> Floats:
    """Readings [..., 3] of numbers that were rounded once, and so lie between the neighbours of the result."""
    readings = np.repeat(nearest[..., None], 3, axis=-1)
    np.copyto(readings[..., 1], down(nearest), where=~exact)
    np.copyto(readings[..., 2], up(nearest), where=~exact)
    return readings


def is_short_decimal(values: Floats) -> NDArray[np.bool_]:
    """Which doubles have at most 15 significant digits, and so equal any decimal that short that rounds to them."""
    size = np.abs(values)
    with np.errstate(over="ignore"):
        fine, coarse = values * 1024, values * 16  # multiples of 2**-k have k decimals
    return (
        ((np.rint(fine) == fine) & (size < 1e5))
        | ((np.rint(coarse) == coarse) & (size < 1e11))
        | ((np.rint(values) == values) & (size < 1e15))
    )


def from_doubles(values: Floats) -> Floats:
    """Readings that hold both each double and its shortest decimal."""
    return around(values, is_short_decimal(values))


def from_ratio(counts: NDArray[np.int64], unit: Fraction, start: Fraction = Fraction(0)) -> Floats:
    """Readings of start + counts * unit."""
    denominator = math.lcm(unit.denominator, start.denominator)
    first, stride = int(start * denominator), int(unit * denominator)
    odd_part = denominator // (denominator & -denominator)
    if max(abs(first) + (int(np.abs(counts).max(initial=0)) + 1) * stride, denominator) < 2**53:
        numerators = first + counts * stride  # exact as doubles, so the division is the only rounding
        return around(numerators / denominator, numerators % odd_part == 0)
    nearest = np.array([(first + count * stride) / denominator for count in counts.tolist()], dtype=float)
    return around(nearest, np.zeros(len(nearest), dtype=bool))


def rescale(readings: Floats, factor: Fraction) -> Floats:
    """Multiply by a positive factor. Short decimals convert exactly, so that 6 min and 0.1 h are the same instant."""
    if factor == 1:
        return readings
    with np.errstate(over="ignore", invalid="ignore"):
        millionths = np.rint(readings[:, 0] * 1e6)
        short = (millionths / 1e6 == readings[:, 0]) & (np.abs(millionths) < 1e15)
        scaled = readings * factor.numerator
        result = np.stack([scaled[:, 0], down(scaled[:, 1]), up(scaled[:, 2])], -1) / factor.denominator
        result[:, 1], result[:, 2] = down(result[:, 1]), up(result[:, 2])
    converted = from_ratio(millionths[short].astype(np.int64), factor / 1_000_000)
    result[short, 0] = converted[:, 0]
    # A multiple of 1/64 has six decimals at most, so its millionths are exact.
    exact = short & (readings[:, 1] == readings[:, 2]) & (readings[:, 0] % (1 / 64) == 0)
    result[exact] = converted[exact[short]]
    return result


def with_error(readings: Floats, error: Any) -> Floats:
    """Bounds [n, 2] on the truth, given |true - reading| <= absolute + relative * |reading|."""
    lower, upper = readings[:, 1], readings[:, 2]
    if not error.absolute and not error.relative:
        return readings[:, 1:]

    # A margin takes four roundings of at most 2**-52 each, relatively, or of 2**-1022 if it underflows.
    absolute, relative = float(error.absolute) * (1 + 2**-49) + 2**-1020, float(error.relative) * (1 + 2**-49)

    def furthest(reading: Floats) -> Floats:
        """At least reading + margin."""
        with np.errstate(all="ignore"):
            margin = absolute + relative * np.minimum(np.abs(reading), _LARGEST)
            return up(reading + margin)

    if error.relative < 1:  # reading -+ margin both rise with the reading
        return np.stack([-furthest(-lower), furthest(upper)], -1)
    # reading - margin is concave and reading + margin convex, so their extremes are at the ends.
    least, most = -np.maximum(furthest(-lower), furthest(-upper)), np.maximum(furthest(lower), furthest(upper))
    return np.where(np.isinf(readings).any(axis=1, keepdims=True), [-np.inf, np.inf], np.stack([least, most], -1))


def close_open_ends(readings: Floats, model: "Model", output: str) -> None:
    """Give readings such as <0.05 a second end: the furthest the output can be while the states keep their ranges.

    That end removes no admissible trajectory. It only lets least squares weigh the reading. With a relative error over
    100% it would: a reading far enough beyond that end allows any value.
    """
    below, above = np.isneginf(readings[:, 1]), np.isposinf(readings[:, 2])
    if not (below.any() or above.any()) or model.family or model.outputs[output].error.relative > 1:
        return
    from imhse.expression import compile_tape, free_names

    laws = [outputs[output] for outputs in model.equations.outputs]
    ranges = {name: state.range for name, state in model.states.items()} | model.parameters | model.disturbances
    names = sorted(free_names(laws))
    box = np.array([[float(end) for end in ranges.get(name, (-np.inf, np.inf))] for name in names]).reshape(-1, 2)
    box = np.stack([from_doubles(box[:, 0])[:, 1], from_doubles(box[:, 1])[:, 2]], -1)
    reach = compile_tape(laws, names).enclose(box[None])[0]
    if (reach[:, 0] <= reach[:, 1]).all():
        readings[below, 1] = np.minimum(reach[:, 0].min(), readings[below, 2])
        readings[above, 2] = np.maximum(reach[:, 1].max(), readings[above, 1])
        closed = (below | above) & np.isfinite(readings).all(axis=1)
        readings[closed, 0] = readings[closed, 1:].mean(axis=1)
