"""Objects that reach past the prism, from the exact shadows of balls, rods and plates."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from test_orbits import CONE, PARALLEL, case_of, error, shadows
from test_response import hardened

import rtepetsc as rt
from rtepetsc.distribution.regridding import as_image
from rtepetsc.experiment.fields import cell_means
from rtepetsc.fitting.data_terms import DataTerms
from rtepetsc.fitting.replay import as_fitted
from rtepetsc.intake import views_of
from rtepetsc.numerics.options import defaults
from rtepetsc.runtime.progress import Progress
from rtepetsc.studies.common import distance

BODY = 0.03
ANGLES = np.arange(21) * 360 / 21


def in_a_rod(dim, radius, solver=None, pixels=(48, 30), **instrument):
    """The balls within a rod along x2, which is a disc in 2-D. The prism's half width is 10."""
    case = case_of(dim, solver, **instrument, axis=(pixels[0] - 1) / 2)
    scan, panel = shadows(case, ANGLES, pixels)
    starts = np.broadcast_to(panel.starts(), (*panel.shape, dim))
    rays = np.stack([panel.pixels(shot) for shot in range(len(ANGLES))], axis=1) - starts
    flat, source = rays[..., [0, -1]], starts[..., [0, -1]]
    miss = (source**2).sum(axis=-1) - (flat * source).sum(axis=-1) ** 2 / (flat**2).sum(axis=-1)
    chords = 2 * np.sqrt((radius**2 - miss).clip(0)) * np.linalg.norm(rays, axis=-1) / np.linalg.norm(flat, axis=-1)
    light = np.exp(-BODY * chords).swapaxes(0, 1).reshape(scan.frames.shape)
    balls = case.absorption
    case = replace(case, absorption=lambda x: balls(x) + BODY * (np.hypot(x[..., 0], x[..., -1]) < radius))
    return case, replace(scan, frames=scan.frames * light)


def with_solver(case, **changes):
    return replace(case, solver=replace(case.solver, **changes))


def test_a_disc_wider_than_the_prism_is_padded_unless_that_is_forbidden(caplog):
    caplog.set_level("INFO", "rtepetsc")
    case, scan = in_a_rod(2, 14.0, **PARALLEL)
    result, bare = rt.reconstruct(case, scan), rt.reconstruct(with_solver(case, padding=False), scan)
    assert error(case, result) < 0.06 and error(case, bare) > 0.2
    assert result.summary["padding"]["kept"] and "padding" not in bare.summary
    assert 0.1 < result.summary["padding"]["share"] < 0.245  # the outside's share of all that absorbs
    assert "an object past the prism" in caplog.text


def test_the_inside_of_a_disc_wider_than_prism_and_panel_keeps_its_level():
    case, scan = in_a_rod(2, 14.0, pixels=(32, 1), **PARALLEL)
    found, true = rt.reconstruct(case, scan).fields["mu_a"], cell_means(case.absorption, case.grid, case.grid.whole)
    assert found[6:18, 6:18].mean() == pytest.approx(true[6:18, 6:18].mean(), rel=0.08)


def plate(power=1.0, value=BODY):
    """A line scan of two balls in a plate 10 thick."""
    line = rt.Instrument(panel=(0.0, 14.0), pitch=0.8, pixels=(80,), first_source=(-25, -32), last_source=(25, -32))
    case = replace(case_of(2), instrument=replace(line, shots=15), noise=rt.Noise(photons=20000))
    scan = rt.simulate(case)
    rays = np.array([0.8 * (np.arange(80) - 39.5) - x for x in np.linspace(-25, 25, 15)])
    return case, replace(scan, frames=scan.frames * power * np.exp(-value * 10 * np.hypot(rays, 46) / 46))


def test_a_plate_is_told_from_a_weak_source():
    case, scan = plate()
    result = rt.reconstruct(case, scan)
    assert result.summary["padding"]["kept"] and result.summary["padding"]["shaded"]
    assert result.fields["mu_a"][[0, -1]].sum(axis=1) * case.grid.spacing[1] == pytest.approx(10 * BODY, rel=0.25)
    assert not rt.reconstruct(*plate(power=0.75, value=0.0)).summary["padding"]["kept"]


def test_a_mirrored_panel_gets_no_padding():
    case, scan = plate()
    mirrored = replace(scan, frames=scan.frames[:, ::-1], flat=scan.flat[..., ::-1])
    assert not rt.reconstruct(case, mirrored).summary["padding"]["kept"]


def test_an_object_within_the_prism_needs_no_trial_and_survives_forced_padding():
    case, scan = in_a_rod(2, 9.0, **PARALLEL)
    usual, forced = rt.reconstruct(case, scan), rt.reconstruct(with_solver(case, padding=True), scan)
    assert "padding" not in usual.summary and forced.summary["padding"]["share"] < 0.01
    assert distance(forced.fields["mu_a"], usual.fields["mu_a"]) < 0.02


def test_a_summary_gives_back_the_views_of_the_fit():
    case, scan = in_a_rod(2, 14.0, {"fit_response": True, "fit_geometry": True, "fit_cuts": 1}, **PARALLEL)
    case, scan = replace(case, instrument=replace(case.instrument, axis=24.2)), hardened(scan)
    result, views = rt.reconstruct(case, scan), views_of(case, scan, MPI.COMM_WORLD)

    def misfit(summary):
        seen = as_fitted(views, summary, Progress(MPI.COMM_WORLD))
        return DataTerms(seen, case.grid).evaluate(as_image(result.fields["mu_a"])).misfit

    whole = misfit(result.summary)
    for name in "padding", "response", "geometry":
        assert misfit({key: value for key, value in result.summary.items() if key != name}) > 2 * whole


def test_scattered_light_is_refused():
    with pytest.raises(rt.InputError, match="padding needs scans in direct light"):
        rt.run(rt.Case(cells=(6, 6), solver=rt.Settings(padding=True)))


def long_rod():
    return in_a_rod(3, 9.0, pixels=(36, 30), **CONE)


def test_a_long_rod_resumes_and_agrees_on_two_ranks(mpirun, tmp_path):
    script = f"import sys; sys.path.insert(0, {str(Path(__file__).parent)!r}); from test_padding import *\n"
    script += "rt.reconstruct(*long_rod(), checkpoint='kept', wall_time=0)\n"
    done = mpirun(2, "-c", script, cwd=tmp_path, env={"PETSC_OPTIONS": "-fit_tao_max_it 20"})
    assert done.returncode == 0, done.stderr
    case, scan = long_rod()
    with defaults("fit_", tao_max_it=20):
        resumed, serial = rt.reconstruct(case, scan, checkpoint=tmp_path / "kept"), rt.reconstruct(case, scan)
    assert distance(resumed.fields["mu_a"], serial.fields["mu_a"]) < 1e-3
    assert resumed.summary["padding"]["trial_misfit"] == pytest.approx(serial.summary["padding"]["trial_misfit"], 1e-3)
    assert serial.fields["mu_a"][2:5, [0, -1], 4:8].mean() == pytest.approx(BODY, rel=0.15)
