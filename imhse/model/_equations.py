"""From the text of a model to its expression graph."""

import graphlib
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

from imhse.errors import ExpressionError, ModelError
from imhse.expression import Expr, constant, parse, parse_condition, symbol
from imhse.model._format import Spec, law_key
from imhse.model._names import canonical
from imhse.model._values import choice, is_list, number

_WORD = re.compile(r"(?<![\w.])[^\W\d]\w*")


@dataclass(frozen=True)
class Transition:
    """A jump between two modes, given by index. The resets read the values from before it."""

    source: int
    target: int
    guard: Expr
    reset: dict[str, Expr]


@dataclass(frozen=True)
class Reaction:
    """Adds rate * change[state] to the rate of each state it changes."""

    rate: Expr
    change: dict[str, Expr]


@dataclass(frozen=True)
class Equations:
    """The expressions of each mode, over the states, unknown parameters, inputs, disturbances and t.

    `laws` are next values or rates, and are the sum of `own_laws` and the reactions.
    """

    laws: tuple[dict[str, Expr], ...]
    outputs: tuple[dict[str, Expr], ...]
    reports: tuple[dict[str, Expr], ...]
    transitions: tuple[Transition, ...]
    reactions: tuple[dict[str, Reaction], ...]
    own_laws: tuple[dict[str, Expr], ...]


def parse_at(text: str, names: Mapping[str, Expr], place: str, reader: Callable[..., Expr] = parse) -> Expr:
    """Parses an expression, and names its key in any message."""
    try:
        return reader(text, names)
    except ExpressionError as error:
        raise ModelError(f"{place}: {error}") from None


def build_equations(spec: Spec) -> Equations:
    names = {name: symbol(name) for key in ("states", "inputs", "disturbances") for name in spec.get(key, {})}
    for name, value in spec.get("parameters", {}).items():
        names[name] = symbol(name) if is_list(value) else constant(number(value, name))
    names["t"] = symbol("t")
    if "step" in spec:
        names["dt"] = constant(number(spec["step"], "step"))
    modes = list(spec.get("modes", {}))
    scopes = [_Scope(spec, mode, names) for mode in modes] or [_Scope(spec, None, names)]
    transitions = []
    for i, entry in enumerate(spec.get("transitions", []), 1):
        source, target = modes.index(entry["from"]), modes.index(entry["to"])
        seen, place = scopes[source].names, f"transitions[{i}]"
        guard = parse_at(entry["when"], seen, f"{place}.when", parse_condition)
        reset = {name: parse_at(law, seen, f"{place}.reset.{name}") for name, law in entry.get("reset", {}).items()}
        transitions.append(Transition(source, target, guard, reset))
    return Equations(
        laws=tuple(scope.laws() for scope in scopes),
        outputs=tuple(scope.outputs() for scope in scopes),
        reports=tuple(scope.reports() for scope in scopes),
        transitions=tuple(transitions),
        reactions=tuple(scope.reactions for scope in scopes),
        own_laws=tuple(scope.own_laws for scope in scopes),
    )


class _Scope:
    """The model as one mode sees it."""

    def __init__(self, spec: Spec, mode: str | None, names: Mapping[str, Expr]) -> None:
        self.spec, self.mode = spec, mode
        self.defines = self._merged("define")
        self.names = {**names, **{name: symbol(name) for name in self.defines}}
        for name in self._order_of_defines():
            self.names[name] = self._define(name)
        self.reactions = {
            name: Reaction(
                self._parse(entry["rate"], f"reactions.{name}.rate"),
                {x: self._parse(size, f"reactions.{name}.change.{x}") for x, size in entry["change"].items()},
            )
            for name, entry in spec.get("reactions", {}).items()
        }
        written = self._merged(law_key(spec))
        self.own_laws = {state: self._parse(*written[state]) for state in spec.get("states", {})}

    def laws(self) -> dict[str, Expr]:
        laws = dict(self.own_laws)
        for reaction in self.reactions.values():
            for state, change in reaction.change.items():
                laws[state] = laws[state] + change * reaction.rate
        return laws

    def outputs(self) -> dict[str, Expr]:
        merged = self._merged("outputs")
        return {name: self._parse(entry["value"], f"{place}.value") for name, (entry, place) in merged.items()}

    def reports(self) -> dict[str, Expr]:
        for name in self.spec.get("report", []):
            if name in self.names and name not in self.defines:
                raise ModelError(
                    f"report: {name!r} is not in [define]. Remove it: states and unknown parameters always get boxes."
                )
            choice(name, self.defines, "[define] entry", "report")
            if self.names[name].is_condition:
                raise ModelError(f"report: {name!r} is a condition. Report a number, such as where({name}, 1, 0).")
        return {name: self.names[name] for name in self.spec.get("report", [])}

    def _parse(self, text: str, place: str) -> Expr:
        return parse_at(text, self.names, place)

    def _define(self, name: str) -> Expr:
        """A define may also name a condition."""
        text, place = self.defines[name]
        return parse_at(text, self.names, place, partial(parse, allow_condition=True))

    def _merged(self, key: str) -> Spec:
        """The entries of a table with this mode's overrides, each beside its place."""
        merged = {name: (entry, f"{key}.{name}") for name, entry in self.spec.get(key, {}).items()}
        overrides = self.spec["modes"][self.mode].get(key, {}) if self.mode is not None else {}
        return merged | {name: (entry, f"modes.{self.mode}.{key}.{name}") for name, entry in overrides.items()}

    def _order_of_defines(self) -> list[str]:
        spellings = {canonical(name): name for name in self.defines}
        words = {name: map(canonical, _WORD.findall(text)) for name, (text, _) in self.defines.items()}
        needs = {name: {spellings[word] for word in used if word in spellings} for name, used in words.items()}
        try:
            return list(graphlib.TopologicalSorter({name: sorted(used) for name, used in needs.items()}).static_order())
        except graphlib.CycleError as error:
            cycle = error.args[1][::-1]
            raise ModelError(
                f"{self.defines[cycle[0]][1]}: it is defined by itself ({' needs '.join(cycle)}). "
                "Solve for one of these, or make it a state."
            ) from None
