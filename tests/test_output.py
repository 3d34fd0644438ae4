"""Saving, loading and sampling results. Run as a script, this file is the parallel part of its tests."""

import errno
import json
import os
import sys
from dataclasses import replace
from pathlib import Path

import meshio
import nibabel
import numpy as np
import pytest
import pyvista as pv
import tifffile
from mpi4py import MPI
from PIL import Image

import rtepetsc
from rtepetsc import Domain, InputError, Result, Series, load_result
from rtepetsc.experiment.geometry import Grid, lattice
from rtepetsc.io.results import EXPORTS, claims, exports, folders, pictures
from rtepetsc.io.results.sections import fullest, sections

VOLUMES = "tiff", "nifti"
GRIDS = {2: Grid(Domain(2, 0.7, (1.0, 1.9)), (7, 5)), 3: Grid(Domain(3, 0.7, (1.0, 1.9)), (7, 4, 5))}
SUMMARY = {
    "converged": np.True_,
    "history": {"first": np.array([9.0, 1.0]), "cost in $ or $_": [3.0, 0.0, np.nan]},
    "misfit": {"rms": np.float32(0.5), "noise": np.inf, "by_source": [0.4, 0.6], "sources": [-0.5, 0.5]},
}


def ramp(points):
    """A linear field that tells the axes apart."""
    return points @ [1.0, 10.0, 100.0][: points.shape[-1]]


def made(dim=3, scale=1.0, comm=MPI.COMM_SELF, rows=slice(0, 5)):
    grid = GRIDS[dim]
    box = (*grid.whole[:-1], rows)
    mu_a = scale * ramp(lattice(grid.centres))[box]
    return Result(grid, box, {"mu_a": mu_a, "a": mu_a + 5}, SUMMARY | {"scale": scale}, comm)


def read_with_vtk(folder):
    summary = json.loads((folder / "summary.json").read_text(), parse_constant=pytest.fail)
    return summary, pv.read(folder / summary["vtk"])


def assert_whole(folder, dim=3):
    """Returns the scale, after checking that the summary and the fields belong to one result."""
    summary, mesh = read_with_vtk(folder)
    assert mesh.n_cells == np.prod(GRIDS[dim].cells)
    assert mesh["mu_a"] == pytest.approx(summary["scale"] * ramp(mesh.cell_centers().points[:, :dim]), rel=1e-6)
    return summary["scale"]


def in_parallel(out):
    comm = MPI.COMM_WORLD
    for dim in GRIDS:
        result, whole = made(dim, comm=comm, rows=[slice(0, 2), slice(2, 2), slice(2, 5)][comm.rank]), made(dim)
        result.save(out / f"{dim}d", pictures=dim == 3, exports=VOLUMES)
        points = np.random.default_rng(0).uniform(-1, 2, (500, dim))
        for spread in (result, load_result(out / f"{dim}d")):
            np.testing.assert_array_equal(spread.gather(), whole.fields["mu_a"])
            np.testing.assert_allclose(spread.sample(points), whole.sample(points))
        for cut, expected in zip(sections(result), sections(whole), strict=comm.rank == 0):
            np.testing.assert_array_equal(cut.fields["mu_a"], expected.fields["mu_a"])
            np.testing.assert_equal(cut.maxima, expected.maxima)
    if comm.rank == 2:
        Path.write_text = full_disk
    with pytest.raises(OSError, match="No space"):
        replace(result, summary={}).save(out / "3d", overwrite=True)


def full_disk(*args, **keywords):
    raise OSError(errno.ENOSPC, "No space left on device")


