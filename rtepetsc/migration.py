"""Checkpoints of format 1, whose images lie on the planes of the fan, and whose first stage is always at full size."""

from .convexification.stage import STAGE
from .distribution.regridding import to_cells
from .distribution.slabs import image_slabs
from .experiment.case import Case
from .experiment.fan import Fan
from .runtime.parallel import share
from .runtime.progress import Progress


def from_format_1(case: Case, progress: Progress) -> None:
    """A first stage goes on where it was. After it, its image is kept, and the fit starts from that. Collective."""
    record, comm = progress.record, progress.comm
    record["start_cells"] = list(case.cells)
    record.setdefault("settings", {})["start_cells"] = "full"
    record.setdefault("choices", {})["start_cells"] = "as in the checkpoint"
    if record["stage"] == STAGE:
        return
    fan = Fan.through(case.grid)
    planes = progress.load("start", range(len(fan.tilts))[share(len(fan.tilts), comm)])
    start = dict(enumerate(to_cells(fan, planes, comm), image_slabs(case.grid, comm).part.start))
    del record["second_stage"], record["history"]["held-out misfit"]
    if STAGE in record:
        record[STAGE]["views"] = [dict(record[STAGE])]
    progress.carry(STAGE, {"start": start})
