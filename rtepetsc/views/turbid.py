"""The rays of a scan through a medium that scatters physically, as each stage needs them."""

from dataclasses import replace

import numpy as np

from ..experiment.geometry import Array, Domain, Grid
from ..experiment.panel import Panel
from ..experiment.scattering import Scattering
from ..measurement.rays import Rays
from ..transport.direct import Direct
from ..transport.model import Model, image_slabs
from ..transport.physical import Physical
from ..transport.physical.beams import scattering_depths
from ..transport.physical.resolution import typical_mu_s

EDGE = 0.25
"""The part of a pixel to which the place of the prism's outline on the panel is trusted."""
ROUGH = 0.6
"""The fineness of the model that estimates the scatter for the start."""
STEPS = 10
"""Steps towards the rough image behind that estimate. More would begin to fit the noise."""
FAINT = 0.3
"""Where direct light is a smaller share of a reading than this, its detail is left damped rather than made noisy."""
f32 = np.float32


def doubting_outline(rays: Rays, panel: Panel, domain: Domain, scattering: Scattering) -> Rays:
    """The rays, with less weight where the direct light jumps, as it does along a face seen edge on.

    There the least error in the geometry outweighs the noise. A reference shares that error, and so removes it.
    """
    if rays.relative:
        return rays
    (rows, shots, _), tall = rays.slabs.box, panel.dim - 2
    wider, box = Panel(panel.vectors, panel.rows + 2 * tall, panel.columns + 2), slice(rows.start, rows.stop + 2 * tall)
    direct = np.exp(-scattering_depths(domain, wider, (box, shots), typical_mu_s(scattering, domain), None))
    bend = abs(np.diff(direct, 2, axis=2))
    if tall:
        bend = bend[1:-1] + abs(np.diff(direct[..., 1:-1], 2, axis=0))
    doubt = (EDGE * bend * np.exp(-rays.value.clip(-20))).clip(max=1)
    return replace(rays, weight=rays.weight / (1 + rays.weight * doubt**2))


def _rough_image(model: Model, rays: Rays, change: Array, grid: Grid) -> tuple[Array, Array]:
    """Conjugate gradients on the linearised least squares: an image, and what it leaves of the change in ln I."""
    slabs = image_slabs(grid, rays.slabs.comm)
    image, direction, before = np.zeros(slabs.local, f32), np.zeros(slabs.local, f32), 1.0
    for _ in range(STEPS):
        gradient = model.adjoint(rays.weight * change)
        if not (size := slabs.total(gradient.astype(float) ** 2)):
            break
        direction, before = gradient + f32(size / before) * direction, size
        moved = model.tangent(direction)
        step = f32(size / rays.slabs.total(rays.weight * moved.astype(float) ** 2))
        image, change = image + step * direction, change - step * moved
    return image, change


def descattered(rays: Rays, panel: Panel, grid: Grid, scattering: Scattering) -> Rays:
    """The rays that a clear medium with the same absorber would give, as far as they can be told.

    The absorber dims the scattered light too, and a rough image tells by how much. What that image leaves unexplained
    is sharp, and so is put down to the direct light.
    """
    direct = Direct(grid, panel, rays.slabs)
    model = Physical(direct, grid, panel, rays.slabs, scattering, ROUGH)
    empty = model.linearise(np.zeros(image_slabs(grid, rays.slabs.comm).local, f32))
    image, rest = _rough_image(model, rays, rays.value - (0 if rays.relative else empty), grid)
    share = np.maximum(model.direct_share, f32(FAINT))
    value = direct.predict(image) + rest * model.direct_share / share**2
    return replace(rays, value=value * (rays.weight > 0), weight=rays.weight * share**2)
