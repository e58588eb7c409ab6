"""Things that go wrong in a simulated run."""

import math
import re
from dataclasses import dataclass
from typing import Any

from imhse.errors import ImhseError
from imhse.model._model import Model
from imhse.model._values import choice, number, shown

_KINDS = {
    "states": ("jump", "scale", "set"),
    "parameters": ("shift", "scale", "set", "drift"),
    "inputs": ("bias", "drift", "gain", "freeze"),
    "outputs": ("bias", "drift", "gain", "freeze", "spike"),
}
_TEXT = re.compile(r"(.+?) ([a-z]+)(?: (\S+))? at (\S+)(?: until (\S+))?")


@dataclass(frozen=True)
class Upset:
    """From `start` until `end`, `signal` is changed as `kind` says. As text: "mu_max scale 0.6 at 14 until 20".

    A state takes jump (adds `size`), scale or set, once. A parameter takes shift, scale, set or drift (`size` per unit
    of time). A sensor takes bias, drift, gain, freeze, or spike (adds `size` to one reading). An input takes bias,
    drift, gain or freeze, which reach the plant while the log shows what was asked for.
    """

    signal: str
    kind: str
    size: float = 0.0
    start: float = 0.0
    end: float = math.inf

    def apply(self, value: Any, time: Any) -> Any:
        """The changed value, for every kind but freeze."""
        if self.kind in ("scale", "gain"):
            return value * self.size
        if self.kind == "set":
            return self.size
        return value + self.size * (time - self.start if self.kind == "drift" else 1)


def parse_upset(text: str) -> Upset:
    match = _TEXT.fullmatch(" ".join(text.split())) if isinstance(text, str) and len(text) < 500 else None
    if not match or (match[3] is None) != (match[2] == "freeze"):
        raise ImhseError(
            f'upset {shown(text)}: write "NAME KIND SIZE at TIME", with "until TIME" if it ends, as in '
            '"S scale 0.5 at 10", "y bias 0.1 at 5 until 8" or "y freeze at 5".'
        )
    size, start, end = (float(number(part, f"upset {text!r}")) if part else None for part in match.group(3, 4, 5))
    return Upset(match[1], match[2], size or 0.0, start or 0.0, math.inf if end is None else end)


def sort_upsets(upsets: Any, model: Model, last: float) -> dict[str, list[Upset]]:
    """The upsets by the table of the model that each acts on, in the order of their starts."""
    given = [upsets] if isinstance(upsets, str | Upset) else upsets
    found: dict[str, list[Upset]] = {key: [] for key in _KINDS}
    for upset in sorted((u if isinstance(u, Upset) else parse_upset(u) for u in given), key=lambda u: u.start):
        names = [name for key in _KINDS for name in getattr(model, key)]
        choice(upset.signal, names, "state, parameter, input or output", "upset")
        place = f"upset of {upset.signal}"
        homes = {kind: key for key in _KINDS if upset.signal in getattr(model, key) for kind in _KINDS[key]}
        if upset.kind not in homes:
            raise ImhseError(f"{place}: it cannot take {shown(upset.kind)}. Choose from: {', '.join(homes)}.")
        if not upset.start < upset.end:
            raise ImhseError(f"{place}: it ends at {upset.end:g}, which is not after its start at {upset.start:g}.")
        if upset.start > last:
            raise ImhseError(
                f"{place}: it starts at {upset.start:g}, after the run ends at {last:g}. Lengthen the run."
            )
        if upset.end < math.inf and (homes[upset.kind] == "states" or upset.kind == "spike"):
            raise ImhseError(f'{place}: a {upset.kind} happens once. Leave out "until".')
        found[homes[upset.kind]].append(upset)
    return found
