"""One frame beside its prediction, for the picture in which a wrong geometry shows."""

from typing import Any

import numpy as np

from ..fitting.data_terms import Evaluation
from ..measurement.misfit import SHOT


def comparison(final: Evaluation) -> dict[str, Any] | None:
    """The view that fits worst: in 3-D its worst shot, and in 2-D all of them. None except on rank 0. Collective."""
    index = int(np.argmax([errors.model / errors.noise for errors in final.errors]))
    view, (rays, residual) = final.terms.views[index], final.by_view()[index]
    slabs, title = rays.slabs, view.name if len(final.errors) > 1 else ""
    frames = np.where(rays.weight > 0, [-rays.value, -rays.value - residual], np.nan)
    axes = tuple(name + ", binned" * binned for name, binned in zip(view.model.axes, rays.binned, strict=True))
    if slabs.axis == 0:
        shot = int(np.argmax(slabs.sum(residual * residual, SHOT)))
        frames, title = frames[:, :, shot : shot + 1], f"{title} shot {shot} along the line, which fits worst".strip()
    else:
        axes, title = (axes[0], "shot"), title or "all shots"
    measured, predicted = (slabs.on_root(frame).squeeze(1 - slabs.axis) for frame in frames)
    return None if slabs.comm.rank else {"title": title, "measured": measured, "predicted": predicted, "axes": axes}
