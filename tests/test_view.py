"""Scenes drawn by pyvista and by ParaView, with no display."""

import os
import shutil
import subprocess

import numpy as np
import pytest
from mpi4py import MPI
from PIL import Image

from rtepetsc import Ball, Domain, InputError, Result, load_result
from rtepetsc.experiment.fields import cell_means
from rtepetsc.experiment.geometry import Grid
from rtepetsc.io.results import scene


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A ball of radius 0.15 that stands for a true one of radius 0.3."""
    grid = Grid(Domain(3), (20, 16, 18))
    radii = {"mu_a": 0.15, "mu_a_true": 0.3}
    fields = {name: cell_means(Ball((0, 0, 1.5), radius, 5), grid, grid.whole, 2) for name, radius in radii.items()}
    out = tmp_path_factory.mktemp("result")
    Result(grid, grid.whole, fields, {}, MPI.COMM_SELF).save(out, pictures=False)
    return out


def assert_shows_both_balls(picture):
    red, _, blue = np.asarray(Image.open(picture).convert("RGB"), dtype=int).transpose(2, 0, 1)
    left, right = (half.sum() for half in np.array_split((red < 10) & (blue > 40), 2, axis=1))
    assert left > 1000 and right / left == pytest.approx(4, rel=0.25)


def test_view_draws_isosurfaces_beside_the_truth_with_no_display(mpirun, folder, tmp_path):
    folder = shutil.copytree(folder, tmp_path / os.fsdecode(b"Gr\xf6\xdfe in Latin-1"))
    done = mpirun(1, "-m", "rtepetsc", "view", folder, env={"DISPLAY": "", "PYTHONIOENCODING": "utf-8:strict"})
    if "finds no OpenGL" in done.stderr:
        pytest.skip("this machine has no OpenGL")
    assert (done.returncode, done.stderr) == (0, "")
    assert_shows_both_balls(folder / "view.png")


def test_view_explains_a_missing_opengl(folder, tmp_path, monkeypatch):
    monkeypatch.setattr(scene, "_TRIAL", "raise SystemExit(139)")
    with pytest.raises(InputError, match="libosmesa6"):
        load_result(folder).view(tmp_path / "view.png")


def test_view_names_the_fields_that_it_has(folder):
    with pytest.raises(InputError, match="no field 'mu'; it has mu_a, mu_a_true"):
        load_result(folder).view(field="mu")


@pytest.mark.skipif(not (shutil.which("pvbatch") and shutil.which("xvfb-run")), reason="needs ParaView and xvfb-run")
def test_the_paraview_script_draws_the_scene(folder):
    screen = ["xvfb-run", "-a", "-s", "-screen 0 1920x1080x24 -noreset"]
    subprocess.run([*screen, "pvbatch", folder / "paraview_scene.py"], check=True, timeout=120)
    assert_shows_both_balls(folder / "paraview.png")
