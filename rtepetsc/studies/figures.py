"""The studies' figures."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from ..experiment.geometry import Array

Rows = list[dict[str, Any]]


def gallery(path: Path, rows: Sequence[str], columns: Sequence[str], images: Sequence[Sequence[Array]]) -> None:
    """images[column][row], each (x1, y). Every panel has a colour scale of its own, so that none is clipped."""
    figure = Figure(figsize=(2.35 * len(columns) + 0.5, 1.85 * len(rows) + 0.5), layout="constrained")
    grid = figure.subplots(len(rows), len(columns), squeeze=False)
    for title, panels, column in zip(columns, grid.T, images, strict=True):
        panels[0].set_title(title, fontsize=10)
        for axes, image in zip(panels, column, strict=True):
            figure.colorbar(axes.imshow(image.T, origin="lower"), ax=axes, shrink=0.85)
            axes.set(xticks=[], yticks=[])
    for label, axes in zip(rows, grid[:, 0], strict=True):
        axes.set_ylabel(label)
    figure.savefig(path, dpi=80, bbox_inches="tight")


def curves(path: Path, panels: dict[str, tuple[Rows, str, str]]) -> None:
    """A panel for each title: the table's other columns against its first, with the scales of the two axes."""
    figure = Figure(figsize=(4.2 * len(panels), 3.6), layout="constrained")
    grid = figure.subplots(1, len(panels), squeeze=False)[0]
    for axes, (title, (rows, xscale, yscale)) in zip(grid, panels.items(), strict=True):
        x, *names = rows[0]
        for name in names:
            axes.plot([row[x] for row in rows], [row[name] for row in rows], "o-", label=name, markersize=3)
        axes.set(xlabel=x, xscale=xscale)
        axes.set_yscale(yscale, **({"linthresh": 1e-3} if yscale == "symlog" else {}))
        axes.set_title(title, fontsize=10)
        axes.legend(fontsize=8)
    figure.savefig(path, dpi=80)
