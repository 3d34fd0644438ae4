"""What the user is told of the data, in the log and in the summary."""

from collections.abc import Sequence
from typing import Any

from .diagnosis.rig_warnings import geometry_warnings
from .experiment.case import Case
from .intake import Measured, listed, views_of
from .measurement.findings import merged
from .runtime.progress import Progress
from .views.placing import Placed
from .views.view import View


def announced_views(case: Case, data: Measured, progress: Progress) -> list[View]:
    """The views, after their notes, flaws and warnings have been said and recorded. Collective."""
    sets = listed(case, data, progress.comm)
    scans = [each for each in sets if isinstance(each, Placed)]
    for note in (note for scan in scans for note in scan.notes):
        progress.say(note)
        progress.record.setdefault("notes", []).append(note)
    for warning in (warning for scan in scans for warning in scan.warnings):
        progress.warn(warning)
    views = views_of(case, sets, progress.comm)
    for view in views:
        report, (white, gain, _) = view.report, view.noise
        progress.say(
            f"{view.name if len(views) > 1 else 'data'}: {report['detectors']} detectors, {report['sources']} sources; "
            f"noise in ln u: {white:.1e} a reading, {gain:.1e} in gain"
        )
        for flaw in report["flaws"]:
            progress.say(f"  {flaw['text']}")
    for warning in geometry_warnings(views):
        progress.warn(warning)
    return views


def data_report(views: Sequence[View]) -> dict[str, Any]:
    """That of the first view. If there are several, it has the flaws of all, and a list of their own reports."""
    if len(views) == 1:
        return views[0].report
    each = [{"name": view.name} | view.report for view in views]
    return views[0].report | {"flaws": merged([view.report["flaws"] for view in views]), "views": each}
