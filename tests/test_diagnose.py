"""A saved result and its data are enough for the diagnosis."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import rtepetsc as rt
from rtepetsc.cli import main

FORMATS = Path(__file__).parent / "formats"
ONE, FOUR = FORMATS / "1", FORMATS / "4"


def saved(version):
    """The case, the data and the result of a released format."""
    folder = FORMATS / str(version)
    data = rt.load_data(FOUR / "angles.h5" if version == 4 else ONE / "data.npz")
    return rt.load_case(folder / "case.toml"), data, rt.load_result(folder / "result")


@pytest.mark.parametrize("version", [1, 3, 4])
def test_a_released_result_explains_its_data(version):
    case, data, result = saved(version)
    found = rt.diagnose(case, data, result)
    assert found.summary["diagnosed"] and not found.summary["warnings"]
    assert found.summary["misfit"]["rms"] < 0.35 * found.summary["misfit"]["signal"]
    assert np.array_equal(found.fields["mu_a"], result.fields["mu_a"]) and found.fields["resolution"].max() > 0.1


def test_a_mistake_is_named_and_its_warning_goes_once_it_is_mended():
    case, data, result = saved(1)
    wrong = rt.diagnose(replace(case, scattering=replace(case.scattering, normalize=False)), data, result)
    assert wrong.summary["misfit"]["cause"] == "model" and "normalize = true" in wrong.summary["warnings"][0]
    assert not rt.diagnose(case, data, wrong).summary["warnings"]


def test_a_fitted_factor_on_mu_s_is_applied():
    case, data, result = saved(1)
    case = replace(case, scattering=rt.Scattering(3.0))
    data, fit = rt.simulate(case), {"kept": True, "scattering_factor": 2.0}
    halved = replace(case, scattering=rt.Scattering(1.5))
    found = rt.diagnose(halved, data, replace(result, summary=result.summary | {"second_stage": fit}))
    assert found.summary["misfit"]["rms"] == pytest.approx(rt.diagnose(case, data, result).summary["misfit"]["rms"])


@pytest.mark.parametrize("geometry", [{"columns": 1.0}, {"columns": 1.0, "axis": 12.25}])
def test_a_fitted_shift_is_applied_once(geometry):
    case, data, result = saved(4)
    askew = replace(case, instrument=replace(case.instrument, axis=14.25))
    found = rt.diagnose(askew, data, replace(result, summary=result.summary | {"geometry": geometry}))
    right = rt.diagnose(case, data, result)
    assert found.summary["misfit"]["rms"] == pytest.approx(right.summary["misfit"]["rms"], rel=0.1)


def test_what_cannot_be_diagnosed_is_refused():
    case, data, result = saved(1)
    for fields, words in (
        ({"resolution": result.fields["a"]}, "no image"),
        ({"mu_a": result.fields["a"] * np.nan}, "NaN"),
    ):
        with pytest.raises(rt.InputError, match=words):
            rt.diagnose(case, data, replace(result, fields=fields))
    with pytest.raises(rt.InputError, match="the case that it was made with"):
        rt.diagnose(case, data, saved(4)[2])


def test_the_command_completes_a_result_in_place_only_when_asked(tmp_path, monkeypatch):
    monkeypatch.setattr("rtepetsc.cli._show_progress", lambda quiet: None)
    monkeypatch.setattr("rtepetsc.io.results.saving.draw", lambda result, folder: None)
    case, data, _ = saved(4)
    rt.reconstruct(replace(case, solver=rt.Settings(diagnostics=False)), data).save(tmp_path, exports=["tiff"])
    words = ["diagnose", str(FOUR / "case.toml"), str(tmp_path), "--data", str(FOUR / "angles.h5")]
    assert main(words) == 0 and not rt.load_result(tmp_path).summary["diagnosed"]
    assert main([*words, "--out", str(tmp_path)]) == 2
    assert main([*words, "--out", str(tmp_path), "--overwrite"]) == 0
    result = rt.load_result(tmp_path)
    assert result.summary["diagnosed"] and "resolution" in result.fields and (tmp_path / "result.tif").exists()


def test_a_solid_result_of_format_2_is_diagnosed_alike_on_three_ranks(mpirun, tmp_path):
    """Its summary holds only the grid, and it is read in slabs along another axis than the solver's."""
    folder = shutil.copytree(FORMATS / "2" / "result", tmp_path / "result")
    program = """
import json, sys
from dataclasses import replace
from mpi4py import MPI
import rtepetsc as rt
alone, spread = (rt.load_result(sys.argv[1], comm=comm) for comm in (MPI.COMM_SELF, MPI.COMM_WORLD))
alone, spread = (replace(each, fields={"mu_a": abs(each.fields["mu_a"]) / 4 / abs(alone.fields["mu_a"]).max()})
                 for each in (alone, spread))
domain, orbit = alone.grid.domain, rt.Instrument(orbit="parallel", pixels=(16, 6), pitch=0.5, shots=12, axis=7.5)
case = rt.Case(cells=(7, 4, 5), domain=domain, scattering=rt.Scattering(0.0), instrument=orbit)
data = rt.simulate(replace(case, absorption=rt.ArrayField(alone.fields["mu_a"], domain), noise=rt.Noise(white=0.01)))
one, many = (rt.diagnose(case, data, each) for each in (alone, spread))
difference = abs(many.gather("resolution") - one.fields["resolution"]).max()
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps([one.summary["misfit"]["rms"], many.summary["misfit"]["rms"], float(difference)]))
"""
    done = mpirun(3, "-m", "mpi4py", "-c", program, folder)
    assert done.returncode == 0, done.stderr
    one, many, difference = json.loads(done.stdout)
    assert many == pytest.approx(one, rel=1e-3) and one < 0.03 and difference < 1e-3
