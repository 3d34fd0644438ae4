"""Files that a release wrote still open whole. Each folder in formats/ is one format version, written on 2 ranks."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import pyvista as pv

import rtepetsc as rt
from rtepetsc.studies.common import distance, truth

ONE = Path(__file__).parent / "formats" / "1"
FOUR = ONE.parent / "4"


@pytest.mark.parametrize("stage", ["convexification", "second-stage"])
def test_a_checkpoint_of_format_2_resumes(tmp_path, stage):
    folder = shutil.copytree(ONE.parent / "2" / f"checkpoint-{stage}", tmp_path / "checkpoint")
    state = json.loads((folder / "checkpoint.json").read_text())["state"]
    case, data = rt.load_case(ONE / "case.toml"), rt.load_data(ONE / "data.npz")
    result = rt.reconstruct(case, data, checkpoint=folder)
    assert state["stage"] == stage.replace("-", " ")
    for name, history in state["history"].items():
        assert result.summary["history"][name][: len(history) - 1] == history[:-1]
    errors = [distance(result.fields[name], truth(case)) for name in ("mu_a", "mu_a_convexification")]
    assert errors[0] < 0.7 * errors[1] < 0.55


def test_a_checkpoint_of_format_3_resumes_to_the_result_beside_it(tmp_path):
    three = ONE.parent / "3"
    folder, written = (
        shutil.copytree(three / "checkpoint-shapes", tmp_path / "checkpoint"),
        rt.load_result(three / "result"),
    )
    result = rt.reconstruct(rt.load_case(three / "case.toml"), rt.load_data(ONE / "data.npz"), checkpoint=folder)
    assert result.summary["history"]["held-out misfit"] == written.summary["history"]["held-out misfit"]
    assert distance(result.fields["mu_a"], written.fields["mu_a"]) < 0.05


def test_a_result_of_format_3_opens_and_gives_its_surfaces_again(tmp_path):
    result = rt.load_result(ONE.parent / "3" / "result")
    result.save(tmp_path, pictures=False)
    again, written = (pv.read(folder / "surfaces.vtu") for folder in (tmp_path, ONE.parent / "3" / "result"))
    assert {"mu_a_cells", "disagreement", "level_set_1"} < set(result.fields)
    assert again.n_cells == written.n_cells > 0 and again.points == pytest.approx(written.points)


def test_a_run_with_levels_goes_on_from_the_data_that_format_2_simulated(tmp_path):
    case = replace(rt.load_case(ONE / "case.toml"), solver=rt.Settings(levels=(0.0, 3.0), shape_starts=1, fit_cuts=1))
    data = rt.simulate(replace(case, solver=rt.Settings()))
    begun = rt.reconstruct(case, data, checkpoint=tmp_path, wall_time=0).summary["history"]["convexification"]
    assert len(rt.run(case, checkpoint=tmp_path, wall_time=0).summary["history"]["convexification"]) > len(begun)


def test_the_case_opens():
    case = rt.load_case(ONE / "case.toml")
    assert (case.cells, case.sources.count, case.solver.fit_cuts) == ((10, 8), 9, 1)
    assert case.scattering == rt.Scattering(mu_s=3.0, normalize=True)
    assert case.absorption(np.array([[0.1, 1.5], [0.4, 1.5]])).tolist() == [3, 0]


@pytest.mark.parametrize("suffix", ["npz", "mat", "h5", "csv"])
def test_the_data_open(suffix):
    data = rt.load_data(ONE / f"data.{suffix}")
    with np.load(ONE / "data.npz") as written:
        mine, theirs = np.lexsort(data.points.T), np.lexsort(written["points"].T)
        assert (data.sources == written["sources"]).all()
        assert (data.points[mine] == written["points"][theirs]).all()
        assert (data.radiance[mine] == written["radiance"][theirs]).all()


def test_the_result_opens():
    result, image = rt.load_result(ONE / "result"), pv.read(ONE / "result/result.pvti")
    assert result.summary == json.loads((ONE / "result/summary.json").read_text())
    assert set(result.fields) == {"mu_a", "a", "mu_a_convexification", "resolution"}
    for name, values in result.fields.items():
        assert (values.ravel(order="F") == image.cell_data[name]).all()


@pytest.mark.parametrize("stage", ["convexification", "second-stage"])
def test_a_checkpoint_resumes(tmp_path, stage):
    folder = shutil.copytree(ONE / f"checkpoint-{stage}", tmp_path / "checkpoint")
    index = json.loads((folder / "checkpoint.json").read_text())
    written = rt.load_result(ONE / "result")
    result = rt.reconstruct(rt.load_case(ONE / "case.toml"), rt.load_data(ONE / "data.npz"), checkpoint=folder)
    assert index["state"]["stage"] == stage.replace("-", " ")
    assert result.summary["history"]["convexification"][:2] == written.summary["history"]["convexification"][:2]
    fresh = rt.reconstruct(rt.load_case(ONE / "case.toml"), rt.load_data(ONE / "data.npz"))
    assert distance(result.fields["mu_a_convexification"], written.fields["mu_a_convexification"]) < 0.02
    assert distance(result.fields["mu_a"], fresh.fields["mu_a"]) < 0.02


def test_a_case_of_format_4_opens():
    orbit = {"orbit": "parallel", "pitch": 1.0, "pixels": (24,), "axis": 12.25, "shots": 12}
    choices = {"first_angle": 5.0, "angle_step": 15.0, "use_shots": "0:8, 8:12:2", "binning": 2}
    assert rt.load_case(FOUR / "case.toml").instrument == rt.Instrument(**orbit, **choices)


@pytest.mark.parametrize("name", ["orbit.npz", "orbit.h5", "orbit.mat", "angles.h5"])
def test_an_orbit_of_format_4_opens(name):
    """The shadow of the case's disc lies where the file's own geometry puts it."""
    scan = rt.load_data(FOUR / name)
    assert (scan.parallel, scan.angles is None) == (name.startswith("orbit"),) * 2
    if scan.parallel:
        _, centre, u = scan.vectors.reshape(-1, 3, 2).swapaxes(0, 1)
        columns = 11.5 + (([2, -1] - centre) * u).sum(axis=1)
    else:
        columns = 12.25 + 2 * np.cos(np.radians(scan.angles)) - np.sin(np.radians(scan.angles))
    with np.load(FOUR / "orbit.npz") as written:
        assert (scan.frames[:] == written["frames"]).all()
    shadows = np.log(np.asarray(scan.flat) / scan.frames[:])
    assert shadows @ np.arange(24) / shadows.sum(axis=1) == pytest.approx(columns, abs=0.2)


def test_a_checkpoint_of_format_4_resumes_to_the_result_beside_it(tmp_path):
    folder, written = shutil.copytree(FOUR / "checkpoint-geometry", tmp_path / "kept"), rt.load_result(FOUR / "result")
    assert json.loads((folder / "checkpoint.json").read_text())["state"]["second_stage"]["moves"]["columns"]
    case = replace(rt.load_case(FOUR / "case.toml"), solver=rt.Settings(fit_geometry=True))
    result = rt.reconstruct(case, rt.load_data(FOUR / "angles.h5"), checkpoint=folder)
    assert written.summary["format_version"] == 4
    assert result.summary["geometry"]["axis"] == pytest.approx(written.summary["geometry"]["axis"], abs=0.05)
    assert distance(result.fields["mu_a"], written.fields["mu_a"]) < 0.05


def test_a_checkpoint_of_format_5_resumes_to_the_result_beside_it(tmp_path):
    five = ONE.parent / "5"
    folder, written = shutil.copytree(five / "checkpoint-smooth", tmp_path / "kept"), rt.load_result(five / "result")
    state, case = json.loads((folder / "checkpoint.json").read_text())["state"], rt.load_case(five / "case.toml")
    assert state["second_stage"]["dual_fields"] == 1 and state["padding"]["kept"]
    assert case.solver == rt.Settings(prior="smooth", fit_response=True, padding=True)
    result = rt.reconstruct(case, rt.load_data(five / "scan.npz"), checkpoint=folder)
    assert written.summary["format_version"] == 5
    found, wanted = (each.summary["response"]["coefficients"] for each in (result, written))
    assert found == pytest.approx(wanted, abs=0.02)
    assert distance(result.fields["mu_a"], written.fields["mu_a"]) < 0.05


def two_views():
    six = ONE.parent / "6"
    return rt.load_case(six / "case.toml"), [rt.load_data(six / f"view-{number}.npz") for number in (1, 2)]


def test_a_checkpoint_of_format_6_resumes_to_the_result_beside_it(tmp_path):
    six, (case, data) = ONE.parent / "6", two_views()
    folder, written = shutil.copytree(six / "checkpoint-views", tmp_path / "kept"), rt.load_result(six / "result")
    saved = json.loads((folder / "checkpoint.json").read_text())["state"]["history"]["convexification"]
    assert case.solver == rt.Settings(plane_rows=6, second_stage="never")
    result = rt.reconstruct(case, data, checkpoint=folder)
    assert result.summary["history"]["convexification"][: len(saved)] == pytest.approx(saved, rel=1e-9)
    assert distance(result.fields["mu_a"], written.fields["mu_a"]) < 0.02


def test_a_checkpoint_of_format_5_between_two_views_gives_their_joint_image(tmp_path):
    """It holds the first view's image and the second's start, from when each was minimised by itself."""
    folder, (case, data) = shutil.copytree(ONE.parent / "5" / "checkpoint-views", tmp_path / "kept"), two_views()
    case = replace(case, solver=rt.Settings(second_stage="never", diagnostics=False))
    resumed, fresh = rt.reconstruct(case, data, checkpoint=folder), rt.reconstruct(case, data)
    assert resumed.summary["history"] == fresh.summary["history"]
    assert (resumed.fields["mu_a"] == fresh.fields["mu_a"]).all()
