"""From the counts of a scan to rays."""

from typing import Any

import numpy as np
from mpi4py import MPI

from ..experiment.case import Case
from ..experiment.geometry import Array
from ..experiment.panel import Panel
from ..numerics.slabs import Slabs
from ..runtime.parallel import agreed
from .rays import Rays
from .scan import Scan, Stack


def panel_slabs(panel: Panel, comm: MPI.Comm) -> Slabs:
    """Ranks hold runs of a panel's rows or, in 2-D, of its shots."""
    return Slabs(panel.shape, comm, axis=int(panel.dim == 2))


def scan_rays(case: Case, scan: Scan, shots: Array, panel: Panel, comm: MPI.Comm) -> tuple[Rays, dict[str, Any]]:
    """The rays of one view, and a report. `shots` are its numbers in the scan, in their order along the line."""
    slabs, flat = panel_slabs(panel, comm), panel.dim == 2

    def read(stack: Stack, each: bool = True) -> Array:
        part = np.asarray(stack[:] if flat else stack[..., slabs.part, :], dtype=np.float32)
        part = part.reshape(-1, slabs.local[0], panel.columns)
        part = part[shots] if each and len(part) == scan.shape[0] else part.mean(axis=0, keepdims=True)
        return part.swapaxes(0, 1)

    with agreed(comm):
        if scan.sinogram is not None:
            value = -read(scan.sinogram)
            variance = np.full_like(value, (np.median(abs(np.diff(value, 2, axis=2))) / 0.6745) ** 2 / 6)
        else:
            assert scan.frames is not None
            dark = 0.0 if scan.dark is None else read(scan.dark, each=False)
            counts = (read(scan.frames) - dark).clip(0.5)
            value, variance = np.log(counts / (read(scan.reference or scan.flat) - dark)), 1 / counts
    if case.instrument.response:
        value = -np.polynomial.polynomial.polyval(-value, case.instrument.response).astype(np.float32)
    own = slice(None), slabs.box[1]
    rays = Rays(slabs, value[own].copy(), 1 / variance[own], relative=scan.reference is not None)
    return rays, {"detectors": panel.rows * panel.columns, "sources": len(shots), "flaws": []}
