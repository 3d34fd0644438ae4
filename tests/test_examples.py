"""Each example runs, on a coarser grid than its own, and an orbit with fewer shots."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

import rtepetsc as rt

FOLDER = Path(__file__).resolve().parents[1] / "examples"
EXAMPLES = sorted(FOLDER.glob("*.toml"))
ERRORS = {
    "balls_3d": 0.44, "letter_3d": 0.4, "letter_a": 0.68, "letter_a_shape": 0.68, "letter_a_views": 0.12,
    "letter_a_wide": 0.19, "noisy": 0.13, "panel_views_3d": 0.15, "parts_3d": 0.4, "ring_3d": 0.3, "tank_3d": 0.4,
    "tissue_3d": 0.3, "turbid_orbit": 0.32,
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


def printed_figures(text):
    """Lines like "title: name 1.0, name 2.0" as nested dictionaries."""
    lines = (line.split(": ") for line in text.splitlines() if ": " in line)
    pairs = {title: (item.rpartition(" ") for item in items.split(", ")) for title, items in lines}
    return {title: {name: float(value) for name, _, value in items} for title, items in pairs.items()}


def test_the_script_on_the_carleman_system_does_the_same_on_one_rank_and_on_two(mpirun, tmp_path):
    errors = []
    for ranks in 1, 2:
        done = mpirun(ranks, FOLDER / "convexification.py", tmp_path / str(ranks))
        assert done.returncode == 0, done.stderr
        figures, result = printed_figures(done.stdout), rt.load_result(tmp_path / str(ranks))
        assert figures["J at the start"]["in all"] == figures["J at the start"]["|r|^2 / 2"]
        assert sum(figures["J at the minimiser"].values()) < 0.01 * figures["J at the start"]["in all"]
        assert "clear_rim" in figures["errors of the derivatives"]
        assert max(figures["errors of the derivatives"].values()) < 1e-6
        assert {"W_0_view_1", "residual_equation_view_2", "mu_a_true"} < set(result.fields)
        errors.append([figures[title]["relative_l2"] for title in ("errors", "errors with our changes")])
    assert errors[0] == pytest.approx(errors[1], abs=0.002) and max(errors[0]) < 0.35


def test_the_sweep_prints_and_draws_its_table(mpirun, tmp_path):
    done = mpirun(1, FOLDER / "sweep.py", tmp_path / "sweep.png", 12)
    assert done.returncode == 0, done.stderr
    modes, *errors = np.loadtxt(done.stdout.splitlines()[1:], unpack=True)
    assert modes.tolist() == [3, 5, 8, 12] and errors[1][2] < errors[1][0] < errors[3][0]
    assert imread(tmp_path / "sweep.png").std() > 0.1
