"""Saving a result so that, whenever the writing stops, the folder holds a whole one: the earlier or the new."""

import json
import logging
import math
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, require
from ...experiment.geometry import Domain, Grid
from ...runtime.doctor import versions
from ...runtime.parallel import on_root, say
from ..files import suggestion, sync
from ..ownership import MARKER, clear_folder, mark_files, remove_files
from . import EXPORTS, MESHES, folders, vtk_files
from .claims import claim_for_result
from .earlier import earlier_exports, earlier_pictures, earlier_pieces
from .exports import export
from .folders import SCRIPT, SUMMARY, VTK
from .isosurfaces import Isosurface, isosurfaces
from .sections import PROJECTED, sections
from .spread import Spread
from .surfaces import level_sets, write_surfaces

FORMAT_VERSION = 5
"""Version 2 adds oblong bases and y <= 0, 3 shapes, 4 the summary's `geometry`, and 5 its `response` and `padding`.

A result is written in the first that holds it.
"""
_INDEXES = "pieces.pvti", "interim.json", VTK, SUMMARY, SCRIPT
"""The text files that are staged beside the pieces."""


def export_kinds(names: Iterable[str]) -> list[str]:
    """The names of formats, checked and each once."""
    kinds = [names] if isinstance(names, str) else list(dict.fromkeys(names))
    for kind in kinds:
        require(kind in EXPORTS, f"there is no export {kind!r}; {suggestion(str(kind), EXPORTS)}")
    return kinds


def check_meshes(exports: list[str], shaped: bool, dim: int) -> None:
    """Refuses surfaces that a result, with shapes or without, cannot have."""
    require(shaped or not set(exports) & set(MESHES), "only shapes have surfaces to export; set solver.materials")
    require(
        dim == 3 or "stl" not in exports, f"STL holds 3-D surfaces; in 2-D the outlines are in {EXPORTS['surfaces']}"
    )


def save(result: Spread, folder: Path, overwrite: bool, exports: list[str]) -> None:
    """Writes everything into a new subfolder, then moves it into place. Collective."""
    comm, shaped = result.comm, bool(level_sets(result))
    check_meshes(exports, shaped, result.grid.domain.dim)
    exports = list(dict.fromkeys(exports + ["surfaces"] * shaped))
    absorptions = [name for name in PROJECTED if name in result.fields and result.grid.domain.dim == 3]
    stage = on_root(comm, lambda: _new_stage(folder, overwrite, exports))
    try:
        staged = [*vtk_files.piece_names("piece", result.box, comm), *_INDEXES, *(EXPORTS[kind] for kind in exports)]
        on_root(comm, lambda: mark_files(stage, staged))
        pieces = vtk_files.write_pieces(stage, "piece", result.grid, result.box, result.fields, comm)
        for kind in exports:
            if kind not in MESHES:
                export(result, kind, stage)
        if "surfaces" in exports:
            write_surfaces(result, [kind for kind in exports if kind in MESHES], stage)
        levels = {name: isosurfaces(result, name) for name in absorptions}
        on_root(comm, lambda: _stage_indexes(result, stage, pieces, exports, levels))
    except (InputError, OSError):
        on_root(comm, lambda: clear_folder(stage, [MARKER]))
        raise
    on_root(comm, lambda: _publish(stage))


def draw(result: Spread, folder: Path) -> None:
    """Draws the pictures, on two ranks if there are two. A failure is only a warning. Collective."""
    comm, cuts, fault = result.comm, sections(result), None
    comparison = comm.bcast(result.comparison)
    try:
        if comm.rank == 0:
            from .pictures import draw_image

            draw_image(cuts, folder / folders.IMAGE)
        if comm.rank == min(1, comm.size - 1):
            from .pictures import draw_convergence, draw_frame

            draw_convergence(result.summary, folder / folders.CONVERGENCE)
            if comparison is not None:
                draw_frame(comparison, folder / folders.FRAME)
    except Exception as error:
        fault = f"{type(error).__name__}: {error}"
    for message in set(filter(None, comm.allgather(fault))):
        say(comm, f"warning: the result is saved, but a picture could not be drawn ({message})", logging.WARNING)


