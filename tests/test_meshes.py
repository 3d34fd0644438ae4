"""Surfaces, tagged meshes, volumes and images give the coefficient that they draw."""

import re
import runpy
from pathlib import Path

import meshio
import numpy as np
import pytest
import pyvista
from PIL import Image

from rtepetsc.errors import InputError
from rtepetsc.experiment.geometry import Domain, Grid, lattice
from rtepetsc.io.cases.case_file import load_case

MESHES = Path(__file__).parents[1] / "meshes"
RANDOM = np.random.default_rng(0).uniform([-0.5, -0.5, 1], [0.5, 0.5, 2], (20_000, 3))


@pytest.fixture
def field(tmp_path):
    def field(file, keys="", dim=3):
        text = f"domain.dim = {dim}\ngrid.cells = {[4] * dim}\n[absorption]\nfile = '{file}'\n{keys}"
        (tmp_path / "case.toml").write_text(text)
        return load_case(tmp_path / "case.toml").absorption

    return field


def box(shift=0.0):
    """The points and triangles of the cube of side 0.5 about (shift, 0, 1.5)."""
    cube = pyvista.Box((shift - 0.25, shift + 0.25, -0.25, 0.25, 1.25, 1.75)).triangulate()
    return np.array(cube.points, dtype=float), np.array(cube.regular_faces)


def in_box(points, shift=0.0):
    return (abs(points - [shift, 0, 1.5]) < 0.25).all(axis=-1)


def write(path, points, triangles):
    meshio.write(path, meshio.Mesh(points, [("triangle", triangles.astype(np.int32))]))


def test_shipped_meshes_are_what_the_script_makes(tmp_path):
    runpy.run_path(str(MESHES / "make_meshes.py"))["main"](tmp_path)
    for name in ("ring.stl", "organ.msh", "layers.vtu"):
        made, shipped = meshio.read(tmp_path / name), meshio.read(MESHES / name)
        np.testing.assert_allclose(made.points[made.cells[0].data], shipped.points[shipped.cells[0].data], atol=1e-5)


def test_ring_is_the_torus(field):
    ring = field(MESHES / "ring.stl", "value = 5\nbackground = 1\nscale = 0.01\nshift = [0, 0, 1.5]")
    x1, x2, y = (RANDOM - [0, 0, 1.5]).T
    height = y * np.cos(np.pi / 6) - x2 / 2
    distance = np.hypot(np.sqrt(x1**2 + x2**2 + y**2 - height**2) - 0.24, height) - 0.09
    assert set(ring(RANDOM[distance < -0.006])) == {5}
    assert set(ring(RANDOM[distance > 0.002])) == {1}


@pytest.mark.parametrize("suffix", ["stl", "obj", "ply", "off", "vtu", "vtk"])
def test_lines_through_edges_count_once(field, tmp_path, suffix):
    write(tmp_path / f"box.{suffix}", *box())
    points = lattice(Grid(Domain(3), (16, 16, 16)).centres)
    assert (field(f"box.{suffix}", "value = 2")(points) == 2 * in_box(points)).all()


def test_overlapping_bodies_and_flipped_normals(field, tmp_path):
    (first, triangles), (second, _) = box(), box(0.125)
    write(tmp_path / "two.stl", np.vstack([first, second]), np.vstack([triangles, triangles + 8]))
    assert (field("two.stl", "value = 1")(RANDOM) == in_box(RANDOM) | in_box(RANDOM, 0.125)).all()
    triangles[::3] = triangles[::3, ::-1]
    write(tmp_path / "flipped.stl", first, triangles)
    assert (field("flipped.stl", "value = 1")(RANDOM) == in_box(RANDOM)).all()


def test_tags_agree_with_a_cell_search(field):
    grid = pyvista.from_meshio(meshio.read(MESHES / "organ.msh"))
    cells = grid.find_containing_cell(RANDOM)
    tags = np.where(cells < 0, 0, grid["gmsh:physical"][cells])
    organ = field(MESHES / "organ.msh", "background = 1\ntags = {1 = 0.3, core = 0.7}")
    assert np.isclose(organ(RANDOM), np.array([1, 0.3, 0.7])[tags]).mean() > 0.9995
    assert ((field(MESHES / "organ.msh", "tags.core = 1")(RANDOM) == 1) == (tags == 2)).mean() > 0.9995
    section = field(MESHES / "organ.msh", "background = 1\ntags = {1 = 0.3, core = 0.7}", dim=2)
    assert section(RANDOM[:, ::2]) == pytest.approx(organ(RANDOM * [1, 0, 1]))


def test_a_mesh_that_fills_the_domain_covers_its_boundary(field):
    layers = field(MESHES / "layers.vtu", "array = 'tag'")
    values = layers(lattice(Grid(Domain(3), (16, 16, 20)).edges))
    assert (set(values[..., :4].flat), set(values[..., 8:13].flat), set(values[..., 17:].flat)) == ({1}, {2}, {3})
    assert (np.diff(values) >= 0).all()


