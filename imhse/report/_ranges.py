"""A plot of labelled ranges, one under the other."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from imhse.report import _style as style

_MOST_LABELS = 25


def ranges_height(count: int) -> float:
    return 1.1 + 0.24 * min(count, _MOST_LABELS)


def draw_ranges(
    labels: Sequence[str], values: Any, title: str, *, axes: Any, resolution: int, alarmed: Any = None
) -> None:
    """`values` is [labels, 3]: lower, best, upper. The `alarmed` ones stand out."""
    axes = style.single_axes(axes)
    lower, best, upper = np.where(np.isfinite(values), values, np.nan).T
    places, many = np.arange(len(labels)), len(labels) > resolution
    look = {"linewidth": max(1, min(7, 200 / len(labels))), "rasterized": many}
    axes.hlines(places, lower, upper, color=style.SKY, label="guaranteed" if np.isfinite(lower).any() else None, **look)
    axes.plot(
        best, places, "|", color=style.BLACK, markersize=look["linewidth"] + 3, label="best point", rasterized=many
    )
    if alarmed is not None and alarmed.any():
        axes.plot(best[alarmed], places[alarmed], "x", color=style.VERMILION, label="had an alarm", rasterized=many)
    ticks = places[:: -(-len(labels) // _MOST_LABELS)]
    axes.set_yticks(ticks, [style.literal(labels[tick], 22) for tick in ticks], fontsize=9)
    axes.set(ylim=(len(labels) - 0.4, -0.6), xlabel=title)
    style.add_legend([axes])