def test_three_ranks_with_an_empty_one_write_what_one_rank_writes(mpirun, tmp_path):
    done = mpirun(3, "-m", "mpi4py", __file__, tmp_path)
    assert done.returncode == 0, done.stderr
    for dim in GRIDS:
        made(dim).save(tmp_path / f"serial{dim}", pictures=False, exports=VOLUMES)
        (summary, parallel), (_, serial) = (read_with_vtk(tmp_path / name) for name in (f"{dim}d", f"serial{dim}"))
        assert assert_whole(tmp_path / f"{dim}d", dim) == 1 and summary["ranks"] == 3
        assert parallel.bounds == pytest.approx([-0.7, 0.7] * (dim - 1) + [1, 1.9] + [0, 0] * (3 - dim))
        assert np.array_equal(parallel["a"], serial["a"])
        for name in map(EXPORTS.get, VOLUMES):
            assert (tmp_path / f"{dim}d" / name).read_bytes() == (tmp_path / f"serial{dim}" / name).read_bytes()
    assert sorted(path.name for path in tmp_path.glob("3d/*/*.vti")) == ["piece-0.vti", "piece-2.vti"]
    assert sorted(path.name for path in tmp_path.glob("3d/*.png")) == ["convergence.png", "image.png"]


def test_summary_is_strict_json_and_the_script_lies_beside_it(tmp_path):
    made().save(tmp_path, pictures=False)
    summary, _ = read_with_vtk(tmp_path)
    assert (summary["format_version"], summary["vtk"], summary["converged"]) == (1, "result.pvti", True)
    assert summary["misfit"]["noise"] is None and summary["history"]["first"] == [9, 1]
    assert summary["versions"]["rtepetsc"] == rtepetsc.__version__
    assert "paraview" in (tmp_path / "paraview_scene.py").read_text()


def test_names_with_markup_stay_text(tmp_path):
    name, result = 'μ <b a="1"> & more', made(2)
    replace(result, fields=result.fields | {name: result.fields["a"]}).save(tmp_path / "a & <b>", pictures=False)
    assert np.array_equal(read_with_vtk(tmp_path / "a & <b>")[1][name], result.fields["a"].ravel("F"))
    assert np.array_equal(load_result(tmp_path / "a & <b>").fields[name], result.fields["a"])


def test_overwriting_must_be_asked_for_and_keeps_other_files(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    made().save(tmp_path, pictures=False)
    pictures.draw_convergence(SUMMARY, tmp_path / "view.png")
    with pytest.raises(InputError, match="earlier result"):
        made(scale=2).save(tmp_path)
    assert assert_whole(tmp_path) == 1
    made(scale=2).save(tmp_path, overwrite=True, pictures=False)
    assert assert_whole(tmp_path) == 2
    names = {"notes.txt", "paraview_scene.py", "pieces-2", "result.pvti", "summary.json"}
    assert {path.name for path in tmp_path.iterdir()} == names


def test_a_result_is_whole_at_every_step_of_replacing_it(tmp_path, monkeypatch):
    made().save(tmp_path, pictures=False, exports=["tiff"])
    seen = []

    def watched(step):
        def call(*args, **keywords):
            seen.append(assert_whole(tmp_path))
            assert pv.read(tmp_path / "result.pvti").n_cells == 140
            for stack in tmp_path.glob("*.tif"):
                assert tifffile.imread(stack).max() == pytest.approx(made(scale=seen[-1]).fields["mu_a"].max())
            return step(*args, **keywords)

        return call

    for name in ("replace", "unlink", "write_text"):
        monkeypatch.setattr(Path, name, watched(getattr(Path, name)))
    made(scale=2).save(tmp_path, overwrite=True, pictures=False, exports=["tiff"])
    assert seen == sorted(seen) and set(seen) == {1, 2}


def test_a_failed_picture_is_only_a_warning(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(pictures, "draw_image", full_disk)
    made().save(tmp_path)
    assert assert_whole(tmp_path) == 1
    assert "the result is saved, but a picture could not be drawn" in caplog.text


def test_the_image_shows_an_absorber_where_it_is(tmp_path):
    spot = np.zeros(GRIDS[2].cells)
    spot[-1, -1] = 1
    replace(made(2), fields={"mu_a": spot}).save(tmp_path)
    red, _, blue = np.asarray(Image.open(tmp_path / "image.png").convert("RGB"), dtype=int).transpose(2, 0, 1)
    rows, columns = np.nonzero((red > 245) & (blue < 180))
    assert np.median(rows) < 0.4 * red.shape[0] and np.median(columns) > 0.65 * red.shape[1]
    assert (tmp_path / "convergence.png").exists()


def test_slices_pass_through_the_middle_of_the_strongest_absorber():
    mu_a = np.zeros(GRIDS[3].cells)
    mu_a[0, 0, 0], mu_a[6, 3, 4], mu_a[2:5, 1:4, 0:3] = 1, np.nan, 2
    result = replace(made(), fields={"mu_a": mu_a})
    assert fullest(result) == (3, 2, 1)
    assert [cut.place for cut in sections(result)][::2] == ["x2 = 0.175", "y = 1.27"]
    mu_a[2, 1, 0] = 2.2  # a rim that rings
    assert [cut.place for cut in sections(result)][::2] == ["x2 = 0.175", "y = 1.27"]


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("summary.json", Path.unlink, "has no summary.json"),
        ("summary.json", lambda path: path.write_text('{"format_version": 6}'), "format_version is 6"),
        ("result.pvti", lambda path: path.write_text("<VTK"), "cannot be read"),
        ("pieces-1/piece-0.vti", Path.unlink, "is missing"),
        ("pieces-1/piece-0.vti", lambda path: path.write_text(path.read_text()[:-900]), "truncated"),
    ],
)
def test_a_damaged_result_is_refused(tmp_path, name, damage, message):
    made().save(tmp_path, pictures=False)
    damage(tmp_path / name)
    with pytest.raises(InputError, match=message):
        load_result(tmp_path)


