"""solver.fit_response, on the exact shadows of balls in a beam of two energies."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from test_orbits import CONE, PARALLEL, case_of, error, shadows

import rtepetsc as rt
from rtepetsc.fitting import mimicry
from rtepetsc.intake import views_of
from rtepetsc.measurement.response import Response, responded
from rtepetsc.numerics.lanczos import eigenvalue_bound
from rtepetsc.numerics.options import defaults
from rtepetsc.studies.common import distance

ANGLES = np.arange(31) * 360 / 31


def hardened(scan):
    """Half the photons are attenuated 1.6 times as much as the mean, and half 0.4 times. Depths reach about 1.6."""
    light = np.asarray(scan.frames) / scan.flat
    return replace(scan, frames=scan.flat * (light**1.6 + light**0.4) / 2)


def flat_case(solver, **instrument):
    case = replace(case_of(2, solver, **PARALLEL | {"pitch": 0.35, "axis": 35.5} | instrument), cells=(40, 40))
    return case, shadows(case, ANGLES, (72, 1))[0]


def test_hardening_is_removed_and_the_coefficients_can_be_pasted(caplog):
    caplog.set_level("INFO", "rtepetsc")
    case, scan = flat_case({"fit_response": True})
    result = rt.reconstruct(case, hardened(scan))
    terms, errors = (result.summary["response"][key] for key in ("coefficients", "uncertainties"))
    assert terms[:2] == [0, 1] and errors[:2] == [0, 0] and 0 < errors[2] < 0.1
    assert np.polynomial.polynomial.polyval(0.9, terms) == pytest.approx(1.105, rel=0.05)
    assert "instrument.response takes [0, 1, 0." in caplog.text
    assert error(case, result) < 0.06
    assert error(case, rt.reconstruct(flat_case({}, response=tuple(terms))[0], hardened(scan))) < 0.06
    assert error(case, rt.reconstruct(flat_case({})[0], hardened(scan))) > 0.12


def test_a_given_response_is_a_start_and_a_wrong_one_is_undone():
    case, scan = flat_case({"fit_response": True}, response=(0.0, 1.0, 0.2))
    result = rt.reconstruct(case, scan)
    assert np.polynomial.polynomial.polyval(0.9, result.summary["response"]["coefficients"]) == pytest.approx(0.9, 0.05)
    assert error(case, result) < 0.06


def test_soft_data_keep_their_response_and_shapes_see_the_cured_rays():
    case, scan = flat_case({"fit_response": True})
    assert rt.reconstruct(case, scan).summary["response"]["coefficients"][2] == pytest.approx(0, abs=0.02)
    case, scan = flat_case({"fit_response": True, "levels": (0, 0.1, 0.2), "materials": 2, "shape_starts": 1})
    summary = rt.reconstruct(case, hardened(scan)).summary
    assert summary["response"]["coefficients"][2] == pytest.approx(0.2, abs=0.05)
    assert summary["shapes"]["misfit"] < 0.02


def test_another_response_gives_the_rays_that_reading_with_it_would():
    case, scan = flat_case({}, response=(0.01, 1.1, 0.1))
    scan, other = replace(scan, reference=0.8 * scan.flat, frames=0.8 * scan.frames), (0.01, 1.1, 0.3, 0.05)
    (old,), (new,) = (views_of(each, scan, MPI.COMM_SELF) for each in (case, flat_case({}, response=other)[0]))
    rays = responded(old.rays, old.response, Response(other))
    assert rays.value == pytest.approx(new.rays.value, abs=1e-5)
    assert rays.weight == pytest.approx(new.rays.weight, rel=1e-4)
    assert rays.background == pytest.approx(new.rays.background, abs=1e-5)


def test_steps_that_grow_are_shortened(monkeypatch):
    monkeypatch.setattr(mimicry, "eigenvalue_bound", lambda *given: 0.6 * eigenvalue_bound(*given))
    case, scan = flat_case({"fit_response": True})
    assert error(case, rt.reconstruct(case, hardened(scan))) < 0.06


def test_tables_and_the_papers_model_are_refused():
    case = rt.Case(cells=(6, 6), solver=rt.Settings(fit_response=True))
    scanned = replace(case, instrument=rt.Instrument(panel=(0.0, 2.5), pitch=0.2, pixels=(20,)))
    for each in case, scanned:
        with pytest.raises(rt.InputError, match="fit_response needs scans"):
            rt.run(each)


def solid_case():
    case = case_of(3, {"fit_response": True, "fit_geometry": True}, **CONE, axis=17.5)
    return case, hardened(shadows(case, ANGLES[::3], axis=16.8)[0])


def test_it_resumes_with_the_geometry_and_agrees_on_two_ranks(mpirun, tmp_path):
    script = f"import sys; sys.path.insert(0, {str(Path(__file__).parent)!r}); from test_response import *\n"
    script += "rt.reconstruct(*solid_case(), checkpoint='kept', wall_time=0)\n" * 3
    done = mpirun(2, "-c", script, cwd=tmp_path, env={"PETSC_OPTIONS": "-fit_tao_max_it 10"})
    assert done.returncode == 0, done.stderr
    with defaults("fit_", tao_max_it=10):
        resumed, serial = rt.reconstruct(*solid_case(), checkpoint=tmp_path / "kept"), rt.reconstruct(*solid_case())
    assert distance(resumed.fields["mu_a"], serial.fields["mu_a"]) < 2e-3
    assert serial.summary["geometry"]["axis"] == pytest.approx(16.8, abs=0.1)
    assert serial.summary["response"]["coefficients"][2] > 0.05