def read_summary(folder: Path) -> tuple[dict[str, Any], Grid]:
    path = folder / SUMMARY
    require(os.path.isfile(path), f"{folder} is not the folder of a result: it has no {SUMMARY}")
    try:
        summary = json.loads(path.read_bytes())
        version = summary["format_version"]
        known = version in range(1, FORMAT_VERSION + 1)
        require(known, f"its format_version is {version}, and this rtepetsc reads up to {FORMAT_VERSION}")
        require(isinstance(summary["vtk"], str), '"vtk" is not a file name')
        grid = summary["grid"]
        return summary, Grid(Domain(len(grid["cells"]), grid["half_width"], tuple(grid["y"])), tuple(grid["cells"]))
    except (OSError, ValueError, KeyError, TypeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{path} is not the summary of a result: {cause}") from error


def json_text(value: Any) -> str:
    """Strict JSON: NumPy's types become plain ones, and NaN and infinities become null."""
    return json.dumps(_plain(value), indent=2, allow_nan=False) + "\n"


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)


def _new_stage(folder: Path, overwrite: bool, exports: list[str]) -> Path:
    claim_for_result(folder, overwrite, exports)
    stage = folder / f"pieces-{max(folders.piece_folders(folder), default=0) + 1}"
    stage.mkdir()
    return stage


def _stage_indexes(
    result: Spread, stage: Path, pieces: vtk_files.Pieces, exports: list[str], levels: dict[str, list[Isosurface]]
) -> None:
    grid, names = result.grid, list(result.fields)
    halves = grid.domain.half_widths
    oblong = len(set(halves)) > 1
    needs = {1: True, 2: oblong or grid.domain.y[0] <= 0, 3: "surfaces" in exports, 4: "geometry" in result.summary}
    needs[5] = "response" in result.summary or "padding" in result.summary
    own = {
        "format_version": max(version for version, needed in needs.items() if needed),
        "vtk": VTK,
        "fields": names,
        "grid": {"cells": grid.cells, "half_width": halves if oblong else halves[0], "y": grid.domain.y},
        "exports": [EXPORTS[kind] for kind in exports],
        "signed_pictures": True,
        "isosurfaces": levels,
    }
    summary = own | {"ranks": result.comm.size, "versions": versions()} | result.summary | own
    texts = {
        "pieces.pvti": vtk_files.index_text(grid, names, pieces),
        "interim.json": json_text(summary | {"vtk": f"{stage.name}/pieces.pvti"}),
        VTK: vtk_files.index_text(grid, names, pieces, f"{stage.name}/"),
        SUMMARY: json_text(summary),
        SCRIPT: files(__package__).joinpath(SCRIPT).read_text(encoding="utf-8"),
    }
    for name, text in texts.items():
        folders.write_text(stage / name, text)


def _publish(stage: Path) -> None:
    """Moves the staged result into place, and removes the earlier one and what killed saves left.

    The interim summary names the stage's own index, so summary and fields agree at every step.
    """
    folder = stage.parent
    pictures = earlier_pictures(folder)
    pieces = earlier_pieces(folder)
    pieces.pop(stage, None)  # an index whose pieces were lost may name the folder that is now the stage
    for home, names in pieces.items():
        with suppress(OSError):  # their index is about to go, and a kill must not leave them without proof
            mark_files(home, names)
    sync(folder)
    for name in earlier_exports(folder):
        (folder / name).unlink(missing_ok=True)
    (stage / "interim.json").replace(folder / SUMMARY)
    for name in pictures:
        (folder / name).unlink(missing_ok=True)
    for name in (VTK, *(name for name in EXPORTS.values() if (stage / name).exists()), SUMMARY, SCRIPT):
        (stage / name).replace(folder / name)
    sync(folder)
    remove_files(stage, [MARKER])
    for home in set(folders.piece_folders(folder).values()) - {stage}:
        clear_folder(home, pieces.get(home, ()))
