"""The projector against chords of balls, and against its own transpose."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.spatial.transform import Rotation

import rtepetsc as rt
from rtepetsc.experiment.fields import cell_means
from rtepetsc.experiment.geometry import Grid
from rtepetsc.experiment.panel import Panel
from rtepetsc.measurement.counts import panel_slabs
from rtepetsc.transport.direct.operator import projector

RIGS = [(2, 0), (2, 50), (2, 180), (3, 0), (3, 90), (3, 180), (3, 270), (3, 35), (3, "skew")]


def rig(dim, turn, pitch=0.12):
    domain = rt.Domain(dim, (1.0, 0.7)[: dim - 1], (2.0, 3.6))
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
    fine = Panel(
        panel.vectors * np.array([1, 1, 1 / 6, 1 / 6])[: dim + 1, None], panel.rows * 6 ** (dim - 2), panel.columns * 6
    )
    rays = np.stack([fine.pixels(shot) - source for shot, source in enumerate(panel.sources)], axis=1)
    to_centre = (ball.centre - panel.sources)[:, None]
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
