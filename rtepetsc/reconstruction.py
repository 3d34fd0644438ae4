"""The main job: boundary data in, attenuation out."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from .convexification.choices import Choices
from .convexification.stage import convexify
from .estimation import require_room
from .experiment.case import Case
from .experiment.fan import Images
from .experiment.fields import cell_means
from .experiment.geometry import Array
from .fitting import trust
from .fitting.stage import Fit, planes_of
from .io.checkpoint import Checkpoint, identity
from .measurement.data import Data
from .measurement.readings import Readings
from .result import Result
from .runtime.parallel import agreed, say
from .runtime.progress import Frame, Interrupted, Progress
from .scoring import scored
from .simulation import simulate
from .transport.exchange import deal, dealt_planes, slab, to_cells
from .transport.radiance_series import radiance_frames

Folder = str | PathLike[str]


def reconstruct(
    case: Case,
    data: Data,
    *,
    comm: MPI.Comm | None = None,
    checkpoint: Folder | None = None,
    wall_time: float | None = None,
    series: Mapping[str, Frame] | None = None,
) -> Result:
    """Recovers mu_a and a from the data. The case's absorption and noise are never looked at.

    With a `checkpoint` folder, the solve goes on from what is there and saves as it goes. SIGTERM, or the passing
    of `wall_time` seconds, then ends it early: the result has no fields, and summary["interrupted"] is true.
    `series` maps "iterates" or "radiance" to a function that is given each frame.
    """
    progress = Progress(MPI.COMM_WORLD if comm is None else comm, wall_time, series or {})
    with progress.watching(checkpoint is not None):
        return _reconstruct(case, data, progress, checkpoint)


def run(
    case: Case,
    *,
    comm: MPI.Comm | None = None,
    checkpoint: Folder | None = None,
    wall_time: float | None = None,
    series: Mapping[str, Frame] | None = None,
) -> Result:
    """Simulates the case on a finer grid, reconstructs, and adds the truth, the errors and the contrast."""
    progress = Progress(MPI.COMM_WORLD if comm is None else comm, wall_time, series or {})
    with progress.watching(checkpoint is not None):
        with agreed(progress.comm):
            choices = Choices(case)
        require_room(choices, case.sources.count, progress.comm)
        with progress.clock("simulation"):
            data = simulate(case, comm=progress.comm)
        result = _reconstruct(case, data, progress, checkpoint)
    return result if result.summary["interrupted"] else scored(result, case)


def _reconstruct(case: Case, data: Data, progress: Progress, folder: Folder | None) -> Result:
    case, comm = replace(case, absorption=None), progress.comm
    with progress.clock("set-up"):
        with agreed(comm):
            choices, readings = Choices(case), Readings(case, data)
            choices.weigh(readings)
        require_room(choices, len(readings.sources), comm)
    if folder is not None:
        progress.resume_from(Checkpoint(Path(folder), identity(case, readings), comm))
    _introduce(choices, readings, progress)
    try:
        fields, interrupted = _solve(choices, readings, progress), ""
    except Interrupted as stop:
        fields, interrupted = {}, str(stop)
    return Result(case.grid, slab(case.grid, comm), fields, _summary(choices, readings, progress, interrupted), comm)


def _introduce(choices: Choices, readings: Readings, progress: Progress) -> None:
    report = readings.report
    gaps = ("dead_detectors", "dead_sources", "missing_readings", "non_positive_readings")
    left_out = "".join(f", {report[name]} {name.replace('_', ' ')}" for name in gaps if report[name])
    say(progress.comm, f"data: {report['detectors']} detectors, {report['sources']} sources{left_out}")
    say(progress.comm, f"noise in ln u: {choices['white_noise']:.1e} a reading, {choices['gain_noise']:.1e} in gain")
    say(progress.comm, f"N = {choices['modes']} ({choices.reasons['modes']})")


def _solve(choices: Choices, readings: Readings, progress: Progress) -> dict[str, Array]:
    comm, fan, record, mode = progress.comm, choices.fan, progress.record, choices["second_stage"]
    own = dealt_planes(fan, comm)
    if record["stage"] == "second stage":
        start, images = progress.load("start", own), progress.load("image", own)
        choices.values, choices.reasons = record["settings"] | choices.case.solver.given(), record["choices"]
    elif mode == "alone":
        start = images = {p: np.zeros((fan.rows[p], fan.cells[0])) for p in own}
    else:
        found = deal(convexify(choices, readings, progress), comm)
        start = images = {p: image.clip(*choices.bounds) for p, image in found.items()}
    record["settings"], record["choices"] = choices.report(), choices.reasons
    planes = planes_of(choices, readings, comm) if mode != "never" or choices["diagnostics"] else {}
    extra: dict[str, Images] = {}
    if mode != "never":
        with progress.clock("second stage"):
            images = Fit(choices, planes, progress).run(start, images)
        extra = {} if mode == "alone" else {"mu_a_convexification": start}
    if choices["diagnostics"]:
        with progress.clock("diagnostics"):
            extra["resolution"] = trust.assess(choices, planes, images, progress)
    if "radiance" in progress.series:
        radiance_frames(choices, readings.sources, images, progress)
    return _fields(choices, {"mu_a": images} | extra, comm)


def _fields(choices: Choices, images: dict[str, Images], comm: MPI.Comm) -> dict[str, Array]:
    grid = choices.case.grid
    box = slab(grid, comm)
    fields = {name: to_cells(choices.fan, planes, comm) for name, planes in images.items()}
    fields["mu_a"] = fields["mu_a"].clip(*choices.bounds) * (cell_means(choices["clear"] or 0.0, grid, box, 1) == 0)
    return {"mu_a": fields["mu_a"], "a": fields["mu_a"] + cell_means(choices.case.scattering.mu_s, grid, box)} | fields


def _summary(choices: Choices, readings: Readings, progress: Progress, interrupted: str) -> dict[str, Any]:
    record = {name: value for name, value in progress.record.items() if name not in ("stage", "frames")}
    first = record.get("convexification", {"converged": True, "reason": "the rounds of the second stage are done"})
    return {
        "converged": first["converged"] and not interrupted,
        "reason": interrupted or first["reason"],
        "interrupted": bool(interrupted),
        "iterations": first.get("iterations", 0),
        "data": readings.report,
        "timings": progress.comm.bcast(progress.clock.report()),
    } | record
