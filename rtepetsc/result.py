"""A reconstruction, spread over the ranks that computed it."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from .errors import require
from .experiment.geometry import Array
from .io.results.spread import Spread
from .runtime.parallel import agreed, on_root, say, share

Name = str | PathLike[str]


@dataclass(frozen=True)
class Result(Spread):
    """`fields` holds this rank's cells, `box`, of `grid`. `summary` is the same on every rank.

    `comparison`, on rank 0 only, is what frame.png shows: a "title", the "measured" and "predicted" -ln(I / I0) as
    2-D arrays whose axis 0 is vertical, and the labels of the horizontal and vertical "axes".

    Every method is collective: all ranks of `comm` call it, with the same arguments.
    """

    def save(
        self, folder: Name, overwrite: bool = False, *, pictures: bool = True, exports: Iterable[str] = ()
    ) -> None:
        """Writes the VTK files, summary.json and a ParaView script, and after them the pictures.

        `exports` may name "tiff" and "nifti", for mu_a in these formats too, and "stl" for the surfaces of shapes.
        If the writing fails or is killed, an earlier result in the folder stays whole.
        """
        from .io.results import locks, saving

        kinds = saving.export_kinds(exports)
        with locks.locked(Path(folder), self.comm):
            saving.save(self, Path(folder), overwrite, kinds)
            if pictures:
                saving.draw(self, Path(folder))

    def sample(self, points: ArrayLike, name: str = "mu_a") -> Array:
        """A field at points of shape (..., dim): linear between cell centres, and NaN outside the prism."""
        from scipy.ndimage import map_coordinates

        values, x, dim = self._field(name), np.asarray(points, dtype=float), self.grid.domain.dim
        require(x.shape[-1:] == (dim,), f"points must have shape (..., {dim}), not {x.shape}")
        cells = np.array(self.grid.cells)
        index = (x.reshape(-1, dim) - [lower for lower, _ in self.grid.domain.spans]) / self.grid.spacing
        inside = (abs(index / cells - 0.5) <= 0.5 + 1e-6).all(axis=1)
        local = np.clip(index[inside] - 0.5, 0, cells - 1) - [part.start for part in self.box]
        total = np.where(inside, 0.0, np.nan)
        if values.size:  # cells of other ranks count as zero here, so that the ranks' values add up
            total[inside] = map_coordinates(values, local.T, output=float, order=1, mode="grid-constant")
        self.comm.Allreduce(MPI.IN_PLACE, total)
        return total.reshape(x.shape[:-1])

    def sample_mesh(self, mesh: Name, out: Name, *, overwrite: bool = False) -> None:
        """Copies a mesh file to `out`, a .vtu or .vtk file, with every field sampled at its nodes."""
        from .io.results import meshes

        with agreed(self.comm):
            if self.comm.rank == 0:
                carrier = meshes.read_mesh(Path(mesh))
                meshes.claim_mesh(Path(out), overwrite)
        points = on_root(self.comm, lambda: meshes.nodes(carrier, self.grid.domain.dim))
        fields = {name: self.sample(points, name) for name in self.fields}
        outside = int(np.isnan(list(fields.values())).all(axis=0).sum())
        require(outside < len(points), f"{mesh}: no node lies in the prism {self.grid.domain.spans}; check the units")
        if outside:
            say(
                self.comm,
                f"warning: {outside} of {len(points)} nodes lie outside the prism and get NaN",
                logging.WARNING,
            )
        on_root(self.comm, lambda: meshes.write_mesh(carrier, fields, Path(out)))

    def view(
        self, out: Name | None = None, *, field: str | None = None, level: float | None = None, overwrite: bool = False
    ) -> None:
        """Slices and isosurfaces, in a window or in the PNG file `out`. Gathers the field on rank 0.

        There is one isosurface at `level` or, by default, one at half of each distinct body's peak.
        """
        from .io.results import scene

        field = field or self.main
        names = [field, *({f"{field}_true"} & set(self.fields))]
        fields: dict[str, Any] = {name: self.gather(name, root=0) for name in names}
        whole = replace(self, box=self.grid.whole, fields=fields, comm=MPI.COMM_SELF)
        on_root(self.comm, lambda: scene.show(whole, None if out is None else Path(out), field, level, overwrite))


def load_result(folder: Name, *, comm: MPI.Comm | None = None) -> Result:
    """Reads a saved result, a slab along y for each rank, whatever the number of ranks that wrote it."""
    from .io.results import saving, vtk_files

    comm = MPI.COMM_WORLD if comm is None else comm
    summary, grid = on_root(comm, lambda: saving.read_summary(Path(folder)))
    box = (*grid.whole[:-1], share(grid.cells[-1], comm))
    with agreed(comm):
        fields = vtk_files.read_box(Path(folder, summary["vtk"]), box)
    return Result(grid, box, fields, summary, comm)
