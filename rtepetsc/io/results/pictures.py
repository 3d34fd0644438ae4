"""The PNG files beside a result. They use matplotlib's Agg canvas and need no display."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator

from ...experiment.geometry import Array
from .folders import SOFTWARE, drafted
from .sections import Section

TITLES = {"mu_a": "reconstructed μa", "mu_a_true": "true μa", "mu_a_cells": "μa of the fit of cells"}
_LEFT, _RIGHT, _BELOW, _ABOVE, _GAP, _BAR = 0.75, 0.9, 0.55, 0.4, 0.08, 0.14
"""Margins of a panel, and its colour bar, in inches. A layout engine would draw everything twice."""
_PANEL, _LONGEST, _SHORTEST = 2.8, 5.0, 1.0
"""The side of a square panel, and the limits on any side, in inches. A thinner picture is stretched."""
_LEFT_OUT = "tab:green"
_MOST_VIEWS = 8
"""More curves than this cannot be told apart."""


def draw_image(cuts: list[Section], path: Path) -> None:
    """A row for each cut, and a column for each projection and field. All but the resolution share their colours."""
    rows = [_contents(cut) for cut in cuts]
    limits = _colour_limits([panel for row in rows for panel in row])
    figure, panels = _panels(np.array([np.ptp(list(cut.spans.values()), axis=1) for cut in cuts]), len(rows[0]))
    for cut, row, row_of_axes in zip(cuts, rows, panels, strict=True):
        (across, width), (up, height) = cut.spans.items()
        for (name, place, values), axes in zip(row, row_of_axes, strict=True):
            colours = _colours(name)
            style = limits[colours]
            image = axes.imshow(values.T, colours, origin="lower", extent=(*width, *height), aspect="auto", **style)
            title = ", ".join(filter(None, (TITLES.get(name, name), place)))
            axes.set(xlabel=across, ylabel=up)
            axes.set_title(title, y=1, fontsize=11, parse_math=False)
            axes.locator_params(nbins=4)
            if cut is cuts[0]:
                _colour_bar(figure, axes, image)
    _write(figure, path)


def _contents(cut: Section) -> list[tuple[str, str, Array]]:
    """Returns, for each panel in the cut's row, the field's name, where its values are taken, and the values."""
    projections = [(name, f"max along {cut.normal}", values) for name, values in cut.maxima.items()]
    return projections + [(name, cut.place, values) for name, values in cut.fields.items()]


def _colour_limits(panels: list[tuple[str, str, Array]]) -> dict[str, dict[str, Any]]:
    """Returns, for each colour map, the range that holds zero and the finite values of all its panels."""
    limits = {}
    for colours in {_colours(name) for name, _, _ in panels}:
        shown = np.concatenate([values.ravel() for name, _, values in panels if _colours(name) == colours])
        shown = shown[np.isfinite(shown)]
        limits[colours] = {"vmin": shown.min(initial=0), "vmax": shown.max(initial=1e-12)}
    return limits


def _colours(name: str) -> str:
    return "cividis" if name == "resolution" else "inferno"


def draw_frame(comparison: dict[str, Any], path: Path) -> None:
    """What was measured, its prediction and their difference, with row 0 at the top as in an image viewer.

    The colours span all but the outer 0.5% of the values, so that a few hot pixels do not hide the rest. The grey
    reaches the prediction's peak in any case, for the sake of a small object.
    """
    measured, predicted = (np.array(comparison[key], dtype=float, ndmin=2) for key in ("measured", "predicted"))
    difference = measured - predicted

    def span(*arrays: Array) -> Array:
        values = np.concatenate([array[np.isfinite(array)] for array in arrays])
        return np.quantile(values, [0.005, 0.995]) if values.size else np.zeros(2)

    (low, high), reach = span(measured, predicted), max(*abs(span(difference)), 1e-12)
    grey = "gray", low, predicted[np.isfinite(predicted)].max(initial=max(high, low + 1e-12))
    shown = {"measured": (measured, *grey), "predicted": (predicted, *grey)}
    shown["measured \u2212 predicted"] = difference, "RdBu_r", -reach, reach
    figure, (panels,) = _panels(np.array([[np.clip(measured.shape[1] / len(measured), 0.5, 2), 1]]), 3, _ABOVE)
    for axes, (title, (values, colours, least, most)) in zip(panels, shown.items(), strict=True):
        palette = colormaps[colours].with_extremes(bad=_LEFT_OUT)
        image = axes.imshow(values, palette, vmin=least, vmax=most, aspect="auto", interpolation="nearest")
        axes.set_title(title, y=1, fontsize=11)
        for axis, label in zip((axes.xaxis, axes.yaxis), comparison["axes"], strict=True):
            axis.set_label_text(label, parse_math=False)
            axis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
        _colour_bar(figure, axes, image)
    note = "; green is left out" * bool(np.isnan(difference).any())
    figure.suptitle(f"{comparison['title']}: \u2212ln(I / I0){note}", fontsize=12, parse_math=False)
    _write(figure, path)


def draw_convergence(summary: dict[str, Any], path: Path) -> None:
    """The objective of each stage, and the misfit of each source. Writes nothing if the summary has neither."""
    history = {stage: values for stage, values in (summary.get("history") or {}).items() if len(values)}
    misfit = summary.get("misfit") or {}
    plots = [(_history, history)] * bool(history) + [(_misfit, misfit)] * ("by_source" in misfit)
    if not plots:
        return
    figure = Figure(figsize=(5.2 * len(plots), 3.8))
    margins = {"left": 0.2 / len(plots), "right": 0.97, "bottom": 0.14, "top": 0.9, "wspace": 0.3}
    for axes, (plot, values) in zip(
        figure.subplots(1, len(plots), squeeze=False, gridspec_kw=margins)[0], plots, strict=True
    ):
        plot(axes, values)
        axes.grid(alpha=0.3)
        axes.legend(fontsize=9)
    _write(figure, path)


def _history(axes: Axes, history: dict[str, list[float]]) -> None:
    """Plots log10 on a linear axis, since the labels of a logarithmic one are slow to typeset."""
    for stage, objective in history.items():
        values = np.array(objective, dtype=float)
        axes.plot(np.log10(np.where(values > 0, values, np.nan)), ".-", label=stage.replace("$", r"\$"))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="iteration", ylabel="log10 of the objective", title="convergence")


def _misfit(axes: Axes, misfit: dict[str, Any]) -> None:
    """Against shot numbers or positions. Positions start over with each view, which gets a curve of its own."""
    values = np.array(misfit["by_source"], dtype=float)
    places = np.array(misfit.get("sources", range(len(values))), dtype=float)
    shots = len(set(places)) == len(places) and (places % 1 == 0).all() and (places >= 0).all()
    views = np.split(np.arange(len(places)), np.flatnonzero(np.diff(places) <= 0) + 1)
    if shots or len(views) == 1:
        axes.plot(np.sort(places), values[np.argsort(places)], ".-", label="each shot" if shots else "each source")
    elif len(views) <= _MOST_VIEWS:
        for number, view in enumerate(views, 1):
            axes.plot(places[view], values[view], ".-", label=f"view {number}")
    else:
        axes.plot(places, values, ".", label="each source")
    for key, label, dashes in ("rms", "all sources", "--"), ("noise", "noise", ":"):
        if misfit.get(key) is not None:
            axes.axhline(misfit[key], color="black", linestyle=dashes, linewidth=1, label=label)
    across = "shot" if shots else "source position α"  # noqa: RUF001
    axes.set(xlabel=across, ylabel="rms misfit", title="data misfit", ylim=(0, None))


def _panels(sides: Array, columns: int, heading: float = 0.0) -> tuple[Figure, list[list[Axes]]]:
    """Rows of panels, with room for colour bars. Each row has its (width, height), all to one scale."""
    scale = min(_PANEL / np.sqrt(sides.prod(axis=1).max()), _LONGEST / sides.max())
    sides = np.maximum(scale * sides, _SHORTEST)
    widest = sides[:, 0].max()
    pitch, tops = _LEFT + widest + _RIGHT, heading + np.cumsum([0, *(_ABOVE + sides[:, 1] + _BELOW)])
    figure = Figure(figsize=(columns * pitch, tops[-1]))

    def placed(*inches: float) -> Axes:
        return figure.add_axes(tuple(inches / np.tile(figure.get_size_inches(), 2)))

    lefts = _LEFT + pitch * np.arange(columns)
    return figure, [
        [placed(x + (widest - w) / 2, y, w, h) for x in lefts]
        for (w, h), y in zip(sides, tops[-1] - tops[1:] + _BELOW, strict=True)
    ]


def _colour_bar(figure: Figure, axes: Axes, image: AxesImage) -> None:
    box, inch = axes.get_position(), 1 / figure.get_figwidth()
    bar = figure.add_axes((box.x1 + _GAP * inch, box.y0, _BAR * inch, box.height))
    figure.colorbar(image, cax=bar, ticks=MaxNLocator(4))


def _write(figure: Figure, path: Path) -> None:
    with drafted(path) as draft:
        figure.savefig(draft, format="png", dpi=100, metadata={"Software": SOFTWARE}, pil_kwargs={"compress_level": 3})
