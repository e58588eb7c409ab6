"""A model that starts in the middle of a run, from what is proven there."""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

from imhse.model import Model
from imhse.model._values import Bounds

Box = Mapping[str, tuple[float, float]]
_TINY = 1e-290  # a model holds no smaller number


def decimal_bounds(lower: float, upper: float) -> Bounds:
    """Decimals that a model can hold, around two finite doubles."""

    def above(value: float) -> Fraction:
        if value == round(value) and abs(value) < 1e15:
            return Fraction(value)
        if abs(value) < _TINY:
            return Fraction(repr(_TINY)) if value > 0 else Fraction(0)
        # The shortest decimal of the next double is nearer to that one than to this.
        return Fraction(repr(math.nextafter(value, math.inf)))

    return -above(-float(lower)), above(float(upper))


def resumed(model: Model, time: float, box: Box, modes: Sequence[int] | None = None) -> dict[str, Any] | None:
    """The structure of the model from the row at `time` on, or None if the box misses its ranges.

    `box` bounds any of the states and parameters at that row. The others, and the mode unless `modes` is given, are
    anywhere in their ranges.
    """
    spec = model.to_dict()
    for key in ("family", "simulation", "initial_mode"):
        spec.pop(key, None)
    ranges = {name: state.range for name, state in model.states.items()} | model.parameters
    for name, (low, high) in ranges.items():
        if name in box:
            lower, upper = decimal_bounds(*box[name])
            low, high = max(low, lower), min(high, upper)
        if low > high:
            return None
        if name in model.states:
            spec["states"][name]["initial"] = [low, high]
        elif low < high:  # an unknown parameter stays one, even if the box only touches its range
            spec["parameters"][name] = [low, high]
    if model.modes and modes is not None:
        spec["initial_mode"] = [model.modes[mode] for mode in modes]
    if model.step is not None:  # the guards of that row have fired already
        for transition in spec.get("transitions", ()):
            transition["when"] = f"({transition['when']}) and t > {float(time)!r} + dt / 2"
    return spec
