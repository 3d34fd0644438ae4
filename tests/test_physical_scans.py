"""Scans of a turbid medium, from counts to an image."""

from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI

import rtepetsc as rt
from rtepetsc.experiment.fields import cell_means
from rtepetsc.intake import views_of

CASE = rt.Case(
    cells=(20, 20),
    sources=rt.Sources(half_length=1.0, count=13),
    scattering=rt.Scattering(mu_s=2.5, g=0.5, model="physical"),
    instrument=rt.Instrument(panel=(0, 2.25), pixels=(64,), pitch=0.05),
    absorption=rt.Overlay([rt.Ball((-0.2, 1.38), 0.16, 3), rt.Ball((0.2, 1.62), 0.13, 4)]),
    noise=rt.Noise(photons=1e5),
)
TRUTH = cell_means(CASE.absorption, CASE.grid, CASE.grid.whole, 8)


def error(result):
    return np.linalg.norm(result.fields["mu_a"] - TRUTH) / np.linalg.norm(TRUTH)


@pytest.fixture(scope="module")
def scan():
    return rt.simulate(CASE)


@pytest.fixture(scope="module")
def known(scan):
    return rt.reconstruct(CASE, scan)


@pytest.fixture(scope="module")
def reference():
    return rt.simulate(replace(CASE, absorption=None, noise=rt.Noise(photons=1e9))).frames / 1e4


def test_image_from_an_open_beam_flat(known):
    assert error(known) < 0.2 and not known.summary["warnings"]
    # Of the light behind a depth of 2.5, exp(-2.5) or less is direct, and under half of the open beam's is scattered.
    assert 1 < known.summary["scattered_to_direct"] < 0.5 * np.exp(2.5)


def test_image_from_a_reference_alone(scan, known, reference):
    found = rt.reconstruct(CASE, replace(scan, flat=None, reference=reference))
    assert error(found) < error(known) + 0.05


@pytest.mark.parametrize("off", [1.3, 0.7])
def test_factor_on_mu_s_from_a_start_that_is_off(scan, known, off):
    case = replace(CASE, scattering=CASE.scattering.scaled(off), solver=rt.Settings(fit_scattering=True))
    found = rt.reconstruct(case, scan)
    assert off * found.summary["second_stage"]["scattering_factor"] == pytest.approx(1, abs=0.02)
    assert error(found) < error(known) + 0.05


def test_a_flat_and_a_reference_together_tell_mu_s(scan, known, reference):
    case = replace(CASE, scattering=CASE.scattering.scaled(0.7), solver=rt.Settings(fit_scattering=True))
    found = rt.reconstruct(case, replace(scan, reference=reference))
    assert 0.7 * found.summary["second_stage"]["scattering_factor"] == pytest.approx(1, abs=0.02)
    assert error(found) < error(known) + 0.05 and not found.summary["warnings"]


def test_the_start_sees_about_what_a_clear_medium_would_give(scan):
    clear = replace(CASE, scattering=rt.Scattering(mu_s=0.0))
    (found, _), (wanted, weight) = (
        views_of(case, data, MPI.COMM_SELF)[0].top(CASE.grid)
        for case, data in ((CASE, scan), (clear, rt.simulate(clear)))
    )
    assert np.linalg.norm((found - wanted)[weight > 0]) < 0.25 * np.linalg.norm(wanted[weight > 0])


def test_a_case_past_the_limits_is_told_so(scan):
    case = replace(CASE, scattering=replace(CASE.scattering, g=0.96))
    result = rt.reconstruct(replace(case, solver=rt.Settings(second_stage="never", diagnostics=False)), scan)
    assert any("scattering.g = 0.96" in warning for warning in result.summary["warnings"])


ORBIT = replace(
    CASE,
    instrument=rt.Instrument(orbit="parallel", panel_distance=0.9, pixels=(40,), pitch=0.05, shots=12, angle_step=30),
    solver=rt.Settings(diagnostics=False),
)


def orbit_with(**keys):
    return replace(ORBIT, instrument=replace(ORBIT.instrument, **keys))


@pytest.fixture(scope="module")
def orbit_scan():
    return rt.simulate(ORBIT)


def test_image_from_a_parallel_orbit(orbit_scan):
    result = rt.reconstruct(ORBIT, orbit_scan)
    assert error(result) < 0.15 and not result.summary["warnings"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"panel_distance": None}, "needs instrument.panel_distance"),
        ({"panel_distance": 0.6}, "needs at least 0.683"),
    ],
)
def test_a_panel_whose_place_is_unknown_or_impossible_is_refused(keys, message):
    with pytest.raises(rt.InputError, match=message):
        rt.simulate(orbit_with(**keys))


def test_a_panel_that_turns_through_the_corners_is_reported():
    case = orbit_with(orbit="cone", source_distance=3.0, panel_distance=0.6)
    assert any("into the prism" in warning for warning in rt.plan(replace(case, cells=(4, 4))).summary["warnings"])


def test_a_panel_that_had_to_be_moved_is_reported(orbit_scan):
    case, vectors = replace(ORBIT, instrument=rt.Instrument()), orbit_scan.vectors.copy()
    vectors[:, 2:4] = case.domain.centre
    for scan, warned in (orbit_scan, False), (replace(orbit_scan, vectors=vectors), True):
        views = views_of(case, scan, MPI.COMM_SELF)
        assert any("true centre" in warning for warning in views[0].model.warnings(views)) == warned