def test_sampling_is_linear_inside_constant_in_the_rim_and_nan_outside():
    points = np.array([[0.13, -0.2, 1.44], [0.7, 0.0, 1.5], [0.71, 0.0, 1.5]])
    assert made().sample(points) == pytest.approx([142.13, 150.6, np.nan], nan_ok=True)


def test_sampling_onto_a_mesh_keeps_its_own_arrays(tmp_path, caplog):
    points = np.array([[0, 0, 1.2], [0.3, 0, 1.2], [0, 0.3, 1.2], [0, 0, 2.5]])
    meshio.Mesh(points, [("tetra", [[0, 1, 2, 3]])], cell_data={"tag": [[7]]}).write(tmp_path / "in.vtu")
    made().sample_mesh(tmp_path / "in.vtu", tmp_path / "out.vtu")
    mesh = pv.read(tmp_path / "out.vtu")
    assert mesh["mu_a"] == pytest.approx([120, 120.3, 123, np.nan], nan_ok=True) and mesh["tag"] == [7]
    assert "1 of 4 nodes lie outside" in caplog.text
    meshio.Mesh(1000 * points, [("triangle", [[0, 1, 2]])]).write(tmp_path / "mm.stl", binary=True)
    (tmp_path / "bad.msh").write_text("no mesh")
    for name, message in ("mm.stl", "check the units"), ("bad.msh", "cannot be read"):
        with pytest.raises(InputError, match=message):
            made().sample_mesh(tmp_path / name, tmp_path / "other.vtu")


def test_a_resumed_series_replaces_later_frames_and_is_kept_with_the_result(tmp_path):
    for frames in ([(0, 1), (1, 2), (2, 3)], [(1, 4), (1.5, 5)]):
        series = Series(tmp_path / folders.UNFINISHED_SERIES, "iterates")
        for time, scale in frames:
            result = made(scale=scale)
            series(time, result.grid, result.box, result.fields)
    claims.finish_solve(tmp_path)
    reader = pv.get_reader(tmp_path / "series" / "iterates.pvd")
    assert reader.time_values == [0, 1, 1.5]
    reader.set_active_time_value(1)
    assert np.array_equal(reader.read()[0]["mu_a"], made(scale=4).fields["mu_a"].ravel("F"))
    assert [path.name for path in tmp_path.iterdir()] == ["series"]


