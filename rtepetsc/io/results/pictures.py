"""The PNG files beside a result. They use matplotlib's Agg canvas and need no display."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .folders import drafted
from .sections import Section

TITLES = {"mu_a": "reconstructed μa", "mu_a_true": "true μa", "resolution": "resolution"}
_PANEL, _LEFT, _RIGHT, _BELOW, _ABOVE = (
    2.8,
    0.75,
    0.85,
    0.55,
    0.4,
)  # inches; a layout engine would draw everything twice


def draw_image(cuts: list[Section], path: Path) -> None:
    """A row for each cut and a column for each field. The image and the truth share their colours."""
    names = list(cuts[0].fields)
    figure, panels = _panels(len(cuts), len(names))
    for column, name in enumerate(names):
        alike = [name] if name == "resolution" else [other for other in names if other != "resolution"]
        values = np.concatenate([cut.fields[other].ravel() for cut in cuts for other in alike])
        values = values[np.isfinite(values)]
        style = {"vmin": values.min(initial=0), "vmax": values.max(initial=1e-12)}
        for cut, axes in zip(cuts, panels[:, column], strict=True):
            (across, width), (up, height) = cut.spans.items()
            colours = "cividis" if name == "resolution" else "inferno"
            image = axes.imshow(cut.fields[name].T, colours, origin="lower", extent=(*width, *height), **style)
            axes.set(xlabel=across, ylabel=up)
            axes.set_title(", ".join(filter(None, (TITLES[name], cut.place))), y=1, fontsize=11)
            axes.locator_params(nbins=4)
            figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.05, 1)), ticks=MaxNLocator(4))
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
    values = np.array(misfit["by_source"], dtype=float)
    axes.plot(misfit.get("sources", range(len(values))), values, ".-", label="each source")
    for key, label, dashes in ("rms", "all sources", "--"), ("noise", "noise", ":"):
        if misfit.get(key) is not None:
            axes.axhline(misfit[key], color="black", linestyle=dashes, linewidth=1, label=label)
    axes.set(xlabel="source position α", ylabel="rms misfit", title="data misfit", ylim=(0, None))  # noqa: RUF001


def _panels(rows: int, columns: int) -> tuple[Figure, Any]:
    width, height = columns * (_LEFT + _PANEL + _RIGHT), rows * (_BELOW + _PANEL + _ABOVE)
    figure = Figure(figsize=(width, height))
    figure.subplots_adjust(
        left=_LEFT / width,
        right=1 - _RIGHT / width,
        bottom=_BELOW / height,
        top=1 - _ABOVE / height,
        wspace=(_LEFT + _RIGHT) / _PANEL,
        hspace=(_BELOW + _ABOVE) / _PANEL,
    )
    return figure, figure.subplots(rows, columns, squeeze=False)


def _write(figure: Figure, path: Path) -> None:
    with drafted(path) as draft:
        figure.savefig(draft, format="png", dpi=100, pil_kwargs={"compress_level": 3})
