"""Simulated scans: counts on a panel, with photon noise."""

import logging
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

from ..distribution.slabs import Slabs, Window
from ..experiment.case import Case
from ..experiment.geometry import Array
from ..experiment.panel import Panel, Parallel
from ..intake import model_for
from ..measurement.counts import panel_slabs
from ..measurement.data import check_size
from ..measurement.response import Response
from ..measurement.scan import Scan
from ..measurement.sheet import with_halo
from ..runtime.parallel import agreed, say
from ..views.geometries import split


@dataclass
class _Rows:
    """A Stack of which this rank has only the rows from `first` on."""

    values: Array
    first: int
    shape: tuple[int, ...]
    dtype: Any

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        shots, rows, columns = index
        assert self.first <= rows.start and rows.stop <= self.first + self.values.shape[1]
        return self.values[shots, rows.start - self.first : rows.stop - self.first, columns]


def simulate_scan(case: Case, panel: Panel, comm: MPI.Comm, whole: bool) -> Scan:
    """The frames of all turns, and as the flat the mean counts of each shot with nothing in the beam.

    In 3-D, a rank that does not want them `whole` keeps its own rows and the few around them, unless the case may
    choose, merge or transpose the rows.
    """
    instrument, noise = case.instrument, case.noise
    whole = whole or panel.dim == 2 or bool(instrument.given(("use_rows", "binning", "roll")))
    with agreed(comm):
        check_size("the scan", int(np.prod(panel.shape)) // (1 if whole else comm.size))
    slabs, random = Slabs(panel.shape, comm if panel.dim == 3 else MPI.COMM_SELF), np.random.default_rng(noise.seed)
    shares = _transmitted(case, panel, slabs, comm)
    if instrument.response is not None:
        shares = np.exp(-Response(instrument.response).measured(-np.log(shares.clip(1e-30))))
    flat = _open_beam(panel, slabs.part)
    gains = 1 + noise.gain * random.random((panel.rows, 1, panel.columns))[slabs.part]
    flat *= noise.photons / comm.allreduce(flat.max(initial=0), MPI.MAX) * gains
    frames = _counted(flat * shares, slabs, noise.white, random)
    most = min(comm.allreduce(int(frames.max(initial=0)), MPI.MAX), instrument.saturation or np.inf)
    frames = frames.clip(max=int(most)).astype(np.min_scalar_type(max(int(most) + 1, 256)))
    rows = np.arange(panel.rows) if whole else with_halo(slabs.part, panel.rows)[0]
    window = Window(slabs, rows.min(initial=panel.rows), rows.max(initial=-1) + 1)
    shape = len(panel.vectors), *panel.counts[::-1].tolist()

    def stack(own: Array) -> Any:
        values = np.ascontiguousarray(window.fetch(own).swapaxes(0, 1))
        return values.reshape(shape) if whole else _Rows(values, window.start, shape, values.dtype)

    vectors, parallel = panel.vectors.reshape(shape[0], -1).copy(), isinstance(panel, Parallel)
    if parallel:
        vectors[:, : panel.dim] /= np.linalg.norm(vectors[:, : panel.dim], axis=1, keepdims=True)
    return Scan(vectors=vectors, parallel=parallel, frames=stack(frames), flat=stack(flat.astype(np.float32)))


def _transmitted(case: Case, panel: Panel, slabs: Slabs, comm: MPI.Comm) -> Array:
    """I / I0 in this rank's rows."""
    with agreed(comm):
        model = model_for(case)
        views, warnings = split(model, panel), list(model.warnings([]))
    for warning in warnings:
        say(comm, f"warning: {warning}", logging.WARNING)
    shares = np.empty(slabs.local)
    for shots, view, line in views:
        parts = panel_slabs(view, comm)
        own = model.simulate(view, line, parts)
        shares[:, shots] = Window(parts, 0, len(shots)).fetch(own) if parts.axis else own
    return shares


def _counted(means: Array, slabs: Slabs, white: float, random: np.random.Generator) -> Array:
    """Counts with white and photon noise. Rank 0 draws them a frame at a time, so the ranks' number does not matter."""
    (rows, shots, columns), counts, photons = slabs.shape, np.empty(means.shape, np.int64), deepcopy(random)
    rows *= slabs.comm.rank == 0
    for _ in range(shots):  # the photons' random numbers follow all of the white noise's
        photons.standard_normal((rows, columns))
    root = Window(slabs, 0, rows)
    for shot in range(shots):
        frame = root.fetch(means[:, shot]) * (1 + white * random.standard_normal((rows, columns)))
        counts[:, shot] = root.add(photons.poisson(frame.clip(0)))
    return counts


def _open_beam(panel: Panel, rows: slice) -> Array:
    """(rows, shots, columns): the light of a point source, up to a factor."""
    rays = np.stack([panel.pixels(shot, rows) for shot in range(len(panel.vectors))], axis=1) - panel.starts(rows)
    return np.einsum("rsca,sa->rsc", rays, panel.normals) / np.linalg.norm(rays, axis=-1) ** panel.dim
