"""The diagnosis of a result that was saved earlier."""

from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np

from .briefing import announced_views, data_report
from .diagnosis.examination import examine
from .diagnosis.set_up import SetUp
from .diagnosis.verdict import UNEXPLAINED
from .distribution.regridding import as_field, as_image
from .distribution.scatter import free_unused
from .distribution.slabs import field_box
from .errors import require
from .experiment.case import Case
from .experiment.geometry import Array, Box
from .fitting.replay import as_fitted
from .intake import Measured, listed
from .result import Result
from .runtime.parallel import private
from .runtime.progress import Progress
from .runtime.startup import one_thread
from .views.triangulation import COLUMNS

FINDINGS = "misfit", "scattered_to_direct", "warnings"
"""The entries of the summary that a diagnosis makes anew."""


def diagnose(case: Case, data: Measured, result: Result) -> Result:
    """The result with its misfit to the data, its warnings and its resolution field. Collective over `result.comm`.

    The image is left as it is. What its summary says was fitted, such as a factor on mu_s, is applied to the case.
    """
    progress = Progress(private(result.comm))
    with one_thread():
        box = field_box(result.grid, progress.comm)
        _check(case, result)
        fields = {name: _within(result, name, box) for name in result.fields}
        case, fitted = _with_axis(replace(case, cells=result.grid.cells, absorption=None), result.summary)
        sets = listed(case, data, progress.comm)
        views = announced_views(case, sets, progress)
        for warning in result.summary.get("warnings", ()):
            if not warning.startswith(UNEXPLAINED):
                progress.warn(warning)
        seen = as_fitted(views, fitted, progress)
        field, frame = examine(SetUp(case, sets, fitted), seen, as_image(fields["mu_a"]), progress)
    free_unused(progress.comm)
    summary = {name: value for name, value in deepcopy(result.summary).items() if name not in FINDINGS}
    summary |= {name: progress.record[name] for name in FINDINGS if name in progress.record}
    summary |= {"data": data_report(views), "diagnosed": True}
    return Result(result.grid, box, fields | {"resolution": as_field(field)}, summary, result.comm, frame)


def _check(case: Case, result: Result) -> None:
    names = ", ".join(result.fields) or "no fields"
    require("mu_a" in result.fields, f"the result has no image, mu_a, to diagnose; it has {names}")
    finite = bool(np.isfinite(result.fields["mu_a"]).all())
    require(all(result.comm.allgather(finite)), "the result's mu_a holds NaN or infinity")
    own, given = result.grid.domain, case.domain
    require(
        own.dim == given.dim and np.allclose(own.spans, given.spans, rtol=0, atol=1e-6 * own.sides.min()),
        f"the result's prism spans {own.spans}, but the case's {given.spans}; give the case that it was made with",
    )


def _within(result: Result, name: str, box: Box) -> Array:
    """A field in this rank's box, however the result is cut."""
    comm = result.comm
    if all(comm.allgather(box == result.box)):
        return result.fields[name]
    parts = [result.gather(name, each, root=rank) for rank, each in enumerate(comm.allgather(box))]
    own = parts[comm.rank]
    assert own is not None
    return own


def _with_axis(case: Case, summary: dict[str, Any]) -> tuple[Case, dict[str, Any]]:
    """An orbit takes the axis that was found. That holds the panel's shift, which then leaves the summary."""
    geometry = summary.get("geometry", {})
    if "axis" not in geometry or not case.instrument.orbit:
        return case, summary
    rest = {name: value for name, value in geometry.items() if name != COLUMNS}
    return replace(case, instrument=replace(case.instrument, axis=geometry["axis"])), summary | {"geometry": rest}
