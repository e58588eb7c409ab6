"""The set filter and its feasible trajectories, stepped together, and the record of what they give."""

import copy
import math
from array import array
from dataclasses import dataclass
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np

from imhse.errors import ImhseError
from imhse.estimation._indices import Floats, compute_indices
from imhse.estimation._result import Result, Step
from imhse.estimation._wording import SET_MEMBERSHIP
from imhse.logs import Log, Row

if TYPE_CHECKING:
    from imhse.model import Model

MAX_EFFORT = 10_000


def as_model(model: Any) -> "Model":
    """A Model as it is; a path or a name, loaded."""
    from imhse.model import Model, load_model

    return model if isinstance(model, Model) else load_model(model)


def positive(name: str, value: Any, meaning: str, most: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) <= most or math.isinf(value):
        raise ImhseError(f"{name} is {value!r}, but must be {meaning}.")
    return float(value)


@dataclass(frozen=True)
class Settings:
    """The estimator's options, checked."""

    horizon: float | None = None
    effort: float = 1.0
    outliers: int = 0

    def __post_init__(self) -> None:
        if self.horizon is not None:
            meaning = "a positive span of time in the model's unit"
            object.__setattr__(self, "horizon", positive("The horizon", self.horizon, meaning))
        meaning = f"above 0 and at most {MAX_EFFORT}; the default is 1"
        object.__setattr__(self, "effort", positive("The effort", self.effort, meaning, MAX_EFFORT))
        if not isinstance(self.outliers, Integral) or self.outliers < 0:
            raise ImhseError(f"The number of outliers is {self.outliers!r}, but must be a whole number from 0 up.")
        object.__setattr__(self, "outliers", int(self.outliers))


class Engine:
    """Everything that carries over from one row to the next."""

    def __init__(self, model: "Model", settings: Settings) -> None:
        self.filter: Any
        self._trajectories: Any = None
        if model.family:
            from imhse.estimation._family import FamilyFilter

            self.filter = FamilyFilter(model, settings.horizon, settings.effort, settings.outliers)
        else:
            from imhse.estimation._set_filter import SetFilter
            from imhse.estimation._trajectories import Trajectories

            self.filter = SetFilter(model, settings.horizon, settings.effort, settings.outliers)
            self._trajectories = Trajectories(model, settings.horizon, settings.effort, settings.outliers)
        self.names: tuple[str, ...] = tuple(self.filter.names)
        self.enclosure: Any = None

    def copy(self) -> "Engine":
        twin = copy.copy(self)
        twin.filter = self.filter.copy()
        twin._trajectories = self._trajectories and self._trajectories.copy()
        return twin

    def step(self, row: Row, record: "Record") -> None:
        self.follow(row, self.filter.step(row), record)

    def follow(self, row: Row, enclosure: Any, record: "Record") -> None:
        """The part of a step that comes after the filter's. The filter does not depend on it, and may run ahead."""
        self.enclosure = enclosure
        if self._trajectories is None:
            unknown = np.full(len(self.names), np.nan)
            record.add(enclosure, _central_point(enclosure), unknown, unknown)
        else:
            fit = self._trajectories.step(row, enclosure)
            record.add(enclosure, fit.best, fit.reached_lower, fit.reached_upper)


def _central_point(enclosure: Any) -> Floats:
    """The point of the piece nearest the middle of the box."""
    with np.errstate(all="ignore"):
        points = enclosure.boxes.mean(axis=2)
        points[:, : enclosure.centres.shape[1]] = enclosure.centres
        offsets = (points - enclosure.lower) / (enclosure.upper - enclosure.lower) - 0.5
    return points[np.nansum(offsets**2, axis=1).argmin()]


class Record:
    """The estimates row by row, stored compactly."""

    def __init__(self, model: "Model", names: tuple[str, ...]) -> None:
        self._model, self._names = model, names
        self._numbers = array("d")
        self._facts: list[tuple[Any, ...]] = []
        self._shared: dict[Any, Any] = {}

    def __len__(self) -> int:
        return len(self._facts)

    def add(self, enclosure: Any, best: Floats, reached_lower: Floats, reached_upper: Floats) -> None:
        parts = enclosure.lower, enclosure.upper, best, reached_lower, reached_upper
        self._numbers.frombytes(np.concatenate(parts, dtype=float).tobytes())
        extra = dict(enclosure.extra) or None
        notes = tuple(enclosure.notes)
        facts = enclosure.status, enclosure.message, enclosure.components, tuple(enclosure.modes), notes, extra
        self._facts.append(facts if extra or enclosure.message else self._shared.setdefault(facts, facts))

    def replace_from(self, row: int, newer: "Record") -> None:
        self._numbers[row * 5 * len(self._names) :] = newer._numbers
        self._facts[row:] = newer._facts

    def _arrays(self, start: int = 0) -> tuple[Floats, Floats, Floats, Floats]:
        """Lower, best, upper and fill, each [names, rows]."""
        numbers = np.frombuffer(self._numbers[start * 5 * len(self._names) :])
        lower, upper, best, least, most = numbers.reshape(len(self) - start, 5, len(self._names)).transpose(1, 2, 0)
        with np.errstate(all="ignore"):
            width = upper - lower
            best = np.where(np.isnan(best), np.nan_to_num(lower / 2 + upper / 2), best)
            # A box that is only as wide as its rounding is as full as it can be.
            fill = np.where(width <= 1e-9 * np.minimum(np.abs(lower), np.abs(upper)), 1, (most - least) / width)
        return lower.copy(), np.clip(best, lower, upper), upper.copy(), np.clip(fill, 0, 1)

    def _mode_names(self, modes: tuple[int, ...]) -> tuple[str, ...]:
        return tuple(self._model.modes[mode] for mode in modes) if self._model.modes else ()

    def steps(self, times: Floats) -> list[Step]:
        """The last rows, one for each of these times."""
        start = len(self) - len(times)
        arrays = [part.T.tolist() for part in self._arrays(start)]
        found = []
        for time, facts, *numbers in zip(times.tolist(), self._facts[start:], *arrays, strict=True):
            status, message, components, modes, _, extra = facts
            lower, best, upper, fill = (dict(zip(self._names, values, strict=True)) for values in numbers)
            modes = self._mode_names(modes)
            found.append(Step(time, status, message, lower, best, upper, fill, components, modes, dict(extra or {})))
        return found

    def result(self, log: Log, horizon: float | None) -> Result:
        lower, best, upper, fill = (dict(zip(self._names, part, strict=True)) for part in self._arrays())
        status, message, components, modes, notes, extras = zip(*self._facts, strict=True)
        named = {indices: self._mode_names(indices) for indices in set(modes)}
        columns = dict.fromkeys(name for extra in extras for name in extra or ())
        return Result(
            model=self._model,
            log=log,
            method=SET_MEMBERSHIP,
            names=self._names,
            time=log.time,
            timestamp=log.timestamps,
            status=np.array(status),
            message=list(message),
            lower=lower,
            best=best,
            upper=upper,
            fill=fill,
            components=np.array(components, dtype=np.int64),
            modes=[named[indices] for indices in modes],
            indices=compute_indices(self._model, log, lower, upper, horizon),
            extra={name: _column([extra and extra.get(name) for extra in extras]) for name in columns},
            horizon=horizon,
            notes=tuple(dict.fromkeys(note for said in notes for note in said)),
        )


def _column(values: list[Any]) -> Any:
    if all(isinstance(value, Real) for value in values):
        return np.array(values)
    return np.fromiter(values, dtype=object, count=len(values))