def oblong(dim=3):
    grid = Grid(Domain(dim, (3.5, 1.2)[: dim - 1], (-1.0, 0.5)), GRIDS[dim].cells)
    return Result(grid, grid.whole, {"mu_a": ramp(lattice(grid.centres))}, {}, MPI.COMM_SELF)


@pytest.mark.parametrize("dim", [2, 3])
def test_exports_put_each_value_where_it_belongs(tmp_path, dim, monkeypatch):
    monkeypatch.setattr(exports, "BLOCK", 70 if dim == 3 else 14)
    oblong(dim).save(tmp_path, pictures=False, exports=("tiff", "nifti"))
    image = nibabel.load(tmp_path / "result.nii")
    for affine in image.get_sform(), image.get_qform():
        centres = nibabel.affines.apply_affine(affine, np.moveaxis(np.indices(image.shape), 0, -1))
        np.testing.assert_allclose(image.get_fdata(), ramp(centres[..., :dim]), atol=1e-4)
    with tifffile.TiffFile(tmp_path / "result.tif") as tiff:
        values, about, (across, up) = tiff.asarray(), tiff.imagej_metadata, tiff.pages.first.resolution
    *page, row, column = np.indices(values.shape)
    x2 = [(number - about["zorigin"]) * about["spacing"] for number in page]
    centres = np.stack([(column + 0.5 - about["xorigin"]) / across, *x2, (about["yorigin"] - row - 0.5) / up], axis=-1)
    np.testing.assert_allclose(values, ramp(centres), atol=1e-4)
    assert values.size == image.get_fdata().size == np.prod(GRIDS[dim].cells)


def test_exports_go_with_their_result_and_spare_the_users_files(tmp_path):
    (tmp_path / "result.nii").write_text("mine")
    for kind, message in ("nifti", "result.nii, which rtepetsc did not write"), ("tif", "did you mean 'tiff'"):
        with pytest.raises(InputError, match=message):
            made().save(tmp_path, exports=[kind])
    made().save(tmp_path, pictures=False, exports=["tiff"])
    made().save(tmp_path, overwrite=True, pictures=False)
    assert not (tmp_path / "result.tif").exists() and (tmp_path / "result.nii").read_text() == "mine"


def test_only_a_prism_that_version_1_lacks_needs_version_2(tmp_path):
    domains = {Domain(3, (1, 2)): 2, Domain(3, 1, (0, 1)): 2, Domain(3, (1, 1)): 1}
    for domain, version in domains.items():
        replace(made(), grid=Grid(domain, GRIDS[3].cells)).save(tmp_path, overwrite=True, pictures=False)
        result = load_result(tmp_path)
        assert result.summary["format_version"] == version and result.grid.domain.spans == domain.spans
    assert result.summary["grid"]["half_width"] == 1
    sample = load_result(Path(__file__).parent / "formats/2/result")
    assert sample.grid == oblong().grid and np.allclose(sample.fields["mu_a"], oblong().fields["mu_a"])


@pytest.fixture
def figures(monkeypatch):
    drawn = {}
    monkeypatch.setattr(pictures, "_write", lambda figure, path: drawn.update({path.name: figure}))
    return drawn


def test_the_slices_of_an_oblong_prism_share_one_scale(tmp_path, figures):
    grid = Grid(Domain(3, (30, 20), (40, 70)), GRIDS[3].cells)
    replace(made(), grid=grid, fields={"resolution": made().fields["a"]}).save(tmp_path)
    panels = [axes for axes in figures["image.png"].axes if axes.images]
    assert [axes.get_title() for axes in panels] == [f"resolution, {cut}" for cut in ("x2 = 5", "x1 = 0", "y = 55")]
    scales = [np.diag(axes.transData.get_matrix())[:2] for axes in panels]
    np.testing.assert_allclose(scales, scales[0][0])


