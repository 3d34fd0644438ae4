"""The shapes that some mistakes add to direct light's readings. Each shape has a part for each view."""

import numpy as np

from ..experiment.geometry import Array
from ..fitting.data_terms import Evaluation
from ..measurement.rebinning import bins
from ..views.scans import ScanView


def hardening(start: Evaluation) -> list[list[Array]]:
    """The square of the predicted line integral p, less the multiple of p that a denser image would give as well."""
    terms = start.terms
    parts = [
        (rays.slabs, (rays.weight > 0) * each.predict(start.image))
        for rays, each in zip(terms.rays, terms.operators, strict=True)
    ]
    cubes, squares = (sum(slabs.total(p**power) for slabs, p in parts) for power in (3, 2))
    return [[p * (p - np.float32(cubes / (squares or 1))) for _, p in parts]]


def falloff(start: Evaluation) -> list[list[Array]]:
    """A point source's light on a flat panel falls as a power of its distance, r.

    So a flat that was taken from one place leaves a multiple of ln r, less that for this place. Those for the first,
    the middle and the last shot span any other. The last shape is each shot's mean, which was taken for its power.
    """
    shapes = []
    for view, rays in zip(start.terms.views, start.terms.rays, strict=True):
        assert isinstance(view, ScanView)
        panel = view.panel.binned(*bins(view.panel, start.terms.grid))
        logs = np.stack(
            [np.log(np.linalg.norm(panel.pixels(shot) - source, axis=-1)) for shot, source in enumerate(panel.sources)],
            axis=1,
        )
        logs -= logs.mean()
        flats = [logs[:, [shot]] for shot in (0, len(panel.sources) // 2, -1)]
        whole = np.broadcast_arrays(logs, *flats, logs.mean(axis=(0, 2), keepdims=True), np.ones(1))
        shapes.append([(each[rays.slabs.box] * (rays.weight > 0)).astype(np.float32) for each in whole])
    return [list(each) for each in zip(*shapes, strict=True)]
