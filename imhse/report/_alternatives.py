"""Plots of which modes, or which members of a family, remain possible over time."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from imhse.errors import ImhseError
from imhse.estimation import Result
from imhse.report import _style as style
from imhse.report._series import draw_events
from imhse.report._thinning import RESOLUTION, Floats, spans

_MOST_LABELS = 16


def _draw_lanes(
    axes: Any, time: Floats, labels: Sequence[str], rows: Sequence[Iterable[str]], resolution: int, **look: Any
) -> None:
    """A lane for each label, filled over every span of time in which some row lists it."""
    from matplotlib.collections import PolyCollection

    lane = {label: index for index, label in enumerate(labels)}
    firsts, lasts = spans(time, max(20, min(resolution, 30 * resolution // len(labels))))
    listed = np.zeros((len(labels), len(firsts) + 2), np.int8)
    for span, (first, last) in enumerate(zip(firsts, lasts, strict=True), 1):
        listed[[lane[label] for row in set(map(tuple, rows[first : last + 1])) for label in row], span] = 1
    middles = (time[firsts[1:]] + time[lasts[:-1]]) / 2
    edges = np.concatenate([time[:1], middles, time[-1:]])
    (lanes, starts), (_, ends) = np.nonzero(np.diff(listed) > 0), np.nonzero(np.diff(listed) < 0)
    half = look.pop("thickness") / 2
    corners = [(starts, -half), (ends, -half), (ends, half), (starts, half)]
    bars = np.stack([np.column_stack([edges[side], lanes + offset]) for side, offset in corners], axis=1)
    axes.add_collection(PolyCollection(list(bars), linewidth=0.6, rasterized=len(bars) > 300, **look))


def _finish(axes: Any, result: Result, labels: Sequence[str], resolution: int) -> Any:
    ticks = range(0, len(labels), -(-len(labels) // _MOST_LABELS))
    axes.set_yticks(ticks, [style.literal(labels[tick], 26) for tick in ticks], fontsize=9 if len(labels) < 9 else 7)
    draw_events(axes, result, resolution)
    axes.autoscale_view()
    axes.set_ylim(len(labels) - 0.4, -0.6)
    style.label_time([axes], result.model)
    style.add_legend([axes])
    return axes


def plot_modes(result: Result, *, axes: Any = None, resolution: int = RESOLUTION) -> Any:
    """When each mode of an automaton is possible, and when it is the only one. Returns the axes."""
    labels = result.model.modes
    if not labels or not len(result.modes):
        raise ImhseError("This result has no modes: they need a model with [modes] and the guaranteed method.")
    axes = style.single_axes(axes, 0.8 + 0.35 * min(len(labels), _MOST_LABELS))
    certain = [modes if len(modes) == 1 else () for modes in result.modes]
    _draw_lanes(axes, result.time, labels, result.modes, resolution, thickness=0.7, color=style.SKY, label="possible")
    _draw_lanes(axes, result.time, labels, certain, resolution, thickness=0.3, color=style.BLACK, label="certain")
    return _finish(axes, result, labels, resolution)


def has_members(result: Result) -> bool:
    return bool(result.model.family) and "members" in result.extra


def plot_family(result: Result, *, axes: Any = None, resolution: int = RESOLUTION) -> Any:
    """When each member of a family is compatible with the readings, and which is selected. Returns the axes."""
    if not has_members(result):
        raise ImhseError("This result has no members: they need a model with a [family] and the guaranteed method.")
    labels = [member.label for member in result.model.family]
    axes = style.single_axes(axes, 1 + 0.22 * min(len(labels), _MOST_LABELS))
    selected = [(label,) if label else () for label in result.extra["selected"]]
    thin = max(0.3, len(labels) / 80)
    rows = result.extra["members"]
    _draw_lanes(axes, result.time, labels, rows, resolution, thickness=0.7, color=style.SKY, label="compatible")
    _draw_lanes(axes, result.time, labels, selected, resolution, thickness=thin, color=style.BLACK, label="selected")
    return _finish(axes, result, labels, resolution)