def test_flat_mesh_of_triangles_and_quadrilaterals(field, tmp_path):
    points = [[-0.5, 1, 0], [0, 1, 0], [0, 2, 0], [-0.5, 2, 0], [0.5, 1, 0]]
    cells = [("line", [[0, 1]]), ("quad", [[0, 1, 2, 3]]), ("triangle", [[1, 2, 4]])]
    meshio.write(tmp_path / "flat.vtu", meshio.Mesh(points, cells, cell_data={"part": [[9], [1], [2]]}))
    x1, _, y = RANDOM.T
    expected = np.where(x1 < 0, 3, 4 * (y < 2 - 2 * x1))
    assert (field("flat.vtu", "tags = {1 = 3, 2 = 4}", dim=2)(RANDOM[:, ::2]) == expected).all()


@pytest.mark.parametrize("suffix", ["vti", "vtr", "vtk"])
@pytest.mark.parametrize("on_cells", [True, False])
def test_vtk_volumes(field, tmp_path, suffix, on_cells):
    volume = pyvista.ImageData(dimensions=(3, 4, 5), spacing=(1, 2, 0.5), origin=(-1, -3, 0))
    if suffix == "vtr":
        volume = pyvista.RectilinearGrid(np.array([-1, 0.5, 1]), volume.cast_to_rectilinear_grid().y, np.arange(5) / 2)
    places = np.array((volume.cell_centers() if on_cells else volume).points)
    volume["mu"] = np.arange(len(places)) + 1.0
    volume.save(tmp_path / f"v.{suffix}")
    found = field(f"v.{suffix}", "scale = 0.1\nshift = [0, 0, 1.4]\nbackground = 0.5")
    assert (found(0.1 * places + [0, 0, 1.4]) == volume["mu"]).all()
    assert found(np.array([0.4, 0, 1.5])) == 0.5


def test_images_are_upright_and_grey_is_a_share(field, tmp_path):
    pixels = np.array([[255, 0, 0], [0, 0, 51]], dtype=np.uint8)
    Image.fromarray(pixels).convert("RGB").save(tmp_path / "p.png")
    Image.fromarray(pixels.astype(np.uint16) * 257).save(tmp_path / "p.tif")
    points = np.array([[-0.4, 1.9], [0.4, 1.1], [-0.4, 1.1]])
    for name in ("p.png", "p.tif"):
        assert field(name, "value = 6\nbackground = 1", dim=2)(points) == pytest.approx([6, 2, 1])
    assert field("p.png", "value = 5\ninvert = true", dim=2)(points) == pytest.approx([0, 4, 5])
    Image.fromarray(pixels).save(tmp_path / "stack.tif", save_all=True, append_images=[Image.fromarray(pixels // 5)])
    line = np.array([[-0.4, x2, 1.9] for x2 in (-0.3, -0.1, 0.1, 0.3)])
    assert field("stack.tif", "value = 5\nthickness = 0.4")(line) == pytest.approx([0, 5, 1, 0])


@pytest.mark.parametrize(
    ("file", "keys", "message"),
    [
        (MESHES / "ring.stl", "", "'value' is needed"),
        (MESHES / "ring.stl", "value = 1\nshift = [0, 0, 99]", "outside the domain"),
        (MESHES / "ring.stl", "tags.1 = 1", "'tags' does not apply to a closed surface"),
        (MESHES / "organ.msh", "", "needs 'tags'"),
        (MESHES / "organ.msh", "tags.cor = 1", "did you mean 'core'?"),
        (MESHES / "organ.msh", "tags.core = -1", "tags.core must be 0 or more"),
        (MESHES / "layers.vtu", "array = 'tg'", "did you mean 'tag'?"),
        (MESHES / "make_meshes.py", "", "type of file is unknown"),
        ("open.stl", "value = 1", "not closed: 3 edges"),
        ("negative.npy", "", "must be 0 or more"),
        ("pickled.npy", "", "cannot be read as a NumPy array"),
    ],
)
def test_refusals(field, tmp_path, file, keys, message):
    points, triangles = box()
    write(tmp_path / "open.stl", points, triangles[1:])
    np.save(tmp_path / "negative.npy", -np.ones((2, 2, 2)))
    np.save(tmp_path / "pickled.npy", np.array([{}]))
    with pytest.raises(InputError, match=re.escape(message)):
        field(file, keys)


@pytest.mark.parametrize("name", ["ring.stl", "organ.msh", "layers.vtu", "v.vti", "v.vtk", "v.npy", "v.png"])
@pytest.mark.parametrize("share", [0.1, 0.5, 0.8])
def test_a_cut_file_is_refused(field, tmp_path, name, share):
    values = np.random.default_rng(0).integers(0, 255, (9, 9, 9), dtype=np.uint8)
    np.save(tmp_path / "v.npy", values)
    Image.fromarray(values.reshape(27, 27)).save(tmp_path / "v.png")
    if name.startswith("v.vt"):
        pyvista.wrap(values).save(tmp_path / name)
    whole = ((tmp_path if name.startswith("v.") else MESHES) / name).read_bytes()
    (tmp_path / name).write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(InputError, match="truncated"):
        field(name, "" if name.endswith(("vti", "vtk", "npy")) else "value = 1")
