"""Simulated scans: counts on a panel, with photon noise."""

import logging

import numpy as np
from mpi4py import MPI

from ..errors import InputError
from ..experiment.case import Case
from ..experiment.fields import cell_means
from ..experiment.geometry import Array, Grid
from ..experiment.panel import Panel
from ..measurement.counts import panel_slabs
from ..measurement.data import check_size
from ..measurement.faces import Face, face_distances
from ..measurement.lines import Line, lines_of
from ..measurement.scan import Scan
from ..numerics.slabs import Window
from ..runtime.parallel import agreed, say
from ..transport.exchange import field_box
from ..transport.physical import limits
from ..views.scans import scan_medium, scan_model
from .tables import boundary_radiance

FINER = {2: 7, 3: 3}
"""By dimension, into how many parts each cell is cut along each axis."""
PARTS = 2
"""A pixel sums the light of so many parts along each of its sides."""
FINENESS = 1.5
"""How much finer than the fit's are the grids and angles of the scattered light."""


def planned_panel(case: Case, turn: float) -> Panel:
    if case.instrument.pixels is None:
        raise InputError("to simulate a scan, instrument.pixels must give [columns, rows], or [columns] in 2-D")
    columns, rows, *_ = *case.instrument.pixels, 1
    return Panel(case.instrument.vectors(case.domain, case.sources, turn), rows, columns)


def simulate_scan(case: Case, comm: MPI.Comm) -> Scan:
    """The frames of all turns, and as the flat the mean counts of each shot with nothing in the beam."""
    instrument, noise = case.instrument, case.noise
    with agreed(comm):
        panels = [planned_panel(case, turn) for turn in instrument.turns]
        check_size("the scan", sum(int(np.prod(panel.shape)) for panel in panels))
        rigs = [(panel, lines_of(panel, case.domain)[0]) for panel in panels]
        clear = all([scan_medium(case, *rig).scattering.absent for rig in rigs])
        warnings = limits(case.scattering, case.domain)
    for warning in warnings:
        say(comm, f"warning: {warning}", logging.WARNING)
    shares = np.concatenate(_traced(case, panels, comm) if clear else [_swept(case, *rig, comm) for rig in rigs])
    flat, random = np.concatenate([_open_beam(panel) for panel in panels]), np.random.default_rng(noise.seed)
    flat *= noise.photons / flat.max() * (1 + noise.gain * random.random(flat.shape[1:]))
    if instrument.response is not None:
        shares = np.exp(-_before(instrument.response, -np.log(shares.clip(1e-30))))
    frames = random.poisson((flat * shares * (1 + noise.white * random.standard_normal(flat.shape))).clip(0))
    frames = frames.clip(max=int(instrument.saturation or frames.max()))
    shape = len(flat), *flat.shape[4 - case.domain.dim :]
    return Scan(
        vectors=np.concatenate([panel.vectors for panel in panels]).reshape(len(flat), -1),
        frames=frames.astype(np.min_scalar_type(max(int(frames.max()) + 1, 256))).reshape(shape),
        flat=flat.astype(np.float32).reshape(shape),
    )


def _before(response: tuple[float, ...], integrals: Array) -> Array:
    """What a detector measures for these true line integrals: the inverse of its response, where that rises."""
    measured = np.arange(-3000, 30000) / 1000
    true = np.polynomial.polynomial.polyval(measured, response)
    below, above = np.minimum.accumulate(true[measured < 0][::-1])[::-1], np.maximum.accumulate(true[measured >= 0])
    return np.interp(integrals, np.append(below, above), measured)


def _open_beam(panel: Panel) -> Array:
    """(shots, rows, columns): the light of a point source, up to a factor."""
    rays = np.array([panel.pixels(shot) - source for shot, source in enumerate(panel.sources)])
    return np.einsum("srca,sa->src", rays, panel.normals) / np.linalg.norm(rays, axis=-1) ** panel.dim


def _traced(case: Case, panels: list[Panel], comm: MPI.Comm) -> list[Array]:
    """I / I0, as (shots, rows, columns), for direct or physically scattered light."""
    dim = case.domain.dim
    grid = Grid(case.domain, tuple(FINER[dim] * n for n in case.cells))
    say(comm, f"simulate: {' x '.join(map(str, grid.cells))} cells")
    across, layers, *rest = field_box(grid, comm)
    image = np.empty([part.stop - part.start for part in (layers, *rest, across)], dtype=np.float32)
    with agreed(comm):
        for index, layer in enumerate(range(layers.start, layers.stop)):
            image[index] = cell_means(case.absorption or 0.0, grid, (across, slice(layer, layer + 1), *rest), 1)[:, 0].T
    shares = []
    for panel in panels:
        scale = np.array([1, 1, 1 / PARTS, 1 / PARTS])[: dim + 1, None]
        fine = Panel(panel.vectors * scale, panel.rows * PARTS ** (dim - 2), panel.columns * PARTS)
        slabs = panel_slabs(fine, comm)
        light = np.exp(scan_model(case, grid, fine, slabs, fineness=FINENESS).predict(image))
        light = light.reshape(*light.shape[:2], panel.columns, PARTS).mean(axis=3)
        light = Window(slabs, 0, slabs.shape[slabs.axis]).fetch(light)
        shares.append(light.reshape(panel.rows, -1, *light.shape[1:]).mean(axis=1).swapaxes(0, 1))
    return shares


def _swept(case: Case, panel: Panel, line: Line, comm: MPI.Comm) -> Array:
    """The same under the paper's model, in which a ray keeps the radiance with which it leaves the prism."""
    medium, pose = scan_medium(case, panel, line), line.pose
    cells = np.multiply(case.cells, PARTS)[:: -1 if (pose.quarters or 0) % 2 else 1]
    grid, sources = Grid(medium.domain, tuple(cells.tolist())), pose.to_rig(panel.sources)
    absorption = pose.field(case.absorption or 0.0, case.domain)
    points, values = boundary_radiance(medium, grid, absorption, sources[:, 0], comm)
    faces = [Face(medium.domain, index, points, 1e-9 * medium.domain.depth) for index in range(2 * panel.dim - 1)]
    shares = np.ones((len(sources), panel.rows, panel.columns))
    for shot, source in enumerate(sources):
        rays = pose.to_rig(panel.pixels(shot)) - source
        ends = (np.transpose(medium.domain.spans)[:, None, None] - source) / np.where(rays == 0, 1e-30, rays)
        leaving = ends.max(axis=0).min(axis=-1)
        hit = leaving > ends.min(axis=0).max(axis=-1)
        exits = source + leaving[hit, None] * rays[hit]
        owners, found = face_distances(medium.domain, exits)[:, :-1].argmin(axis=1), np.empty((len(exits), 1))
        for index in np.unique(owners):
            found[owners == index] = faces[index].interpolate(values[:, [shot]], exits[owners == index])[0]
        shares[shot, hit] = np.exp(found[:, 0])
    return shares
