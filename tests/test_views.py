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
