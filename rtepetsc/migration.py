"""Brings the state of a checkpoint of an earlier format up to date."""

from collections.abc import Sequence

from .convexification.stage import STAGE
from .distribution.regridding import to_cells
from .distribution.slabs import image_slabs
from .experiment.case import Case
from .experiment.fan import Fan
from .runtime.parallel import share
from .runtime.progress import Progress
from .views.view import LineView, View


def migrate(version: int | None, case: Case, views: Sequence[View], progress: Progress) -> None:
    """`version` is the checkpoint's, or None if there was none. Collective."""
    if version == 1:
        _from_format_1(case, progress)
    if version is not None and version <= 5:
        _from_separate_views(sum(isinstance(view, LineView) for view in views), progress)


def _from_separate_views(views: int, progress: Progress) -> None:
    """Up to format 5, each view was minimised by itself, on one grid whose planes had all its rows.

    One view goes on where it was, and a finished stage keeps its image. An unfinished stage of several views holds no
    iterate of their joint functional, so it begins anew.
    """
    record = progress.record
    if len(record.get(STAGE, {}).get("views", ())) == views:
        return
    if views == 1 and STAGE in record["history"]:
        record["sequence"] = {"coarser": [], "finished": [], "plane_rows": "full"}
        record.setdefault("settings", {})["plane_rows"] = "full"
        record.setdefault("choices", {})["plane_rows"] = "as in the checkpoint"
    elif record["stage"] == STAGE:
        progress.say(
            "the checkpoint's views were minimised one by one, so the first stage begins anew with all of them"
        )
        record.pop(STAGE, None)
        record["history"] = {}


def _from_format_1(case: Case, progress: Progress) -> None:
    """There the images lie on the planes of the fan, and the first stage is always at full size.

    A first stage goes on where it was. After it, its image is kept, and the fit starts from that.
    """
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
