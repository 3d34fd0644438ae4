"""The sharp and the smooth prior, the choice between them, and objects that a prior can lose."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

import rtepetsc as rt
from rtepetsc.distribution.regridding import as_image
from rtepetsc.experiment.settings import Reasons
from rtepetsc.fitting.data_terms import DataTerms
from rtepetsc.fitting.prior import Round
from rtepetsc.fitting.rounds import Fit
from rtepetsc.fitting.settings import plan_for
from rtepetsc.intake import views_of
from rtepetsc.measurement.partial_volume import excess
from rtepetsc.numerics.options import defaults
from rtepetsc.priors.bending import Bending
from rtepetsc.runtime.progress import Progress
from rtepetsc.studies.common import distance, truth

BODY = rt.Ball((0, 0), 15, 0.03)
PINNED = rt.Overlay([BODY, rt.Ball((4, -3), 2, 2.0)])
LINE = rt.Instrument(panel=(0, 28), pixels=(130,), pitch=0.9, first_source=(-40, -64), last_source=(40, -64), shots=31)
CIRCLE = rt.Instrument(orbit="parallel", pixels=(64,), pitch=0.9, axis=31.5, shots=30, angle_step=6)


def puffs(x):
    return sum(0.06 * np.exp(-(((x - centre) / size) ** 2).sum(-1)) for centre, size in [(-5, 5), (6, 4)])


def case_of(absorption, instrument=LINE, dim=2, cells=32, **solver):
    return rt.Case(
        domain=rt.Domain(dim, 20, (-20, 20)),
        cells=(cells,) * dim,
        scattering=rt.Scattering(0.0),
        absorption=absorption,
        instrument=instrument,
        noise=rt.Noise(photons=20_000),
        solver=rt.Settings(diagnostics=False, **solver),
    )


@cache
def solved(absorption, instrument=LINE, **solver):
    return rt.run(case_of(absorption, instrument, **solver))


def error(result):
    return result.summary["errors"]["relative_l2"]


@pytest.mark.parametrize("instrument", [LINE, CIRCLE])
@pytest.mark.parametrize(("absorption", "right", "wrong"), [(puffs, "smooth", "sharp"), (BODY, "sharp", "smooth")])
def test_held_out_readings_choose_the_better_prior_and_the_user_can_overrule_them(instrument, absorption, right, wrong):
    chosen, forced = solved(absorption, instrument), solved(absorption, instrument, prior=wrong)
    assert [each.summary["second_stage"]["prior"] for each in (chosen, forced)] == [right, wrong]
    assert (chosen.summary["second_stage"]["smooth_lead"] > 0) == (right == "smooth")
    assert "smooth_lead" not in forced.summary["second_stage"]
    assert error(chosen) < 0.8 * error(forced)


@pytest.mark.parametrize("given", [{"levels": (0.0, 0.06)}, {"materials": 1}, {"fit_variation": 100.0}])
def test_a_setting_of_the_sharp_prior_is_refused_with_the_smooth_one(given):
    with pytest.raises(rt.InputError, match='needs prior = "sharp"'):
        rt.Settings(prior="smooth", **given)


def test_a_given_weight_keeps_the_sharp_prior():
    summary = solved(puffs, fit_variation=100.0).summary
    assert summary["second_stage"]["variation"] == pytest.approx(100.0)
    assert summary["choices"]["prior"] == "solver.fit_variation implies it"


def round_at(case, field):
    views = views_of(case, [rt.simulate(case)], MPI.COMM_SELF)
    start = DataTerms(views, case.grid).evaluate(as_image(field), linearise=True)
    plan = plan_for(case, views, False, Reasons(case.solver))
    return Round(plan, start, start.jacobians(True, plan.defaults), 0.0, True)


def test_bending_is_the_square_of_the_laplacian_on_any_grid():
    """A cosine has no slope at the prism's faces, and its Laplacian is -k^2 times itself."""
    costs = []
    for cells, waves in (40, 1), (80, 1), (80, 2):
        case = case_of(BODY, cells=cells)
        prior = Bending(round_at(case, np.full(case.cells, 0.03)))
        image = np.tile(np.cos(waves * np.pi * (np.arange(cells) + 0.5) / cells), (cells, 1)).astype("f")
        cost, gradient = prior.cost(image)
        change = np.random.default_rng(0).standard_normal(image.shape).astype("f") / 100
        slope = (prior.cost(image + change)[0] - prior.cost(image - change)[0]) / 2
        assert slope == pytest.approx((gradient * change).sum(), abs=1e-4 * prior.cost(change)[0] + 1e-3 * cost)
        assert prior.cost(np.ones_like(image))[0] < 1e-4 * cost
        costs.append(cost)
    assert costs[0] == pytest.approx(costs[1], rel=0.3) and costs[2] == pytest.approx(16 * costs[1], rel=0.05)


