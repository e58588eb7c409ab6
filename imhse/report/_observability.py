"""Plots of observability studies and their surveys."""

from typing import TYPE_CHECKING, Any

import numpy as np

from imhse.report import _style as style
from imhse.report._series import INDICES

if TYPE_CHECKING:
    from imhse.studies.observability import Observability, Survey

_SHARE = "width / range"


def _draw_shares(axes: Any, study: "Observability", places: Any, widths: dict[str, Any]) -> None:
    for index, (name, size) in enumerate(zip(study.names, study._experiment.sizes, strict=True)):
        look = {"marker": style.marker(index), "markersize": 4, **style.line_style(index)}
        axes.plot(places, np.minimum(np.divide(widths[name], size), 1), label=style.literal(name), **look)
    axes.set_ylabel(f"{_SHARE} at the start")
    style.scale_shares(axes)


def plot_levels(study: "Observability", *, axes: Any = None) -> Any:
    """The guaranteed widths as the errors shrink: that of an observable state keeps falling. Returns the axes."""
    axes = style.single_axes(axes, 3.2)
    widths = {name: [level.upper[name] - level.lower[name] for level in study.levels] for name in study.names}
    _draw_shares(axes, study, [level.share for level in study.levels], widths)
    axes.set(xscale="log", xlabel="errors / stated errors")
    axes.xaxis.set_inverted(True)
    style.plain_ticks(axes.xaxis)
    style.add_legend([axes], columns=7)
    return axes


def _quantity(survey: "Survey", name: str) -> tuple[Any, str]:
    """The values of an index, or the widths of a state or parameter, and their label."""
    if name not in survey.study.names:
        return survey.indices[name], name
    widths, when = (survey.end_widths, "end") if survey.kind == "sensors" else (survey.start_widths, "start")
    return widths[name], f"width of {style.axis_label(survey.study.model, name)} at the {when}"


def _draw_map(axes: Any, survey: "Survey", name: str) -> None:
    (x, across), (y, down) = survey.cases.items()
    study, (values, label) = survey.study, _quantity(survey, name)
    known = values[np.isfinite(values)]
    scale = {"norm": "log"} if name not in INDICES[1:] and style.spans_decades(known) else {}
    colours = "cividis_r" if name in study.names else "cividis"  # light is well known
    cells = axes.pcolormesh(across, down, values, cmap=colours, rasterized=True, **scale)
    bar = axes.figure.colorbar(cells, ax=axes, label=label)
    if scale:
        style.plain_ticks(bar.ax.yaxis)
    look = {"markerfacecolor": "white", "color": style.BLACK, "scalex": False, "scaley": False}
    axes.plot(study.at[x], study.at[y], "o", label="the point", **look)
    if len(known) < values.size:
        axes.set_facecolor("white")
        axes.fill([], [], facecolor="white", edgecolor=style.GREY, label="leaves the ranges")
    axes.grid(False)
    axes.set(xlabel=style.axis_label(study.model, x), ylabel=style.axis_label(study.model, y))


def _draw_sensors(axes: Any, survey: "Survey", name: str | None) -> None:
    study, places = survey.study, np.arange(len(survey.cases["sensors"]))
    if name is None:
        offsets = 0.5 * ((np.arange(len(study.names)) + 0.5) / len(study.names) - 0.5)
        for index, (each, size) in enumerate(zip(study.names, study._experiment.sizes, strict=True)):
            look = {"color": style.line_style(index)["color"], "label": style.literal(each)}
            axes.plot(
                np.minimum(survey.end_widths[each] / size, 1), places + offsets[index], style.marker(index), **look
            )
        axes.set(xscale="log", xlabel=f"{_SHARE} at the end")
        style.plain_ticks(axes.xaxis)
        axes.set_yticks(places[1:] - 0.5, minor=True)
        axes.tick_params(axis="y", which="both", length=0)
        axes.yaxis.grid(False)
        axes.yaxis.grid(which="minor", alpha=0.5, linewidth=0.6)
    else:
        values, label = _quantity(survey, name)
        is_width = name in study.names
        axes.barh(places, values, 0.6, color=style.SKY, label="guaranteed" if is_width else None)
        if is_width:
            look = {"color": style.BLACK, "markersize": 12, "label": "linearised (no bound)"}
            axes.plot(survey.linearised_end_widths[name], places, "|", **look)
        axes.set_xlabel(label)
    axes.set_yticks(places, [style.wrapped(label) for label in survey.cases["sensors"]], fontsize=9)
    axes.set_ylim(len(places) - 0.5, -0.5)


def _draw_windows(axes: Any, survey: "Survey", name: str | None) -> None:
    study, (places,) = survey.study, survey.cases.values()
    if name is None:
        _draw_shares(axes, study, places, survey.start_widths)
    else:
        values, label = _quantity(survey, name)
        axes.plot(places, values, "o-", markersize=4, color=style.BLUE)
        axes.set_ylabel(label)
    if survey.recommended is not None:
        axes.axvline(survey.recommended, color=style.BLACK, linewidth=1, linestyle=":", label="recommended")
        axes.set_xscale("log")
        style.plain_ticks(axes.xaxis)
    axes.set_xlabel(f"{'horizon' if survey.kind == 'horizons' else 'start of the window'} [{study.model.time_unit}]")


def survey_height(survey: "Survey") -> float:
    return 1 + 0.45 * len(survey.cases["sensors"]) if survey.kind == "sensors" else 3.6 if survey.kind == "map" else 3


def plot_survey(survey: "Survey", name: str | None = None, *, axes: Any = None) -> Any:
    """The guaranteed width of a state or parameter, or an index, over the windows of a survey. Returns the axes.

    Without `name`, a map shows discernibility, and the others every width as a share of its range.
    """
    if name is not None:
        style.chosen(name, [*survey.study.names, *INDICES], "state, parameter or index")
    axes = style.single_axes(axes, survey_height(survey) + (survey.kind == "map"))
    if survey.kind == "map":
        _draw_map(axes, survey, name or "discernibility")
    elif survey.kind == "sensors":
        _draw_sensors(axes, survey, name)
    else:
        _draw_windows(axes, survey, name)
    style.add_legend([axes], columns=7)
    return axes
