"""The radiance inside the reconstructed medium, as one frame for each source."""

import numpy as np

from ..convexification.choices import Choices
from ..experiment.fan import Fan, Images, Slices
from ..experiment.geometry import Array, midpoints
from ..experiment.medium import Medium
from ..runtime.progress import Progress
from .exchange import slab, to_cells
from .radiance import coarsened
from .sweep import Sweep


def _plane(medium: Medium, plane: Fan, image: Array, sources: Array) -> Array:
    """ln u (sources, rows, cells) at the centres of the grid's cells."""
    across, up = image.shape[1] // plane.cells[0], medium.sublayers(plane.cells[1])
    sweep = Sweep(medium, plane.refined(across, up), sources, medium.directions(per_radian=24))
    levels = [sweep.read(step, sweep.centres)[..., 0].T for step in sweep.steps(image.repeat(up, axis=0)[..., None])]
    return coarsened(midpoints(np.log(np.clip(levels, 1e-300, None))), up, across).transpose(2, 0, 1)


def radiance_frames(choices: Choices, sources: Array, images: Images, progress: Progress) -> None:
    """A frame's time is its source's position, alpha."""
    fan, comm = choices.fan, progress.comm
    if isinstance(fan, Slices):
        progress.warn('in 3-D, the radiance series needs solver.scheme = "box"')
        return
    planes = {p: _plane(choices.medium, fan[p : p + 1], image, sources) for p, image in images.items()}
    for index, alpha in enumerate(sources):
        w = to_cells(fan, {p: values[index] for p, values in planes.items()}, comm)
        progress.series["radiance"](float(alpha), fan.grid, slab(fan.grid, comm), {"radiance": np.exp(w)})
