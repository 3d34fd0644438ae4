"""The main job: measurements in, attenuation out.

files -> views -> [padding] -> [convexification] -> fit of cells -> [fit of shapes] -> result -> diagnosis
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from .briefing import announced_views, data_report
from .carleman import first_stage
from .convexification.settings import slices_only, start_grid
from .diagnosis.examination import examine
from .diagnosis.resolution import PLANNED, resolution
from .diagnosis.set_up import SetUp
from .distribution.regridding import as_field, as_image, regridded
from .distribution.scatter import free_unused
from .distribution.slabs import field_box, image_slabs
from .errors import require
from .estimation import require_room
from .experiment.case import Case
from .experiment.geometry import Array, Box, Grid
from .experiment.settings import Reasons, Settings
from .fitting.calibration import followed, moved_views, report_geometry, wanted_moves
from .fitting.data_terms import DataTerms, Evaluation
from .fitting.hardening import report_response, wanted_bends
from .fitting.padding import Padding, can_pad, find_padding, padded_views, report_padding
from .fitting.rounds import Fit
from .fitting.settings import defaults_of, lateral_axes, plan_for, second_stage
from .intake import Measured, listed, views_of
from .io.checkpoint import Checkpoint, OtherProblem, identity, stored_version
from .io.results import SERIES
from .materials.fit import fit_shapes
from .materials.settings import Search, search_for
from .migration import migrate
from .reporting import result_fields, result_summary
from .result import Result
from .runtime.parallel import agreed, private
from .runtime.progress import Interrupted, Layers, Progress
from .runtime.startup import one_thread
from .runtime.timing import LOGGED
from .scoring import score
from .simulation import simulated
from .views.view import LineView, View

Folder = str | PathLike[str]
Frame = Callable[[float, Grid, Box, dict[str, Array]], None]
"""Receives (time, grid, this rank's box, its fields), on every rank."""


def reconstruct(
    case: Case,
    data: Measured,
    *,
    comm: MPI.Comm | None = None,
    checkpoint: Folder | None = None,
    wall_time: float | None = None,
    series: Mapping[str, Frame] | None = None,
    save: Callable[[Result], None] | None = None,
) -> Result:
    """Recovers mu_a and a from a table, a scan or a list of them. The case's absorption and noise are never looked at.

    With a `checkpoint` folder, the solve goes on from what is there and saves as it goes. SIGTERM, or the passing
    of `wall_time` seconds, then ends it early: summary["interrupted"] is true, and the result has no fields unless
    only its diagnosis was left. `save` is given the result before that diagnosis starts.
    `series` maps "iterates" or "radiance" to a function that is given each frame.
    """
    with _solving(comm, checkpoint, wall_time, series) as progress:
        return _reconstruct(case, data, comm, progress, checkpoint, series or {}, save)


def run(
    case: Case,
    *,
    comm: MPI.Comm | None = None,
    checkpoint: Folder | None = None,
    wall_time: float | None = None,
    series: Mapping[str, Frame] | None = None,
    save: Callable[[Result], None] | None = None,
) -> Result:
    """Simulates the case on a finer grid, reconstructs, and adds the truth, the errors and the contrast."""
    with _solving(comm, checkpoint, wall_time, series) as progress:
        require_room(case, None, progress.comm)

        def from_data_for(solver: Settings) -> Result:
            with progress.clock("simulation"):
                data = simulated(replace(case, solver=solver), progress.comm)
            return _reconstruct(case, data, comm, progress, checkpoint, series or {}, save)

        try:
            result = from_data_for(case.solver)
        except OtherProblem:
            if case.solver.materials is not None or not case.materials:
                raise
            result = from_data_for(Settings())  # up to format 2, known levels got the data of a fit of cells
    return result if result.summary["interrupted"] else score(result, case)


def plan(case: Case, *, comm: MPI.Comm | None = None) -> Result:
    """The resolution field of the case's rig, noise and views, for the medium without absorber."""
    with _solving(comm, None, None, None) as progress:
        case, grid = replace(case, absorption=None), case.grid
        require_room(case, None, progress.comm)
        views = announced_views(case, simulated(case, progress.comm), progress)
        empty = np.zeros(image_slabs(grid, progress.comm).local)
        field = resolution(views, empty, grid, [PLANNED] * len(views), 1.0, progress.stop_if_due)
    summary = {"converged": True, "reason": "a plan", "interrupted": False, "data": data_report(views)}
    summary["warnings"] = progress.record["warnings"]
    return Result(
        grid, field_box(grid, progress.comm), {"resolution": as_field(field)}, summary, comm or MPI.COMM_WORLD
    )


@contextmanager
def _solving(
    comm: MPI.Comm | None, checkpoint: Folder | None, wall_time: float | None, series: Mapping[str, Frame] | None
) -> Iterator[Progress]:
    require(set(series or ()) <= set(SERIES), f"series can be {' and '.join(SERIES)}, not {list(series or ())}")
    progress = Progress(private(comm), wall_time)
    with one_thread(), progress.watching(checkpoint is not None):
        yield progress
    free_unused(progress.comm)


def _reconstruct(
    case: Case,
    data: Measured,
    callers: MPI.Comm | None,
    progress: Progress,
    folder: Folder | None,
    series: Mapping[str, Frame],
    save: Callable[[Result], None] | None,
) -> Result:
    case, comm = replace(case, absorption=None), progress.comm
    box, reasons = field_box(case.grid, comm), Reasons(case.solver)
    fields: dict[str, Array] = {}

    def result(interrupted: str = "", frame: dict[str, Any] | None = None) -> Result:
        summary = result_summary(views, reasons, progress, interrupted) | {"diagnosed": "resolution" in fields}
        return Result(case.grid, box, dict(fields), summary, callers or MPI.COMM_WORLD, frame)

    with progress.clock("set-up"):
        require_room(case, data, comm)
        older = folder is not None and stored_version(Path(folder), comm) in (1, 2, 3)
        data = listed(case, data, comm, arranging=not older)  # those formats hold the shots as they were given
        views = announced_views(case, data, progress)
    if folder is not None:
        checkpoint = Checkpoint(Path(folder), identity(case, [view.fingerprint() for view in views]), comm)
        progress.resume_from(checkpoint)
        migrate(checkpoint.version, case, views, progress)
        reasons.recall(progress.record.get("settings", {}), progress.record.get("choices", {}))
    if show := series.get("iterates"):
        progress.show = lambda n, image, grid: show(n, case.grid, box, {"mu_a": as_field(_on(case, image, grid, comm))})
    try:
        images, final = _solve(case, data, views, reasons, progress)
        if "radiance" in series:
            _radiance_frames(views[0], images["mu_a"], series["radiance"], progress)
        fields |= result_fields(case, images, box, _factor(progress))
        if not case.solver.diagnostics or slices_only(case):
            return result()
        if save:
            save(result())
        with progress.clock("diagnostics"):
            progress.stop_if_due()
            set_up, seen = SetUp(case, listed(case, data), progress.record), final.terms.views if final else views
            del final  # its operators' memory
            field, frame = examine(set_up, seen, as_image(fields["mu_a"]), progress)
            fields["resolution"] = as_field(field)
        return result(frame=frame)
    except Interrupted as stop:
        return result(str(stop))


def _solve(
    case: Case, data: Measured, views: Sequence[View], reasons: Reasons, progress: Progress
) -> tuple[dict[str, Array], Evaluation | None]:
    """The result's images and, if there was a fit, what it makes of the data."""
    comm, startable = progress.comm, any(isinstance(view, LineView) for view in views)
    mode = second_stage(case, slices_only(case), startable, reasons)
    coarse = None if mode == "never" else defaults_of([view.model for view in views]).start_cells
    cells = progress.record.setdefault("start_cells", list(start_grid(case, coarse, reasons).cells))
    grid = Grid(case.domain, tuple(cells))
    slabs = image_slabs(grid, comm)
    with agreed(comm):
        visibilities = wanted_moves(case, views)
        moves = followed(visibilities) + wanted_bends(case, views)
        paddable = mode != "never" and can_pad(case, views)
    with progress.clock("set-up"):
        padding = find_padding(views, moves, progress) if paddable else None
        views = padded_views(views, padding, progress)
    if padding:
        report_padding(views, progress)
    lines = [view for view in views if isinstance(view, LineView)]
    progress.record["start"] = "zero" if mode == "alone" else "convexification"
    why = "as solver.second_stage asks" if lines else "since convexification needs sources on lines or, in 2-D, on arcs"
    progress.say(f"start: mu_a = 0, {why}" if mode == "alone" else "start: convexification")
    with LOGGED["convexification"]:
        start = np.zeros(slabs.local) if mode == "alone" else first_stage(lines, grid, reasons, progress)
    images = {"mu_a": _on(case, start, grid, comm)}
    if mode == "never":
        return images, None
    kept = {"start": dict(enumerate(start, slabs.part.start))}
    if mode != "alone":
        images["mu_a_convexification"] = images["mu_a"]
    plan, cells = plan_for(case, views, mode == "alone", reasons, moves), image_slabs(case.grid, comm)
    if "search" in progress.record:
        images["mu_a"] = progress.restore("cells", np.zeros(cells.local), cells.part.start)
    else:
        with progress.clock("second stage"):
            final = Fit(views, plan, progress, kept).better(images["mu_a"], forced=mode != "auto")
        if progress.record["second_stage"]["kept"]:
            images["mu_a"] = _on(case, final.image, final.terms.grid, comm)
        report_geometry(views, visibilities, _kept(progress), progress)
        report_response(views, _kept(progress), progress)
        if not case.materials or progress.record["second_stage"].get("failed"):
            return images, final
        del final  # the shapes need its operators' memory
    kept["cells"] = dict(enumerate(images["mu_a"], cells.part.start))
    lateral = lateral_axes(case, [view.places for view in views])
    with progress.clock("shapes"):
        search = search_for(case, plan.defaults, plan.ladder[-1], lateral, reasons)
        return _with_shapes(search, data, views, padding, images, progress, kept)


def _with_shapes(
    search: Search,
    data: Measured,
    views: Sequence[View],
    padding: Padding | None,
    images: dict[str, Array],
    progress: Progress,
    kept: dict[str, Layers],
) -> tuple[dict[str, Array], Evaluation]:
    """The images after a fit of shapes, and what the new mu_a makes of the data."""

    factor, moves = _factor(progress), _kept(progress).get("moves", {})
    views = moved_views(views, moves)

    def views_on(team: MPI.Comm) -> Sequence[View]:
        if team == progress.comm:
            return views
        return moved_views(padded_views(views_of(search.case, data, team), padding, progress), moves)

    if shapes := fit_shapes(views_on, search, images, factor, progress, kept):
        images = images | {"mu_a_cells": images["mu_a"]} | shapes.images
        return images, DataTerms(views, shapes.grid, factor).evaluate(shapes.fine)
    return images, DataTerms(views, search.case.grid, factor).evaluate(images["mu_a"])


def _on(case: Case, image: Array, grid: Grid, comm: MPI.Comm) -> Array:
    return regridded(image, grid, case.grid, comm, smooth=True)


def _kept(progress: Progress) -> dict[str, Any]:
    """The report of the fit, unless its image was discarded."""
    report = progress.record.get("second_stage", {})
    return report if report.get("kept") else {}


def _factor(progress: Progress) -> float:
    return _kept(progress).get("scattering_factor", 1.0)


def _radiance_frames(view: View, image: Array, show: Frame, progress: Progress) -> None:
    """A frame's time is its source's position, alpha."""
    case = view.case
    frames = None if slices_only(case) else view.model.radiances(view, image, _factor(progress))
    if frames is None:
        progress.warn('the radiance series needs the paper\'s model of scattering and, in 3-D, solver.scheme = "box"')
        return
    for alpha, radiance in frames:
        show(alpha, case.grid, field_box(case.grid, progress.comm), {"radiance": as_field(radiance)})