def test_the_frame_shows_where_the_prediction_is_off(tmp_path):
    measured, predicted = np.zeros((2, 20, 30))
    measured[:5, :10], predicted[:5, 20:], measured[15:, :10] = 1, 1, np.nan
    comparison = {"title": "shot $3_$", "measured": measured, "predicted": predicted, "axes": ("column", "row")}
    replace(made(2), comparison=comparison).save(tmp_path)
    picture = np.asarray(Image.open(tmp_path / "frame.png").convert("RGB"), dtype=int)
    last = picture[:, picture.shape[1] * 2 // 3 :]
    red, green, blue = (np.median(np.argwhere(2 * last[..., k] > last.sum(axis=2) + 9), axis=0) for k in range(3))
    assert red[1] < blue[1] - 100 and red[0] < green[0] - 100
    made(2).save(tmp_path, overwrite=True, pictures=False)
    assert not (tmp_path / "frame.png").exists()


@pytest.mark.parametrize(
    ("sources", "label", "curves"),
    [([-1, 1, -1, 1], "source position", [[4, 5], [6, 7]]), ([2, 3, 1, 0], "shot", [[7, 6, 4, 5]])],
)
def test_the_misfit_of_several_views(tmp_path, figures, sources, label, curves):
    pictures.draw_convergence({"misfit": {"sources": sources, "by_source": [4, 5, 6, 7]}}, tmp_path / "c.png")
    (axes,) = figures["c.png"].axes
    assert axes.get_xlabel().startswith(label) and [line.get_ydata().tolist() for line in axes.lines] == curves


@pytest.mark.parametrize("suffix", ["vtu", "vtk"])
def test_sampling_keeps_names_with_markup_in_a_latin_1_folder(tmp_path, suffix, monkeypatch):
    names, mesh = ["skin & fat", '<"\u03bc">', "a&amp;b"], pv.Disc(center=(0, 1.5, 0), inner=0.1, outer=0.3)
    for name, arrays in zip(names, (mesh.point_data, mesh.cell_data, mesh.field_data), strict=True):
        arrays[name] = np.full(arrays.valid_array_len or 1, 7.0)
    mesh.save(tmp_path / "in.vtk")
    folder = tmp_path / os.fsdecode(b"Gr\xf6\xdfe")
    made(2).save(folder, pictures=False, exports=VOLUMES)
    source, out = (tmp_path / "in.vtk").rename(folder / "in.vtk"), folder / f"{folder.name}.{suffix}"
    load_result(folder).sample_mesh(source, out)
    made(2).sample_mesh(folder / "result.pvti", tmp_path / "nodes.vtu")
    assert pv.read(tmp_path / "nodes.vtu").cell_data["a"] == pytest.approx(made(2).fields["a"].ravel("F"))
    monkeypatch.setattr(Path, "write_bytes", full_disk)
    with pytest.raises(OSError, match="No space"):
        made(2).sample_mesh(source, out, overwrite=True)
    found = pv.read(out.rename(tmp_path / f"out.{suffix}"))
    assert [found[name][0] for name in names] == [7] * 3
    assert found["mu_a"] == pytest.approx(ramp(found.points[:, :2]))


def test_the_new_result_is_on_the_disk_before_the_old_one_and_the_checkpoint_go(tmp_path, monkeypatch):
    made().save(tmp_path, pictures=False)
    events, replace_file = [], Path.replace
    monkeypatch.setattr(os, "fsync", lambda handle: events.append(os.fstat(handle).st_ino))
    monkeypatch.setattr(Path, "replace", lambda *paths: (events.append("renamed"), replace_file(*paths)))
    for remover in "saving.clear_folder", "claims.discard_checkpoint":
        monkeypatch.setattr(f"rtepetsc.io.results.{remover}", lambda *_: events.append("removed"))
    made().save(tmp_path, overwrite=True, pictures=False)
    assert (tmp_path / "pieces-2").stat().st_ino in events
    assert events[-3:] == ["renamed", tmp_path.stat().st_ino, "removed"]
    events.clear()
    claims.finish_solve(tmp_path)
    assert events[:2] == [tmp_path.stat().st_ino, "removed"]


if __name__ == "__main__":
    in_parallel(Path(sys.argv[1]))
