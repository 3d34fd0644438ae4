"""Each example runs, on a coarser grid than its own, and an orbit with fewer shots."""

from dataclasses import replace
from pathlib import Path

import pytest

import rtepetsc as rt

EXAMPLES = sorted((Path(__file__).resolve().parents[1] / "examples").glob("*.toml"))
ERRORS = {
    "balls_3d": 0.44, "letter_a": 0.68, "letter_a_shape": 0.68, "letter_a_views": 0.12, "letter_a_wide": 0.19,
    "noisy": 0.13, "panel_views_3d": 0.15, "parts_3d": 0.4, "ring_3d": 0.3, "tank_3d": 0.4, "tissue_3d": 0.3,
    "turbid_orbit": 0.32,
}  # fmt: skip
"""On that grid, where the letters' strokes are under two cells wide and the balls three."""
ORBIT_SHOTS = 7


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_the_example_gives_the_image_that_it_should(path):
    case = rt.load_case(path)
    cells = (20, 20) if case.domain.dim == 2 else (12, 6, 10)
    if case.instrument.orbit:
        case = replace(case, instrument=replace(case.instrument, shots=ORBIT_SHOTS, angle_step=360 / ORBIT_SHOTS))
    summary = rt.run(replace(case, cells=cells, solver=rt.Settings(fit_cuts=2, diagnostics=False))).summary
    assert summary["converged"] and not summary["warnings"]
    assert summary["errors"]["relative_l2"] < ERRORS[path.stem] + 0.04
