"""How the set of indistinguishable starts changes as the errors shrink, and what that says of observability."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from imhse.errors import ImhseError
from imhse.optimize._regions import group_boxes
from imhse.studies.observability._enclosure import Enclosed, enclose
from imhse.studies.observability._experiment import Experiment, Floats
from imhse.studies.observability._look_alikes import Search

_SHARES = (1.0, 0.1, 0.01, 1e-3, 1e-4, 1e-5, 1e-6)
_FEWEST_LEVELS = 4
FILTER_EFFORT = 0.25
# A name is pinned down when its width is small and still shrinking, or else negligible. Widths are shares of the range.
_SMALL, _SHRINKING, _NEGLIGIBLE = 1e-2, 0.7, 1e-6


@dataclass(frozen=True, eq=False)
class Analysis:
    outputs: Floats
    levels: dict[float, Enclosed]
    """By the share of the stated errors."""
    pinned: Any
    look_alikes: Floats
    verdict: str
    concerned: Any


def _pinned(experiment: Experiment, levels: dict[float, Enclosed]) -> Any:
    widths = [np.diff(level.hull)[:, 0] / experiment.sizes for level in levels.values()][-2:]
    return (widths[-1] <= _NEGLIGIBLE) | ((widths[-1] <= _SMALL) & (widths[-1] <= _SHRINKING * widths[0]))


def _holds(boxes: Floats, points: Floats, slack: Floats) -> Any:
    """[boxes, points]"""
    return ((boxes[:, None, :, 0] - slack <= points) & (points <= boxes[:, None, :, 1] + slack)).all(axis=2)


def _levels(experiment: Experiment, outputs: Floats, point: Floats, effort: float) -> dict[float, Enclosed]:
    """Each level starts from the hull of the last: smaller errors only remove starts."""
    levels: dict[float, Enclosed] = {}
    box = None
    for share in _SHARES:
        found = enclose(experiment, outputs, FILTER_EFFORT * effort, share, box)
        if found is None or not _holds(found.boxes, point[None], 1e-12 * experiment.sizes).any():
            break  # the simulated readings are less exact than this share of the errors
        levels[share], box = found, found.hull
        if len(levels) >= _FEWEST_LEVELS and _pinned(experiment, levels).all():
            break
    if not levels:
        raise ImhseError(
            "The readings simulated from this point are not exact enough for the stated errors: its trajectory may "
            "leave a range between two rows, or graze a switch. Choose another point, or widen the ranges."
        )
    return levels


def analyse(experiment: Experiment, point: Floats, effort: float) -> Analysis:
    outputs = experiment.follow(point).outputs[0]
    levels = _levels(experiment, outputs, point, effort)
    pinned, boxes = _pinned(experiment, levels), levels[min(levels)].boxes
    if pinned.all():
        return Analysis(outputs, levels, pinned, np.empty((0, len(point))), "observable", ~pinned)

    search = Search(experiment, outputs, boxes)
    look_alikes, continuous = search.run(point)
    differing = search.differing(point, look_alikes) & ~pinned
    occupied = _holds(group_boxes(boxes), np.vstack([point, look_alikes]), 1e-9 * experiment.sizes).any(axis=1)
    if differing.any() and (continuous or occupied.sum() > 1):
        verdict = "continuum" if continuous else "separate-solutions"
        return Analysis(outputs, levels, pinned, look_alikes, verdict, differing)
    return Analysis(outputs, levels, pinned, look_alikes, "undecided", ~pinned)
