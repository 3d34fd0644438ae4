"""Does the answer depend on the start? Seeded random starts, from near to very far."""

import numpy as np

from ..distribution.regridding import regridded
from ..experiment.case import Case
from ..experiment.geometry import Array
from ..experiment.settings import Reasons
from ..fitting.rounds import Fit
from ..fitting.settings import plan_for
from ..measurement.data import Data
from ..runtime.progress import Progress
from .common import ALONE, functional_of, image_of, minimise, prepared, with_solver

SIZES = np.logspace(-2, 1, 50)
"""The rms change to ln u of each start. That of the absorption is IMAGE times as much."""
IMAGE = 10.0


def random_field(shape: tuple[int, ...], random: np.random.Generator) -> Array:
    """A smooth field (rows, columns, components) that vanishes on the boundary, and whose rms length is 1."""
    rows, columns = (np.sin(np.pi * np.outer(np.linspace(0, 1, n), np.arange(1, 5))) for n in shape[:2])
    field = np.einsum("ka,ib,abc->kic", rows, columns, random.standard_normal((4, 4, shape[2])))
    return field / np.sqrt((field**2).sum(axis=-1).mean())


def convexification_from(case: Case, data: Data, weight: float, seed: int | None) -> tuple[Array, int]:
    """The first stage's image from a random start, or from the usual one, and the steps to it."""
    case = with_solver(case, carleman=weight)
    with functional_of(case, data) as functional:
        x = functional.start()
        if seed is not None:
            values, random = functional.layout.array(x)[0], np.random.default_rng(seed)
            values[..., :-1] += SIZES[seed] * random_field(values[..., :-1].shape, random)
            values[..., -1:] += SIZES[seed] * IMAGE * abs(random_field(values[..., -1:].shape, random))
            values[..., -1] *= functional.unknowns.free_nodes[0, ..., -1]
        steps = minimise(functional, x, prepared(case, data)[1].control).iterations
        image = image_of(functional, x)
        x.destroy()
    return image.clip(0), steps


def conventional_from(case: Case, data: Data, seed: int | None) -> tuple[Array, int]:
    """The image that fitting the forward model alone reaches from a random absorption, or from none."""
    case, start = with_solver(case, second_stage="alone", fit_cuts=2), np.zeros(case.cells[::-1])
    if seed is not None:
        start = SIZES[seed] * IMAGE * abs(random_field((*start.shape, 1), np.random.default_rng(seed))[..., 0])
    views = [prepared(case, data)[0]]
    fit = Fit(views, plan_for(case, views, True, Reasons(case.solver)), Progress(ALONE), {})
    final = fit.run(start, case.grid)
    return regridded(final.image, final.terms.grid, case.grid, ALONE), fit.report["rounds"]
