"""Plots of sets of boxes, projected on two variables."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from imhse.errors import ImhseError
from imhse.optimize import Minimum, Paving
from imhse.report import _style as style

_INNER = {"facecolor": style.SKY, "edgecolor": style.BLUE}
_OUTER = {"facecolor": style.PALE_ORANGE, "edgecolor": style.ORANGE}


def _draw_boxes(axes: Any, boxes: Any, label: str, look: Mapping[str, Any]) -> None:
    """`boxes` is [m, 2, 2]. The edge keeps a box visible however thin it is."""
    from matplotlib.collections import PolyCollection

    if len(boxes):
        corners = np.stack([boxes[:, 0, [0, 1, 1, 0]], boxes[:, 1, [0, 0, 1, 1]]], axis=-1)
        width = 0.4 if len(boxes) > 50 else 1
        axes.add_collection(
            PolyCollection(list(corners), linewidth=width, label=label, rasterized=len(boxes) > 5000, **look)
        )


def plot_set(found: Any, x: str | None = None, y: str | None = None, *, axes: Any = None) -> Any:
    """The boxes of a paving, a minimum or an observability study, projected on two variables. Returns the axes.

    `x` and `y` default to the first two. A single variable is drawn as a strip.
    """
    points: list[tuple[Any, str, str]] = []
    if isinstance(found, Paving):
        layers = [(found.boundary, "undecided", _OUTER), (found.inner, "proven inside", _INNER)]
    elif isinstance(found, Minimum):
        layers = [(found.boxes, "may hold a minimiser", _OUTER)]
        points = [(found.regions.mean(axis=2), "o", "region")]
        points += [] if found.x is None else [(found.x[None], "+", "best point")]
    elif hasattr(found, "look_alikes"):
        layers = [(found.paving(x), "not ruled out", _OUTER)]
        points = [(found.look_alikes, "o", "look-alike"), (np.array([[*found.at.values()]]), "+", "the point")]
    else:
        raise ImhseError(
            f"plot_set draws what invert, minimize or observability returns, not a {type(found).__name__}."
        )
    names, model = list(found.names), getattr(found, "model", None)
    x = x or next((name for name in names if name != y), names[0])
    y = y or next((name for name in names if name != x), x)
    pair = [names.index(name) for name in style.chosen([x, y], names, "variable")]
    axes = style.single_axes(axes, 4.2 if x != y else 1)
    for boxes, label, look in layers:
        flat = np.clip(boxes[:, pair], -1e150, 1e150)
        if x == y:
            flat[:, 1] = -1, 1
        _draw_boxes(axes, flat, label, look)
    for places, shape, label in points:
        if len(places):
            size = 11 if shape == "+" else 6
            heights = places[:, pair[1]] * (x != y)
            axes.plot(places[:, pair[0]], heights, f"k{shape}", markersize=size, fillstyle="none", label=label)
    if not any(len(boxes) for boxes, _, _ in layers):
        axes.text(0.5, 0.5, "proven empty", transform=axes.transAxes, ha="center", color=style.GREY)
    axes.autoscale_view()
    axes.set_xlabel(style.axis_label(model, x))
    if x == y:
        axes.set_yticks([])
    else:
        axes.set_ylabel(style.axis_label(model, y))
    style.add_legend([axes])
    return axes
