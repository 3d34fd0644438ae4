"""The radiance inside the reconstructed medium, as one frame for each source."""

from collections.abc import Iterator

import numpy as np

from ..experiment.fan import Fan
from ..experiment.geometry import Array, midpoints
from ..experiment.medium import Medium
from ..transport.block import ROUGH
from ..transport.exchange import from_rig, to_cells
from ..transport.paper import Paper
from ..transport.radiance import coarsened
from ..transport.sweep import Sweep
from .view import View


def _planes(medium: Medium, fan: Fan, mu_a: Array, sources: Array) -> Array:
    """ln u (sources, planes, rows, cells) at the centres of the fan's cells."""
    up = medium.sublayers(fan.cells[1])
    sweep = Sweep(medium, fan.refined(1, up), sources, medium.directions(ROUGH))
    levels = [sweep.read(step, sweep.centres).swapaxes(0, 1) for step in sweep.steps(mu_a.repeat(up, axis=0))]
    return coarsened(midpoints(np.log(np.clip(levels, 1e-300, None))), up, 1).transpose(2, 3, 0, 1)


def radiances(view: View, image: Array, factor: float) -> Iterator[tuple[float, Array]]:
    """Each source's position and radiance, on the case's grid, under the paper's model. Collective."""
    grid, comm = view.case.grid, view.comm
    model = view.term(grid, factor).model
    assert isinstance(model, Paper)
    blocks = [_planes(model.medium, fan, mu_a.astype(float), view.sources) for fan, mu_a in model.on_planes(image)]
    fan, first = Fan.through(view.seen(grid)), model.slabs.box[0].start
    for index, alpha in enumerate(view.sources):
        planes = [plane for block in blocks for plane in block[index] if grid.domain.dim == 3 or comm.rank == 0]
        w = to_cells(fan, dict(enumerate(planes[model.order], first)), comm)
        yield float(alpha), np.exp(from_rig(w, fan.grid, view.pose, grid, comm))
