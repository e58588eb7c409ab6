"""The set filter and its feasible trajectories, stepped together."""

import copy
from typing import TYPE_CHECKING, Any

import numpy as np

from imhse.estimation._indices import Floats
from imhse.estimation._record import Record
from imhse.estimation._settings import Settings
from imhse.logs import Row

if TYPE_CHECKING:
    from imhse.model import Model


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

    def step(self, row: Row, record: Record) -> None:
        self.follow(row, self.filter.step(row), record)

    def follow(self, row: Row, enclosure: Any, record: Record) -> None:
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