def test_the_splitting_and_a_newton_method_of_tao_find_the_same_smooth_image():
    with defaults("fit_", tao_type="bntr", tao_max_it=30, tao_grtol=1e-9):
        newton = rt.run(case_of(puffs, CIRCLE, cells=16, prior="smooth", fit_cuts=1))
    ours = rt.run(case_of(puffs, CIRCLE, cells=16, prior="smooth", fit_cuts=1))
    assert distance(newton.fields["mu_a"], ours.fields["mu_a"]) < 0.01


def solid_puffs():
    return case_of(puffs, replace(CIRCLE, pixels=(30, 22), pitch=2.0, axis=14.5, shots=12, angle_step=15), 3, 16)


def test_a_smooth_fit_resumes_after_every_round_and_agrees_on_two_ranks(mpirun, tmp_path):
    script = f"import sys; sys.path.insert(0, {str(Path(__file__).parent)!r}); from test_priors import *\n"
    script += "for _ in range(4): rt.run(solid_puffs(), checkpoint='kept', wall_time=0)\n"
    done = mpirun(2, "-c", script, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert '"prior": "smooth"' in (tmp_path / "kept/checkpoint.json").read_text()
    resumed, serial = rt.run(solid_puffs(), checkpoint=tmp_path / "kept"), rt.run(solid_puffs())
    assert distance(resumed.fields["mu_a"], serial.fields["mu_a"]) < 1e-3


def test_the_partial_volume_is_that_of_an_exponential():
    """Over a pixel in which ln u changes by s, the mean light is sinh(s / 2) / (s / 2) times that at its middle."""
    value = (0.3 * np.arange(5)[:, None, None] + 0.4 * np.arange(6)).astype("f")
    exact = sum(np.log(np.sinh(slope / 2) / (slope / 2)) for slope in (0.3, 0.4))
    assert excess(value)[1:-1, :, 1:-1] == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize(("instrument", "ripple"), [(LINE, 0.35), (CIRCLE, 0.2)])
def test_a_dense_pin_shows_and_so_does_the_body_round_it(instrument, ripple):
    fields = rt.run(case_of(PINNED, instrument)).fields
    x, y = np.meshgrid(*case_of(BODY).grid.centres, indexing="ij")
    body = fields["mu_a"][(np.hypot(x, y) < 10) & (np.hypot(x - 4, y + 3) > 6)]
    assert fields["mu_a"].max() > 1.3
    assert body.mean() == pytest.approx(0.03, rel=0.15) and body.std() < ripple * 0.03


def test_a_pin_whose_readings_are_all_steep_is_not_written_off():
    narrow = rt.Overlay([BODY, rt.Ball((4, -3), 1.6, 3.0)])
    case = replace(case_of(narrow, replace(CIRCLE, pixels=(48,), pitch=1.2, axis=23.5)), noise=rt.Noise(photons=2e5))
    assert error(rt.run(case)) < 0.5


@pytest.mark.parametrize(
    ("absorption", "most"),
    [
        (rt.Overlay([rt.Ball((0, 1.5), 0.35, 0.5), rt.Ball((0.1, 1.45), 0.05, 50.0)]), 0.7),
        (rt.Overlay([rt.Ball((0, 1.5), 0.3, 12.0), rt.Ball((0, 1.5), 0.27, 0.0)]), 0.7),
    ],
)
def test_heavy_tails_do_not_write_off_a_pin_or_a_thin_wall(absorption, most):
    medium = {"scattering": rt.Scattering(1.5, normalize=True), "sources": rt.Sources(1.0, 21)}
    solver = rt.Settings(diagnostics=False)
    case = rt.Case(cells=(20, 20), absorption=absorption, noise=rt.Noise(white=0.002), solver=solver, **medium)
    assert error(rt.run(case)) < most


def test_a_start_is_not_preferred_for_errors_that_stay_with_the_detectors(monkeypatch):
    """The held-out misfit leaves those out, and from few shots they are most of a poor start's."""
    case = case_of(BODY, replace(LINE, shots=5), cells=16, fit_cuts=1, prior="sharp")
    views, start = views_of(case, [rt.simulate(case)], MPI.COMM_SELF), as_image(truth(case))
    plan, terms = plan_for(case, views, False, Reasons(case.solver)), DataTerms(views, case.grid)
    good, poor = terms.evaluate(start), terms.evaluate(0.5 * start)
    flattered = good._replace(errors=[errors._replace(model=2 * poor.misfit) for errors in good.errors])
    for fitted, offered, kept in (flattered, poor, True), (poor, good, False):
        fit = Fit(views, plan, Progress(MPI.COMM_SELF), {})
        monkeypatch.setattr(fit, "run", lambda *_, fitted=fitted: fitted)
        fit.better(offered.image, forced=False)
        assert fit.report["kept"] == kept


def test_the_summary_says_whether_the_delivered_image_has_settled():
    with defaults("fit_", tao_max_it=10):
        hurried = rt.run(case_of(BODY)).summary
    assert hurried["converged"] and not hurried["settled"]
    assert solved(BODY).summary["settled"]
    assert not rt.run(case_of(BODY, cells=12, second_stage="never", max_iterations=1)).summary["settled"]
