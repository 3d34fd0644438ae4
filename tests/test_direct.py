"""The projector against chords of balls, and against its own transpose."""

from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI
from scipy.spatial.transform import Rotation

import rtepetsc as rt
from rtepetsc.experiment.fields import cell_means
from rtepetsc.experiment.geometry import Grid
from rtepetsc.experiment.orbit import orbit_panel
from rtepetsc.experiment.panel import Panel
from rtepetsc.measurement.counts import panel_slabs
from rtepetsc.transport.direct.in_volume import InVolume
from rtepetsc.transport.direct.operator import projector

CONE = {"orbit": "cone", "source_distance": 5.0, "panel_distance": 2.0}
ORBITS = {
    "circle": (CONE, "InSheets"),
    "parallel": ({"orbit": "parallel"}, "InSheets"),
    "helix": (CONE | {"rise": 1.5, "axis": 14.2, "centre_row": 7.0}, "InSheets"),
    "about y": (CONE, "InSheets"),
    "about x1": ({"orbit": "parallel"}, "InSheets"),
    "rolled": (CONE | {"roll": 7.0}, "Rectified"),
    "tilted": ({"orbit": "parallel", "tilt": 12.0, "roll": 80.0}, "Rectified"),
    "steep": (CONE | {"tilt": 50.0}, "InVolume"),
}
RIGS = [(2, 0), (2, 50), (2, 180), (3, 0), (3, 90), (3, 180), (3, 270), (3, 35), (3, "skew")]
RIGS += [(2, "circle"), (2, "parallel"), *((3, name) for name in ORBITS)]


def rig(dim, turn, pitch=0.12):
    domain = rt.Domain(dim, (1.0, 0.7)[: dim - 1], (2.0, 3.6))
    if turn in ORBITS:
        instrument = rt.Instrument(pitch=pitch, **ORBITS[turn][0])
        panel = orbit_panel(instrument, domain, np.array([0, 37, 90, 200, 315.0]), 1 if dim == 2 else 19, 33)
        axes = {"about y": [0, 2, 1], "about x1": [1, 0, 2]}.get(turn, range(dim))
        shift = np.outer([panel.point_sources, 1, 0, 0][: dim + 1], domain.centre)
        return domain, replace(panel, vectors=(panel.vectors - shift)[..., axes] + shift)
    line = {"first_source": (-0.9, 0.1, -1)[:: 4 - dim], "last_source": (1.5, 0.1, -1)[:: 4 - dim]}
    instrument = rt.Instrument(panel=(0.2, -0.1, 5.0)[:: 4 - dim], pitch=pitch, shots=5, **line)
    vectors = instrument.vectors(domain, rt.Sources(), 0 if turn == "skew" else turn)
    if turn == "skew":
        vectors[:, :2] -= domain.centre
        vectors = vectors @ Rotation.from_rotvec([0.3, -0.2, 0.7]).as_matrix()
        vectors[:, :2] += domain.centre
    return domain, Panel(vectors, 1 if dim == 2 else round(2.3 / pitch), round(4 / pitch))


def error(dim, turn, n, pitch=0.12):
    """The rms difference from the chords of a ball, averaged over each pixel."""
    domain, panel = rig(dim, turn, pitch)
    ball, grid = rt.Ball((0.2, 0.1, 2.9)[:: 4 - dim], 0.5, 1.0), Grid(domain, (n, n - 3, n + 2)[:: 4 - dim])
    image = np.moveaxis(cell_means(ball, grid, grid.whole), 0, -1).astype(np.float32)
    found = projector(grid, panel, panel_slabs(panel, MPI.COMM_SELF)).predict(image)
    vectors = panel.vectors * np.array([1, 1, 1 / 6, 1 / 6])[: dim + 1, None]
    fine = replace(panel, vectors=vectors, rows=panel.rows * 6 ** (dim - 2), columns=panel.columns * 6)
    rays = np.stack([fine.pixels(shot) for shot in range(5)], axis=1) - fine.starts()
    to_centre = ball.centre - fine.starts()
    miss = (to_centre**2).sum(axis=-1) - (rays * to_centre).sum(axis=-1) ** 2 / (rays**2).sum(axis=-1)
    chords = 2 * np.sqrt((0.25 - miss).clip(0)).reshape(panel.rows, -1, 5, panel.columns, 6).mean(axis=(1, 4))
    return np.linalg.norm(found + chords) / np.linalg.norm(chords)


@pytest.mark.parametrize(("dim", "turn"), RIGS)
def test_line_integrals_converge_to_the_chords_of_a_ball(dim, turn):
    coarse, fine = error(dim, turn, 14), error(dim, turn, 42)
    assert fine < 0.02 and fine < coarse / 3


@pytest.mark.parametrize(("dim", "turn"), RIGS)
def test_the_adjoint_is_the_transpose(dim, turn):
    domain, panel = rig(dim, turn)
    grid, random = Grid(domain, (31, 9, 12)[:: 4 - dim]), np.random.default_rng(0)
    model = projector(grid, panel, panel_slabs(panel, MPI.COMM_SELF))
    image = random.standard_normal((*grid.cells[1:], 31), dtype=np.float32)
    readings = model.tangent(image)
    assert np.vdot(model.adjoint(readings), image) == pytest.approx(np.vdot(readings, readings), rel=1e-4)


@pytest.mark.parametrize("name", ORBITS)
@pytest.mark.parametrize("cells", [(9, 5, 11), (30, 21, 26)])
def test_an_orbit_gets_the_fastest_tracer_and_it_agrees_with_single_beams(name, cells):
    domain, panel = rig(3, name)
    grid, slabs = Grid(domain, cells), panel_slabs(panel, MPI.COMM_SELF)
    bump = cell_means(rt.Bump((0.2, 0.1, 2.9), 0.6, 1.0), grid, grid.whole)
    image, model = np.moveaxis(bump, 0, -1).astype(np.float32), projector(grid, panel, slabs)
    expected = InVolume(grid, panel, slabs).predict(image)
    assert type(model).__name__ == ORBITS[name][1]
    assert np.linalg.norm(model.predict(image) - expected) < 0.5 / cells[0] * np.linalg.norm(expected)
