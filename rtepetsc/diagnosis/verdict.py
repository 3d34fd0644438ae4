"""How far to trust a result: its misfit to the data and, if that is too large, the likely cause."""

import math

import numpy as np

from ..fitting.data_terms import Evaluation
from ..measurement.misfit import without_offsets
from ..runtime.progress import Progress
from .candidates import Sets
from .causes import Trials
from .residuals import Sizes, by_shot, sizes_of

UNEXPLAINED = "the result does not explain the data"
FLOOR = 1e-3
"""The error in ln u of any data that a program made."""
EDGES, CELL = 1.3, 0.4
"""The residual may hold so many times the shadows' detail, and this share of the signal over the cells across."""
SMOOTH_EDGES, SMOOTH_SIGNAL, SMOOTH_NOISE = 0.3, 0.01, 0.15
"""Its smooth part may hold these shares of the misfit at edges, the signal and the noise: the prior flattens images."""
SMOOTH_CELLS = 4.0
"""And this share of the signal over the square of the cells across: on a coarse grid the prior outweighs the data."""
CERTAIN = 2.5
"""A smooth part within so many times that is reported only if a correction is found that removes it."""
TRUNCATED = 2.5, 0.03
"""Where the user asks for no fit, the first stage's modes lose this share of the signal: a / cells + b."""


def judge(final: Evaluation, sets: Sets, fitted: bool, progress: Progress) -> None:
    """Records the misfit of the final image, and warns if it is too large or too smooth for noise. Collective.

    `fitted` says that the second stage ran. One that was discarded earns no wider limit.
    """
    views, each = final.terms.views, sizes_of(final)
    whole, (nx, *_, ny) = Sizes(*np.sqrt(np.mean(np.square(each), axis=0)).tolist()), views[0].case.cells
    limit, smooth_limit = _limits(whole, min(nx, ny), fitted)
    report = whole._asdict() | {"limit": limit, "smooth_limit": smooth_limit} | _by_source(final)
    progress.record["misfit"] = report | {"by_view": [sizes.rms for sizes in each], "cause": None}
    progress.say(f"misfit of a forward solve: {whole.rms:.1e} in ln u, against noise of {whole.noise:.1e}")
    found = (operator.scattered_to_direct(final.image) for operator in final.terms.operators)
    if ratios := [ratio for ratio in found if ratio is not None]:
        progress.record["scattered_to_direct"] = ratio = float(np.mean(ratios))
        progress.say(f"behind the prism, the scattered light is {ratio:.3g} times the direct")
    if whole.rms > limit:
        finding = f"the misfit is {whole.rms:.1e} in ln u, where noise and the grid account for {limit:.1e} at most"
    elif whole.smooth > smooth_limit:
        finding = (
            f"the misfit has a smooth part of {whole.smooth:.1e} in ln u, which is not noise, and the grid accounts "
            f"for {smooth_limit:.1e} at most"
        )
    else:
        return
    progress.say("that is more than expected; trying likely mistakes in the set-up")
    trials = Trials(views[0].case, sets, progress)
    name: str | None
    if cause := trials.best(final):
        name = cause.name
        advice = f"A coarse trial fits them {trials.given / cause.misfit:.1f} times better {cause.text}"
    elif whole.rms > limit or whole.smooth > CERTAIN * smooth_limit:
        name, advice = _signs(final)
    else:
        return progress.say("none of them fits much better")
    progress.record["misfit"]["cause"] = name
    progress.warn(f"{UNEXPLAINED}: {finding}. {advice}")


def _limits(sizes: Sizes, cells: int, fitted: bool) -> tuple[float, float]:
    """For the residual, and for its smooth part."""
    spare = FLOOR + (0.0 if fitted else sizes.signal * (TRUNCATED[0] / cells + TRUNCATED[1]))
    edges = min(sizes.detail, max(sizes.rms**2 - sizes.noise**2 - sizes.smooth**2, 0) ** 0.5)
    smooth = math.hypot(
        SMOOTH_EDGES * edges, (SMOOTH_SIGNAL + SMOOTH_CELLS / cells**2) * sizes.signal, SMOOTH_NOISE * sizes.noise
    )
    return spare + 3 * sizes.noise + EDGES * sizes.detail + CELL * sizes.signal / cells, spare + smooth


def _by_source(final: Evaluation) -> dict[str, float | list[float]]:
    sums, sources = [], []
    for view, (rays, residual) in zip(final.terms.views, final.by_view(), strict=True):
        parts = rays.weight > 0, residual**2, without_offsets(rays, residual) ** 2
        sums.append([by_shot(rays, part) for part in parts])
        sources.append(view.sources if len(view.sources) == rays.slabs.shape[1] else np.arange(rays.slabs.shape[1]))
    count, whole, shape = np.hstack(sums)
    return {
        "rms_without_gains": float(np.sqrt(shape.sum() / count.sum())),
        "by_source": np.sqrt(whole / count.clip(1)).tolist(),
        "sources": np.concatenate(sources).tolist(),
    }


def _signs(final: Evaluation) -> tuple[str | None, str]:
    """The cause that the residual itself points to, and a sentence."""
    outside, bright = _shares(final)
    if bright > 0.5:
        return "model", (
            "Most of it is in readings brighter than the medium without absorber allows. Light may reach the detectors "
            "by other paths: check scattering.model and mu_s, and the flat or the source's strength"
        )
    if outside > 0.5:
        return "units", (
            "Most of it is in shadows on rays that miss the prism: check that the domain holds the whole object, and "
            "that it has the same unit and origin as the sources and the panel"
        )
    return None, "No single mistake that was tried cures it; check the model of scattering, the geometry and the units"


def _shares(final: Evaluation) -> tuple[float, float]:
    """The shares of the squared residual in shadows outside the prism, and in readings brighter than can be."""
    sums, terms = np.zeros(3), final.terms
    for (rays, residual), operator, empty in zip(final.by_view(), terms.operators, terms.empties, strict=True):
        misses = operator.predict(np.ones_like(final.image) / np.float32(terms.grid.domain.depth)) == empty
        shadow = rays.value - (0 if rays.relative else empty)
        sums += [rays.slabs.total(residual**2 * part) for part in (1, misses & (shadow < 0), shadow > 2 * rays.noise)]
    return sums[1] / sums[0], sums[2] / sums[0]
