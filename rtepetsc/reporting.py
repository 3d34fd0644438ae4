"""The fields and the summary of a result, from the images and the record of the stages that made them."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any

from .briefing import data_report
from .distribution.regridding import as_field
from .experiment.case import Case
from .experiment.fields import cell_means
from .experiment.geometry import Array, Box
from .experiment.settings import Reasons
from .runtime.progress import Progress
from .views.view import View

CHECKPOINT_ONLY = "stage", "frames", "trials", "search", "sequence"
"""The entries of the progress record that the summary leaves out."""


def result_fields(case: Case, images: dict[str, Array], box: Box, factor: float = 1.0) -> dict[str, Array]:
    """The images as fields, with mu_a within what the case declares, and the attenuation for mu_s times a factor."""
    fields = {name: as_field(image) for name, image in images.items()}
    fields["mu_a"] = fields["mu_a"].clip(*case.solver.bounds)
    if case.solver.clear is not None:
        fields["mu_a"] *= cell_means(case.solver.clear, case.grid, box, 1) == 0
    mu_s = factor * cell_means(case.scattering.mu_s, case.grid, box)
    return {"mu_a": fields["mu_a"], "a": fields["mu_a"] + mu_s} | fields


def result_summary(views: Sequence[View], reasons: Reasons, progress: Progress, interrupted: str) -> dict[str, Any]:
    """`interrupted` says why the solve stopped early, if it did. Collective."""
    record = {name: value for name, value in progress.record.items() if name not in CHECKPOINT_ONLY}
    second, given = record.get("second_stage", {}), views[0].case.solver
    first = record.get("convexification", {"converged": True, "reason": second.get("stop")})
    delivered = next((stage for stage in (record.get("shapes", {}), second) if stage.get("kept")), first)
    reasons.pick("white_noise", given.white_noise, views[0].noise.white, "estimated from the readings")
    reasons.pick("gain_noise", given.gain_noise, views[0].noise.gain, "estimated from differences between detectors")
    return deepcopy(record) | {
        "converged": first["converged"] and not interrupted and not second.get("failed"),
        "settled": delivered.get("settled", delivered.get("converged", False)) and not interrupted,
        "reason": interrupted or (second["stop"] if second.get("failed") else first["reason"]),
        "interrupted": bool(interrupted),
        "iterations": first.get("iterations", 0),
        "data": data_report(views),
        "timings": progress.comm.bcast(progress.clock.report()),
        "settings": dict(sorted(reasons.values.items())),
        "choices": reasons.reasons,
    }
