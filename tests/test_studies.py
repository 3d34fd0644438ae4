"""The paper's figures that reproduce, and the parts that the studies are made of."""

import json
from functools import cache

import numpy as np
import pytest

import rtepetsc as rt
from rtepetsc.numerics.options import defaults
from rtepetsc.studies import estimates, paper, starts, theory, variants
from rtepetsc.studies.common import ALONE, distance, letter


@cache
def data():
    return rt.simulate(letter())


def test_table_1():
    norms = paper.mode_norms(letter())
    assert norms[:3] == pytest.approx([5.7122, 1.6383, 0.1630], rel=0.1)
    assert norms[3:].sum() < 0.01 * norms.sum()


def test_d_n_tends_to_a_unit_triangle_far_from_the_sources():
    assert estimates.least_determinant(3, 1e4) == pytest.approx(1, abs=1e-4)


def test_the_carleman_constant_has_its_closed_form_where_the_rays_are_parallel():
    found = estimates.carleman_constant(5.0, 2, 1e6, cells=(4, 200))
    assert found == pytest.approx((np.pi**2 + 25) / (np.pi**2 + 50), rel=1e-2)


def test_a_singular_d_n_draws_a_warning_and_a_sound_one_does_not():
    def warnings(modes):
        settings = rt.Settings(preset="paper", modes=modes, max_iterations=1, diagnostics=False)
        return " ".join(rt.reconstruct(rt.Case(cells=(8, 8), solver=settings), data()).summary["warnings"])

    assert "D_N is singular" in warnings(12) and not warnings(1)


@pytest.mark.parametrize("seed", [10, 35, 49])
def test_near_and_far_starts_reach_the_usual_answer(seed):
    usual, found = (starts.convexification_from(letter(cells=16), data(), 2, start)[0] for start in (None, seed))
    assert distance(found, usual) < theory.SAME


def test_the_paper_command_writes_its_report(tmp_path, monkeypatch):
    monkeypatch.setattr(paper, "tests", lambda: [paper.Test("lambda", "5", letter(cells=20), ("carleman", 5))])
    monkeypatch.setattr(paper, "thinned", lambda data: data)
    monkeypatch.setattr(variants, "VARIANTS", [("box", "gauss-newton", "transfinite", 3)])
    paper.reproduce(tmp_path, ALONE)
    summary = json.loads((tmp_path / "summary.json").read_text())
    (row,) = summary["tables"]["Tests 1 to 5"]
    assert len(summary["mode_norms"]) == 12 and row["contrast, true"] == pytest.approx(2)
    assert row["error, ours"] < min(1, row["error, printed"])
    assert {path.stem for path in tmp_path.glob("*.png")} == {"table1", "lambda", "readings"}


def test_the_noise_that_is_borne_ends_at_the_first_letter_that_is_lost():
    white = [test for test in paper.tests() if test.figure == "white"]
    rows = [{"error, ours": error} for error in (0.1, 0.2, 0.6, 0.3)]
    assert "legible up to 0.03%" in paper.noise_borne(list(zip(white, rows, strict=True)))


def test_the_theory_command_writes_its_report(tmp_path, monkeypatch):
    monkeypatch.setattr(starts, "SIZES", np.array([0.01, 1.0]))
    monkeypatch.setattr(theory, "CELLS", 8)
    monkeypatch.setattr("rtepetsc.fitting.settings.FEWEST_ROUNDS", 0)
    monkeypatch.setattr(estimates, "carleman_constant", lambda *_: 1.0)
    with defaults("fit_", tao_max_it=10):
        theory.check(tmp_path, ALONE)
    tables = json.loads((tmp_path / "summary.json").read_text())["tables"]
    assert [row["within 1%"] for row in tables["Random starts"][:3]] == [2, 2, 2]
    noise, change = np.array([list(row.values())[:2] for row in tables["Noise"]]).T
    assert np.polyfit(np.log(noise), np.log(change), 1)[0] == pytest.approx(1, abs=0.2)


def test_a_script_ends_cleanly_after_a_solve_on_one_of_petsc_s_own_communicators(mpirun):
    """PETSc destroys what is left on those after Python has ended."""
    script = """
import rtepetsc as rt
from rtepetsc.studies import common, starts
case = common.letter(cells=8)
starts.convexification_from(case, rt.simulate(case), 2, None)
"""
    done = mpirun(1, "-c", script)
    assert done.returncode == 0, done.stderr
