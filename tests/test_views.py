"""Several views of a turned object."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import rtepetsc as rt
from rtepetsc.experiment.fields import cell_means
from rtepetsc.studies.common import distance

OBLONG = rt.Case(
    cells=(14, 10),
    domain=rt.Domain(half_width=0.56, y=(1.1, 1.9)),
    sources=rt.Sources(count=15),
    scattering=rt.Scattering(lambda x: 2 + 2 * (x[..., 0] > 0), normalize=True),
    absorption=rt.Block((-0.16, 1.5), (0.4, 1.66), 4.0),
    instrument=rt.Instrument(turns=(0, 90)),
    solver=rt.Settings(fit_cuts=1),
)


@cache
def tables():
    return rt.simulate(OBLONG)


def error(data, case=OBLONG):
    return distance(rt.reconstruct(case, data).fields["mu_a"], cell_means(case.absorption, case.grid, case.grid.whole))


def test_a_quarter_turn_brings_what_lay_at_plus_x1_to_the_top():
    turned = replace(
        OBLONG,
        cells=(10, 14),
        domain=rt.Domain(half_width=0.4, y=(0.94, 2.06)),
        scattering=rt.Scattering(lambda x: 2 + 2 * (x[..., 1] > 1.5), normalize=True),
        absorption=rt.Block((-0.16, 1.34), (0.0, 1.9), 4.0),
        instrument=rt.Instrument(),
    )
    by_hand = rt.simulate(turned)
    assert tables()[1].turn == 90 and tables()[1].points == pytest.approx(by_hand.points)
    assert tables()[1].radiance == pytest.approx(by_hand.radiance, rel=2e-3)


def test_a_second_view_shows_a_bar_that_no_ray_of_the_first_grazes():
    assert error(tables()) < min(0.2, 0.6 * error(tables()[0]))


def test_each_view_keeps_its_own_noise_gains_and_reference():
    first, second = tables()
    gains = np.random.default_rng(0).uniform(3, 30, (len(second.points), 1))
    empty = rt.simulate(replace(OBLONG, absorption=None))[1].radiance
    noisy = replace(second, radiance=gains * rt.Noise(white=0.01).applied_to(second.radiance), reference=gains * empty)
    summary = rt.reconstruct(OBLONG, [first, noisy]).summary
    (quiet, _), (loud, _) = summary["second_stage"]["errors"]
    assert [view["reference"] for view in summary["data"]["views"]] == [False, True]
    assert quiet < 1e-3 and loud == pytest.approx(0.01, rel=0.25)
    assert len(summary["convexification"]["views"]) == 2 and not summary["warnings"]


def test_views_in_three_dimensions():
    case = replace(OBLONG, cells=(8, 4, 6), domain=rt.Domain(3, (0.56, 0.3), (1.1, 1.9)), sources=rt.Sources(count=11))
    case = replace(case, absorption=rt.Block((-0.14, -0.15, 1.5), (0.42, 0.15, 1.766), 4.0))
    data = rt.simulate(case)
    assert error(data, case) < min(0.35, error(data[0], case))


def test_a_plan_shows_what_a_second_view_resolves():
    noisy = replace(OBLONG, noise=rt.Noise(white=0.01))
    one, two = (rt.plan(replace(noisy, instrument=rt.Instrument(turns=turns))) for turns in ((0,), (0, 90)))
    assert list(two.fields) == ["resolution"]
    assert (two.fields["resolution"] > one.fields["resolution"]).all()
    assert two.fields["resolution"].mean() > 1.3 * one.fields["resolution"].mean()


def test_a_table_turns_only_by_quarters():
    with pytest.raises(rt.InputError, match="turns by quarters, not by 45"):
        rt.reconstruct(OBLONG, replace(tables()[0], turn=45))


def test_only_the_top_face_is_enough_to_run():
    case = replace(OBLONG, absorption=rt.Ball((0.1, 1.6), 0.2, 3.0), instrument=rt.Instrument())
    data = rt.simulate(case)
    top = data.points[:, 1] == 1.9
    assert error(rt.Data(data.points[top], data.sources, data.radiance[top]), case) < 0.5


def test_a_factor_on_mu_s_is_found():
    wrong = replace(
        OBLONG, scattering=OBLONG.scattering.scaled(1.3), solver=rt.Settings(fit_scattering=True, fit_cuts=2)
    )
    result = rt.reconstruct(wrong, tables())
    report = result.summary["second_stage"]
    assert (
        report["scattering_factor"] == pytest.approx(1 / 1.3, abs=0.04) and 0 < report["scattering_uncertainty"] < 0.1
    )
    assert (result.fields["a"] - result.fields["mu_a"]).max() == pytest.approx(4 * 1.3 * report["scattering_factor"])


def alone(data, case=OBLONG, **settings):
    return rt.reconstruct(replace(case, solver=rt.Settings(second_stage="never", **settings)), data)


def test_one_functional_for_both_views_beats_the_mean_of_their_images():
    truth = cell_means(OBLONG.absorption, OBLONG.grid, OBLONG.grid.whole)
    joint, apart = alone(tables()), [alone(table, diagnostics=False).fields["mu_a"] for table in tables()]
    assert distance(joint.fields["mu_a"], truth) < 0.6 * distance(np.mean(apart, axis=0), truth)
    assert not joint.summary["warnings"]


def test_the_order_of_the_views_does_not_matter():
    one, other = (alone(data, diagnostics=False, tolerance=1e-6).fields["mu_a"] for data in (tables(), tables()[::-1]))
    assert distance(one, other) < 1e-4


@pytest.mark.parametrize("dim", [2, 3])
def test_panels_at_any_turns_share_one_image(dim):
    panel = rt.Instrument(panel=(0, 0, 2.4)[-dim:], pixels=(64, 24)[: dim - 1], pitch=0.05, turns=(0, 55, 125))
    ball = rt.Bump((0.12, 0.0, 1.45) if dim == 3 else (0.12, 1.45), 0.3, 3.0)
    case = rt.Case(
        cells=(12, 6, 12) if dim == 3 else (16, 16),
        domain=rt.Domain(dim),
        sources=rt.Sources(count=13),
        scattering=rt.Scattering(0.0),
        absorption=ball,
        instrument=panel,
    )
    result = rt.score(alone(rt.simulate(case), case, diagnostics=False), case)
    assert len(result.summary["convexification"]["views"]) == 3
    assert result.summary["errors"]["relative_l2"] < 0.25


def test_an_image_from_convexification_alone_that_misses_the_data_draws_a_warning():
    (warning,) = alone(tables(), variation=1.0).summary["warnings"]
    assert "does not explain the data" in warning and "from convexification alone" in warning
