"""A fault written into a model, with its size and onset as unknown parameters."""

import copy
from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple

from imhse.model import Model
from imhse.model._format import law_key
from imhse.model._values import Bounds
from imhse.studies.diagnosis._result import Fault

Spec = dict[str, Any]
_CHANGED = {
    "bias": ("{value} + {size}", 0),
    "shift": ("{value} + {size}", 0),
    "loss": ("{value} * (1 - {size})", 0),
    "gain": ("{value} * {size}", 1),
}
"""The changed value, and the size that changes nothing."""


class Names(NamedTuple):
    """What the fault adds to a model."""

    size: str
    onset: str
    other: str
    """The signal as it should be; for a sensor, as it reads."""

    @classmethod
    def unused_in(cls, model: Model) -> "Names":
        mark, text = "fault_", model.to_toml()
        while mark in text:
            mark += "x"
        return cls(*(mark + name for name in cls._fields))


def augment(spec: Spec, fault: Fault, names: Names, size: Bounds, onset: Bounds, begun: bool) -> Model:
    """The model of `spec`, which is consumed, with the fault. With `begun`, the onset is over by its first row.

    A sensor keeps its healthy output and gets a last one for its faulty readings. The caller knows which are which.
    """
    parameters = spec.setdefault("parameters", {})
    if fault.kind == "freeze" and spec.get("transitions"):
        begun = True  # a guard may fire at the onset and change the value that is held, so any value is allowed
    is_timed = fault.kind == "drift" or not (begun or (fault.role == "sensor" and fault.kind != "freeze"))
    if is_timed:
        parameters[names.onset] = onset
    if fault.kind == "freeze" and not begun:
        spec.setdefault("states", {})[names.size] = {"range": size, "initial": size[0]}
        spec.setdefault(law_key(spec), {})[names.size] = names.size if "step" in spec else "0"
    elif fault.kind != "jump" or not begun:
        parameters[names.size] = size

    if fault.role == "sensor":
        _add_faulty_output(spec, fault, names)
    elif fault.role != "state":
        _change_value(spec, fault, names, begun)
    if fault.kind == "jump" and not begun:
        _add_event(spec, names, lambda mode: {fault.signal: f"{fault.signal} + {names.size}"})
    if fault.kind == "freeze" and not begun:
        healthy = spec["outputs"][fault.signal]
        _add_event(spec, names, lambda mode: {names.size: mode.get("outputs", {}).get(fault.signal, healthy)["value"]})
    return Model.from_dict(spec)


def _add_faulty_output(spec: Spec, fault: Fault, names: Names) -> None:
    def faulty(value: str) -> str:
        if fault.kind == "freeze":
            return names.size
        if fault.kind == "drift":
            return f"({value}) + {names.size} * max(t - {names.onset}, 0)"
        return _CHANGED[fault.kind][0].format(value=f"({value})", size=names.size)

    spec["outputs"][names.other] = {"value": faulty(spec["outputs"][fault.signal]["value"]), "error": 0}
    for mode in spec.get("modes", {}).values():
        if fault.signal in mode.get("outputs", {}):
            mode["outputs"][names.other] = {"value": faulty(mode["outputs"][fault.signal]["value"])}


def _change_value(spec: Spec, fault: Fault, names: Names, begun: bool) -> None:
    """Renames the signal where it is declared, and defines its old name as the faulty value."""
    key = f"{fault.role}s"
    spec[key] = {names.other if name == fault.signal else name: entry for name, entry in spec[key].items()}
    changed, harmless = _CHANGED[fault.kind]
    size = names.size if begun else f"where(t >= {names.onset}, {names.size}, {harmless})"
    spec.setdefault("define", {})[fault.signal] = changed.format(value=names.other, size=size)


def _add_event(spec: Spec, names: Names, reset: Callable[[Spec], dict[str, str]]) -> None:
    """Doubles the modes. At the onset the plant moves to the copy of its mode, with a reset."""
    before = spec.get("modes") or {"plant": {}}
    after = {mode: f"{names.other} {mode}" for mode in before}
    own = spec.get("transitions", [])
    spec["initial_mode"] = spec.get("initial_mode") or list(before)
    spec["modes"] = before | {after[mode]: copy.deepcopy(laws) for mode, laws in before.items()}
    events = [{"from": m, "to": after[m], "when": f"t >= {names.onset}", "reset": reset(before[m])} for m in before]
    copies = [jump | {"from": after[jump["from"]], "to": after[jump["to"]]} for jump in own]
    spec["transitions"] = [*events, *own, *copies]


def between_steps(onset: Bounds, step: Fraction) -> Bounds:
    """A discrete model feels an onset at the next step, so onsets half a step before each stand for all others."""
    steps = max(round((onset[1] - onset[0]) / step), 1)
    return onset[1] - (steps - Fraction(1, 2)) * step, onset[1] - step / 2
