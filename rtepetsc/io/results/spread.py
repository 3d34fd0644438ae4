"""Fields that are spread over ranks: what the writers need of a result."""

from dataclasses import dataclass
from typing import Any, overload

import numpy as np
from mpi4py import MPI

from ...errors import require
from ...experiment.geometry import Array, Box, Grid


@dataclass(frozen=True)
class Spread:
    """The fields of `Result`, which describes them."""

    grid: Grid
    box: Box
    fields: dict[str, Array]
    summary: dict[str, Any]
    comm: MPI.Comm
    comparison: dict[str, Any] | None = None

    @property
    def main(self) -> str:
        """The field that is shown unless another is asked for: mu_a or, in a plan, the resolution."""
        return "mu_a" if "mu_a" in self.fields else next(iter(self.fields))

    @overload
    def gather(self, name: str = ..., box: Box | None = ..., *, root: None = ...) -> Array: ...

    @overload
    def gather(self, name: str = ..., box: Box | None = ..., *, root: int) -> Array | None: ...

    def gather(self, name: str = "mu_a", box: Box | None = None, *, root: int | None = None) -> Array | None:
        """A whole field, or its part in a box of cells, on every rank or on `root` alone. Mind the memory."""
        wanted = [range(n)[part] for n, part in zip(self.grid.cells, box or self.grid.whole, strict=True)]
        held = [
            np.array([i for i in cells if own.start <= i < own.stop], int)
            for cells, own in zip(wanted, self.box, strict=True)
        ]
        values = self._field(name)[np.ix_(*(i - own.start for i, own in zip(held, self.box, strict=True)))]
        part = np.ix_(*((i - cells.start) // cells.step for i, cells in zip(held, wanted, strict=True))), values
        parts = self.comm.allgather(part) if root is None else self.comm.gather(part, root)
        if parts is None:
            return None
        whole = np.empty([len(cells) for cells in wanted])
        for where, values in parts:
            whole[where] = values
        return whole

    def _field(self, name: str) -> Array:
        require(name in self.fields, f"the result has no field {name!r}; it has {', '.join(self.fields)}")
        return self.fields[name]
