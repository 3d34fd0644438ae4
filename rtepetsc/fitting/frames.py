"""One frame beside its prediction, for the picture in which a wrong geometry shows."""

from typing import Any

import numpy as np

from ..numerics.slabs import Window
from .evidence import Look
from .misfit import SHOT


def comparison(look: Look) -> dict[str, Any] | None:
    """The view that fits worst: in 3-D its worst shot, and in 2-D all of them. None except on rank 0. Collective."""
    index = int(np.argmax([errors.model / errors.noise for errors in look.errors]))
    view, (rays, _), residual = look.evidence.views[index], look.evidence.terms[index], look.residuals[index]
    slabs, title = rays.slabs, view.name if len(look.errors) > 1 else ""
    frames = np.where(rays.weight > 0, [-rays.value, -rays.value - residual], np.nan)
    axes = ("detector", "plane") if view.swept else ("column, binned", "row, binned")
    if slabs.axis == 0:
        shot = int(np.argmax(slabs.sum(residual * residual, SHOT)))
        frames, title = frames[:, :, shot : shot + 1], f"{title} shot {shot} along the line, which fits worst".strip()
    else:
        axes, title = (axes[0], "shot"), title or "all shots"
    window = Window(slabs, 0, slabs.shape[slabs.axis] * (slabs.comm.rank == 0))
    measured, predicted = (window.fetch(frame).squeeze(1 - slabs.axis) for frame in frames)
    return None if slabs.comm.rank else {"title": title, "measured": measured, "predicted": predicted, "axes": axes}
