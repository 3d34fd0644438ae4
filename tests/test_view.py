"""Scenes drawn by pyvista and by ParaView, with no display. As a script, this is the parallel part of its tests."""

import os
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI
from PIL import Image
from scipy import ndimage

from rtepetsc import Ball, Domain, InputError, Letter, Result, load_result
from rtepetsc.experiment.fields import cell_means
from rtepetsc.experiment.geometry import Grid, lattice
from rtepetsc.io.results import isosurfaces, pictures, scene
from rtepetsc.io.results.sections import sections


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


def draw_with_paraview(folder):
    if not (shutil.which("pvbatch") and shutil.which("xvfb-run")):
        pytest.skip("needs ParaView and xvfb-run")
    screen = ["xvfb-run", "-a", "-s", "-screen 0 1920x1080x24 -noreset"]
    subprocess.run([*screen, "pvbatch", folder / "paraview_scene.py"], check=True, timeout=120)
    return folder / "paraview.png"


def draw_with_pyvista(folder, **options):
    try:
        load_result(folder).view(folder / "view.png", **options)
    except InputError as error:
        if "finds no OpenGL" not in str(error):
            raise
        pytest.skip("this machine has no OpenGL")
    return folder / "view.png"


def test_the_paraview_script_draws_the_scene(folder):
    assert_shows_both_balls(draw_with_paraview(folder))
    assert Image.open(folder / "paraview.png").info["Software"] == "rtepetsc"


GRID = Grid(Domain(3), (32, 30, 34))
BRIGHT, FAINT = (0.2, 0.15, 1.66), (-0.2, -0.14, 1.36)


def blurred(*shapes, noise=0.0):
    """A result with the shapes blurred by a cell, and noise that is clipped at zero as a fit's is."""
    values = ndimage.gaussian_filter(sum(cell_means(shape, GRID, GRID.whole, 2) for shape in shapes), 1.0)
    values = np.maximum(values + np.random.default_rng(0).normal(0, noise, values.shape), 0)
    return Result(GRID, GRID.whole, {"mu_a": values}, {}, MPI.COMM_SELF)


def two_balls(noise=0.25):
    """A ball of 8 with a streak along y, and one of 2 that no slice through the first meets."""
    result = blurred(Ball(BRIGHT, 0.14, 8), Ball(FAINT, 0.14, 2), noise=noise)
    across = np.linalg.norm(lattice(GRID.centres)[..., :2] - BRIGHT[:2], axis=-1)
    return replace(result, fields={"mu_a": np.maximum(result.fields["mu_a"], 1.5 * (across < 0.06))})


def patches(picture):
    """The masks of the blue pixels and of the green ones."""
    red, green, blue = np.asarray(Image.open(picture).convert("RGB"), dtype=int).transpose(2, 0, 1)
    return (red < 10) & (blue > green) & (green > 30), green > np.maximum(red, blue) + 25


def test_the_image_projects_the_ball_that_its_slices_miss(tmp_path, monkeypatch):
    drawn, result = [], two_balls(noise=0)
    monkeypatch.setattr(pictures, "_write", lambda figure, _: drawn.append(figure))
    pictures.draw_image(sections(result), tmp_path / "image.png")
    shown = {axes.get_title(): axes.images[0].get_array() for axes in drawn[0].axes if axes.images}
    for axis, label in enumerate(("x1", "x2", "y")):
        assert np.array_equal(shown[f"reconstructed μa, max along {label}"].T, result.fields["mu_a"].max(axis))
    assert len(shown) == 6


@pytest.mark.parametrize("background", [0, 3])
@pytest.mark.parametrize("noise", [0, 0.25, 0.5])
def test_each_body_has_a_level_at_half_its_peak_and_noise_and_streaks_have_none(noise, background):
    result = two_balls(noise)
    bright, faint = isosurfaces.isosurfaces(replace(result, fields={"a": result.fields["mu_a"] + background}), "a")
    assert [bright["level"] - background, faint["level"] - background] == pytest.approx([4, 1], rel=0.3)
    middle = np.reshape(faint["extent"], (3, 2)).mean(axis=1) * GRID.spacing + [-0.5, -0.5, 1]
    assert middle == pytest.approx(FAINT, abs=0.05)


@pytest.mark.parametrize("value", [0, 2, np.nan])
def test_a_field_without_bodies_has_one_level(value):
    result = replace(two_balls(), fields={"mu_a": np.full(GRID.cells, value, float)})
    assert len(isosurfaces.isosurfaces(result, "mu_a")) == 1


@pytest.mark.parametrize("draw", [draw_with_pyvista, draw_with_paraview])
def test_a_scene_shows_a_faint_ball_as_large_as_a_bright_one_and_no_clutter(tmp_path, draw):
    two_balls().save(tmp_path, pictures=False)
    blue, green = patches(draw(tmp_path))
    assert blue.sum() > 3000 and 0.7 < green.sum() / blue.sum() < 2
    assert [ndimage.label(ndimage.binary_opening(mask))[1] for mask in (blue, green)] == [1, 1]


def test_a_given_level_is_the_only_one(tmp_path):
    two_balls().save(tmp_path, pictures=False)
    blue, green = patches(draw_with_pyvista(tmp_path, level=4))
    assert blue.sum() > 3000 and not green.any()


@pytest.mark.parametrize("draw", [draw_with_pyvista, draw_with_paraview])
def test_the_default_camera_sees_through_an_upright_letter_a(tmp_path, draw):
    blurred(Letter("A", 5, size=0.8)).save(tmp_path, pictures=False)
    blue, _ = patches(draw(tmp_path))
    hole = ndimage.binary_opening(ndimage.binary_fill_holes(blue) & ~blue)
    rows = np.flatnonzero(blue.any(axis=1))
    assert hole.sum() > 50
    assert [ndimage.label(blue[int(np.quantile(rows, share))])[1] for share in (0.1, 0.85)] == [1, 2]


def levels_in_parallel():
    comm, whole = MPI.COMM_WORLD, two_balls()
    box = (*GRID.whole[:-1], [slice(0, 13), slice(13, 13), slice(13, 34)][comm.rank])
    spread = Result(GRID, box, {"mu_a": whole.fields["mu_a"][box]}, {}, comm)
    for isosurfaces.MOST_BLOCKS in 96, 20:
        found, expected = (isosurfaces.isosurfaces(result, "mu_a") for result in (spread, whole))
        assert len(found) == 2 and found[1]["extent"] == expected[1]["extent"]
        np.testing.assert_allclose([each["level"] for each in found], [each["level"] for each in expected])


def test_the_levels_are_the_same_on_three_ranks(mpirun):
    done = mpirun(3, "-m", "mpi4py", __file__)
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    levels_in_parallel()
