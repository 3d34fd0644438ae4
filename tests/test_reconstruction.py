"""What a reconstruction recovers, what it assumes, and what it says of itself."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import rtepetsc as rt
from rtepetsc.studies.common import distance, prepared, truth, with_solver

DISC = rt.Case(
    cells=(16, 14),
    sources=rt.Sources(half_length=1.0, count=31),
    scattering=rt.Scattering(mu_s=3.0, normalize=True),
    absorption=rt.Ball((0.12, 1.55), 0.2, 4.0),
)


@cache
def clean():
    return rt.simulate(DISC)


def solve(case=DISC, data=None, **settings):
    return rt.reconstruct(with_solver(case, **{"fit_cuts": 2} | settings), data or clean())


@cache
def usual():
    return solve()


def test_each_stage_improves_the_image_of_a_disc():
    smooth = solve(nonnegative=False, variation=0.0, second_stage="never").fields["mu_a"]
    fields = usual().fields
    errors = [distance(image, truth(DISC)) for image in (smooth, fields["mu_a_convexification"], fields["mu_a"])]
    assert errors == sorted(errors, reverse=True) and errors[-1] < 0.2
    assert smooth.min() < 0 <= fields["mu_a"].min()
    assert fields["a"] == pytest.approx(fields["mu_a"] + 3)
    assert usual().summary["second_stage"]["kept"] and not usual().summary["warnings"]


def test_the_conventional_method_starts_from_nothing():
    result = solve(second_stage="alone")
    assert "convexification" not in result.summary
    assert distance(result.fields["mu_a"], truth(DISC)) < 0.3


def test_the_truth_is_never_looked_at():
    def forbidden(x):
        raise AssertionError("the reconstruction evaluated the true absorption")

    assert (solve(replace(DISC, absorption=forbidden)).fields["mu_a"] == usual().fields["mu_a"]).all()


def test_an_empty_medium_stays_empty():
    result = rt.run(with_solver(replace(DISC, absorption=None), fit_cuts=1))
    assert result.summary["errors"]["rms"] < 0.01 and not result.summary["warnings"]


def test_the_image_does_not_depend_on_the_unit_of_length():
    scattering = rt.Scattering(mu_s=0.3, normalize=True, kernel=lambda x, a, b: 1 / (1.25 - np.cos((a - b) / 10)))
    scaled = replace(
        DISC,
        domain=rt.Domain(half_width=5.0, y=(10.0, 20.0)),
        sources=rt.Sources(half_length=10.0, count=31, strength=DISC.sources.inflow(2)),
        scattering=scattering,
    )
    data = rt.Data(10 * clean().points, 10 * clean().sources, clean().radiance)
    assert distance(10 * solve(scaled, data).fields["mu_a"], usual().fields["mu_a"]) < 1e-3


@pytest.mark.parametrize("second_stage", ["never", "always"])
def test_bounds_and_clear_regions_hold_and_help(second_stage):
    clear = rt.Block((-0.5, 1.0), (0.5, 1.25), 1.0)
    plain = solve(second_stage=second_stage).fields["mu_a"]
    image = solve(upper_bound=4.0, clear=clear, second_stage=second_stage).fields["mu_a"]
    assert image.max() <= 4 < plain.max() and not image[:, :3].any()
    assert distance(image, truth(DISC)) < distance(plain, truth(DISC))


def test_a_reference_measurement_stands_in_for_strength_and_gains():
    gains = np.random.default_rng(0).uniform(3, 30, (len(clean().points), 1))
    empty = rt.simulate(replace(DISC, absorption=None)).radiance
    data = replace(clean(), radiance=gains * clean().radiance, reference=gains * empty)
    assert distance(solve(data=data).fields["mu_a"], truth(DISC)) < 0.2


def test_dead_detectors_and_missing_readings_cost_little():
    radiance, random = clean().radiance.copy(), np.random.default_rng(0)
    radiance[[5, 20]] = np.nan
    radiance[random.random(radiance.shape) < 0.03] = np.nan
    result = solve(data=replace(clean(), radiance=radiance))
    assert result.summary["data"]["dead_detectors"] == 2
    assert distance(result.fields["mu_a"], truth(DISC)) < 0.25


@pytest.mark.parametrize(("gain", "white"), [(0.0, 0.01), (0.1, 0.0), (0.1, 0.003)])
def test_both_kinds_of_noise_are_estimated(gain, white):
    case = rt.Case(cells=(60, 60), absorption=rt.Bump((0, 1.5), 0.3, 3), noise=rt.Noise(gain=gain, white=white))
    noise = prepared(case, rt.simulate(case))[0].noise
    assert noise.white == pytest.approx(white, rel=0.1, abs=1e-5)
    assert noise.gain == pytest.approx(gain / np.sqrt(12), rel=0.4, abs=1e-3)


def test_given_settings_are_used_and_the_rest_are_explained():
    summary = solve(modes=5, white_noise=0.02, second_stage="never", diagnostics=False).summary
    assert (summary["settings"]["modes"], summary["choices"]["modes"]) == (5, "given")
    assert summary["settings"]["white_noise"] == 0.02 and "estimated" in summary["choices"]["gain_noise"]


@pytest.mark.parametrize("mistake", ["mirrored sources", "scattering"])
def test_data_that_the_case_cannot_explain_draw_a_warning(mistake):
    data = {
        "mirrored sources": replace(clean(), sources=-clean().sources),
        "scattering": rt.simulate(replace(DISC, scattering=rt.Scattering(mu_s=3.0))),
    }[mistake]
    assert any("does not explain the data" in text for text in solve(data=data, fit_cuts=1).summary["warnings"])


def test_noise_lowers_the_resolution():
    noisy = solve(data=replace(clean(), radiance=rt.Noise(white=0.03).applied_to(clean().radiance)))
    sharp, blurred = usual().fields["resolution"], noisy.fields["resolution"]
    assert blurred.min() >= 0 and sharp.max() <= 1 and blurred.mean() < 0.7 * sharp.mean()
    assert not noisy.summary["warnings"]


def test_the_radiance_series_obeys_beer_lambert_in_a_uniform_medium():
    case = rt.Case(cells=(10, 10), scattering=rt.Scattering(mu_s=0.0), absorption=lambda x: 1 + 0 * x[..., 0])
    frames, case = {}, with_solver(case, fit_cuts=1)
    rt.run(case, series={"radiance": lambda alpha, grid, box, fields: frames.update({alpha: fields["radiance"]})})
    x, y = np.meshgrid(*case.grid.centres, indexing="ij")
    assert list(frames) == pytest.approx(case.sources.positions)
    assert frames[0.0] == pytest.approx(case.sources.inflow(2) * np.exp(-np.hypot(x, y) * (1 - 1 / y)), rel=0.05)
