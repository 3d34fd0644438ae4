"""The main job: measurements in, attenuation out.

files -> views -> convexification -> fit -> result
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from .convexification.settings import slices_only, start_grid
from .convexification.stage import convexify
from .errors import require
from .estimation import require_room
from .experiment.case import Case
from .experiment.fields import cell_means
from .experiment.geometry import Array, Box, Grid
from .experiment.settings import Reasons
from .fitting.evidence import Evidence
from .fitting.frames import comparison
from .fitting.resolution import PLANNED, resolution
from .fitting.rounds import Fit
from .fitting.settings import plan_for, second_stage
from .fitting.support import doubts
from .fitting.verdict import judge
from .io.checkpoint import Checkpoint, identity
from .io.results import SERIES
from .migration import from_format_1
from .result import Result
from .runtime.progress import Interrupted, Progress
from .runtime.startup import one_thread
from .scoring import scored
from .simulation import simulate
from .transport.exchange import as_field, field_box, regridded
from .transport.model import image_slabs
from .transport.physical import limits
from .views.gathering import Measured, listed, views_of
from .views.radiance import radiances
from .views.view import View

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
) -> Result:
    """Recovers mu_a and a from a table, a scan or a list of them. The case's absorption and noise are never looked at.

    With a `checkpoint` folder, the solve goes on from what is there and saves as it goes. SIGTERM, or the passing
    of `wall_time` seconds, then ends it early: the result has no fields, and summary["interrupted"] is true.
    `series` maps "iterates" or "radiance" to a function that is given each frame.
    """
    with _solving(comm, checkpoint, wall_time, series) as progress:
        return _reconstruct(case, data, progress, checkpoint, series or {})


def run(
    case: Case,
    *,
    comm: MPI.Comm | None = None,
    checkpoint: Folder | None = None,
    wall_time: float | None = None,
    series: Mapping[str, Frame] | None = None,
) -> Result:
    """Simulates the case on a finer grid, reconstructs, and adds the truth, the errors and the contrast."""
    with _solving(comm, checkpoint, wall_time, series) as progress:
        require_room(case, None, progress.comm)
        with progress.clock("simulation"):
            data = simulate(case, comm=progress.comm)
        result = _reconstruct(case, data, progress, checkpoint, series or {})
    return result if result.summary["interrupted"] else scored(result, case)


def plan(case: Case, *, comm: MPI.Comm | None = None) -> Result:
    """The resolution field of the case's rig, noise and views, for the medium without absorber."""
    with _solving(comm, None, None, None) as progress:
        case, comm = replace(case, absorption=None), progress.comm
        require_room(case, None, comm)
        views = _views(case, simulate(case, comm=comm), progress)
        field = resolution(views, np.zeros(image_slabs(case.grid, comm).local), case.grid, [PLANNED] * len(views))
    summary = {"converged": True, "reason": "a plan", "interrupted": False, "data": _data_report(views)}
    summary["warnings"] = progress.record["warnings"]
    return Result(case.grid, field_box(case.grid, comm), {"resolution": as_field(field)}, summary, comm)


@contextmanager
def _solving(
    comm: MPI.Comm | None, checkpoint: Folder | None, wall_time: float | None, series: Mapping[str, Frame] | None
) -> Iterator[Progress]:
    require(set(series or ()) <= set(SERIES), f"series can be {' and '.join(SERIES)}, not {list(series or ())}")
    progress = Progress(MPI.COMM_WORLD if comm is None else comm, wall_time)
    with one_thread(), progress.watching(checkpoint is not None):
        yield progress


def _reconstruct(
    case: Case, data: Measured, progress: Progress, folder: Folder | None, series: Mapping[str, Frame]
) -> Result:
    case, comm = replace(case, absorption=None), progress.comm
    box, reasons = field_box(case.grid, comm), Reasons(case.solver)
    with progress.clock("set-up"):
        require_room(case, data, comm)
        views = _views(case, data, progress)
    if folder is not None:
        checkpoint = Checkpoint(Path(folder), identity(case, [view.fingerprint() for view in views]), comm)
        progress.resume_from(checkpoint)
        if checkpoint.version == 1:
            from_format_1(case, progress)
        reasons.recall(progress.record.get("settings", {}), progress.record.get("choices", {}))
    if show := series.get("iterates"):
        progress.show = lambda n, image, grid: show(n, case.grid, box, {"mu_a": as_field(_on(case, image, grid, comm))})
    try:
        images, frame = _solve(case, data, views, reasons, progress)
        if "radiance" in series:
            _radiance_frames(views[0], images["mu_a"], series["radiance"], progress)
        fields, interrupted = _fields(case, images, box, progress), ""
    except Interrupted as stop:
        fields, frame, interrupted = {}, None, str(stop)
    return Result(case.grid, box, fields, _summary(views, reasons, progress, interrupted), comm, frame)


