"""What is said of the shapes that were found, and the warnings that their report calls for."""

from typing import Any

from ..runtime.progress import Progress

DIFFERENT = 0.3
"""A rival whose image differs by more than this part is another shape."""
WORSE, WORSE_IF_DIFFERENT = 1.5, 1.05
"""Shapes should leave no more than so many times the held-out misfit of the cell image, which may be DIFFERENT."""
SOFTEST = 2.0
"""Nor should their edges be more than so many times as wide as they are drawn at unit slope."""
OFF_LEVEL = 0.1
"""A known level is in doubt if the readings pull it by more than this part."""


def misgivings(report: dict[str, Any]) -> list[str]:
    """The signs that the object is not sharp bodies of so few materials."""
    misfits = f"the held-out misfit is {report['misfit']:.1e}, against {report['cell_misfit']:.1e} for the cell image"
    allowed = WORSE_IF_DIFFERENT if report["cell_difference"] > DIFFERENT else WORSE
    worse, grey = report["misfit"] > allowed * report["cell_misfit"], report["softness"] > SOFTEST
    return [misfits] * worse + ["the fit leaves wide grey edges"] * grey


def announce(report: dict[str, Any], progress: Progress) -> None:
    signs = ", and ".join(misgivings(report))
    if not report["kept"]:
        return progress.say(f"shapes discarded: {signs}")
    for number, material in enumerate(report["materials"], 1):
        progress.say(f"material {number}: {_described(material)}")
        if abs(material["best_fit"] / material["value"] - 1) > OFF_LEVEL:
            progress.warn(
                f"the readings pull the level {material['value']:.4g} to {material['best_fit']:.4g}; check "
                "solver.levels, or give solver.materials alone"
            )
    if report["disagreement"] > DIFFERENT:
        progress.warn(
            f"the shape is in doubt: another that fits about as well differs from it by {report['disagreement']:.0%}. "
            "The field disagreement shows where. A second view would tell them apart best"
        )
    if signs:
        progress.warn(
            f"the object may not be sharp bodies of so few materials: {signs}. Compare the field "
            "mu_a_cells, and try more solver.materials or solver.shape_spans"
        )


def _described(material: dict[str, Any]) -> str:
    bodies, spread = material["bodies"], f" +- {material['spread']:.2g}" * bool(material["spread"])
    if not bodies:
        return "none was found"
    count, volume = "1 body" if len(bodies) == 1 else f"{len(bodies)} bodies", sum(body["volume"] for body in bodies)
    if material["best_fit"] != material["value"]:
        spread = f" as given ({material['best_fit']:.4g} fits best)"
    return f"mu_a = {material['value']:.4g}{spread}, in {count} with a volume of {volume:.4g}"