def _views(case: Case, data: Measured, progress: Progress) -> list[View]:
    views = views_of(case, data, progress.comm)
    for view in views:
        report, (white, gain, _) = view.report, view.noise
        progress.say(
            f"{view.name if len(views) > 1 else 'data'}: {report['detectors']} detectors, {report['sources']} sources; "
            f"noise in ln u: {white:.1e} a reading, {gain:.1e} in gain"
        )
        for flaw in report["flaws"]:
            progress.say(f"  {flaw['text']}")
    for warning in (*limits(case.scattering, case.domain), *doubts(views)):
        progress.warn(warning)
    return views


def _solve(
    case: Case, data: Measured, views: Sequence[View], reasons: Reasons, progress: Progress
) -> tuple[dict[str, Array], dict[str, Any] | None]:
    """The result's images, and a frame to compare with its prediction."""
    comm, mode = progress.comm, second_stage(case, slices_only(case), reasons)
    swept = any(view.swept for view in views)
    cells = progress.record.setdefault("start_cells", list(start_grid(case, mode != "never", swept, reasons).cells))
    grid = Grid(case.domain, tuple(cells))
    slabs = image_slabs(grid, comm)
    start = np.zeros(slabs.local) if mode == "alone" else convexify(views, grid, reasons, progress)
    images, look = {"mu_a": _on(case, start, grid, comm)}, None
    if mode != "never":
        fit = Fit(views, plan_for(case, views, reasons), progress, {"start": dict(enumerate(start, slabs.part.start))})
        with progress.clock("second stage"):
            look = fit.better(images["mu_a"], forced=mode != "auto")
        images |= {} if mode == "alone" else {"mu_a_convexification": images["mu_a"]}
        images["mu_a"] = _on(case, look.image, look.evidence.grid, comm) if fit.report["kept"] else images["mu_a"]
    if not case.solver.diagnostics or slices_only(case):
        return images, None
    with progress.clock("diagnostics"):
        look = look or Evidence(views, case.grid).look(images["mu_a"].astype(np.float32))
        judge(look, listed(case, data), mode != "never", progress)
        errors, evidence = [each.model for each in look.errors], look.evidence
        images["resolution"] = resolution(views, look.image, evidence.grid, errors, evidence.factor)
        return images, comparison(look)


def _on(case: Case, image: Array, grid: Grid, comm: MPI.Comm) -> Array:
    return regridded(image, grid, case.grid, comm, smooth=True)


def _factor(progress: Progress) -> float:
    report = progress.record.get("second_stage", {})
    return report.get("scattering_factor", 1.0) if report.get("kept") else 1.0


def _radiance_frames(view: View, image: Array, show: Frame, progress: Progress) -> None:
    """A frame's time is its source's position, alpha."""
    case = view.case
    if slices_only(case) or not view.swept:
        progress.warn('the radiance series needs the paper\'s model of scattering and, in 3-D, solver.scheme = "box"')
        return
    for alpha, radiance in radiances(view, image, _factor(progress)):
        show(alpha, case.grid, field_box(case.grid, progress.comm), {"radiance": as_field(radiance)})


def _fields(case: Case, images: dict[str, Array], box: Box, progress: Progress) -> dict[str, Array]:
    fields = {name: as_field(image) for name, image in images.items()}
    fields["mu_a"] = fields["mu_a"].clip(*case.solver.bounds)
    if case.solver.clear is not None:
        fields["mu_a"] *= cell_means(case.solver.clear, case.grid, box, 1) == 0
    mu_s = _factor(progress) * cell_means(case.scattering.mu_s, case.grid, box)
    return {"mu_a": fields["mu_a"], "a": fields["mu_a"] + mu_s} | fields


def _data_report(views: Sequence[View]) -> dict[str, Any]:
    """That of the first view and, if there are several, a list of all."""
    each = [{"name": view.name} | view.report for view in views]
    return views[0].report | ({"views": each} if len(views) > 1 else {})


def _summary(views: Sequence[View], reasons: Reasons, progress: Progress, interrupted: str) -> dict[str, Any]:
    record = {name: value for name, value in progress.record.items() if name not in ("stage", "frames")}
    second, given = record.get("second_stage", {}), views[0].case.solver
    first = record.get("convexification", {"converged": True, "reason": second.get("stop")})
    reasons.pick("white_noise", given.white_noise, views[0].noise.white, "estimated from the readings")
    reasons.pick("gain_noise", given.gain_noise, views[0].noise.gain, "estimated from differences between detectors")
    return record | {
        "converged": first["converged"] and not interrupted and not second.get("failed"),
        "reason": interrupted or (second["stop"] if second.get("failed") else first["reason"]),
        "interrupted": bool(interrupted),
        "iterations": first.get("iterations", 0),
        "data": _data_report(views),
        "timings": progress.comm.bcast(progress.clock.report()),
        "settings": dict(sorted(reasons.values.items())),
        "choices": reasons.reasons,
    }
