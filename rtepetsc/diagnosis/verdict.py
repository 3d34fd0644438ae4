"""How far to trust a result: its misfit to the data and, if that is too large, the likely cause."""

import math

import numpy as np

from ..fitting.data_terms import Evaluation
from ..measurement.misfit import without_offsets
from ..runtime.progress import Progress
from .causes import Trials, coarse_grid
from .residuals import GRID, IMAGE, RIG, Sizes, by_shot, joined, shadows, sizes_of
from .set_up import SetUp

UNEXPLAINED = "the result does not explain the data"


def judge(final: Evaluation, set_up: SetUp, progress: Progress) -> None:
    """Records the misfit of the image, and warns if the set-up or the image is at fault. Collective."""
    each = sizes_of(final, coarse_grid(set_up.case))
    whole = joined(each)
    report = progress.record["misfit"] = _report(whole, each) | _by_source(final)
    progress.say(f"misfit of a forward solve: {whole.rms:.1e} in ln u, against noise of {whole.noise:.1e}")
    found = (operator.scattered_to_direct(final.image) for operator in final.terms.operators)
    if ratios := [ratio for ratio in found if ratio is not None]:
        progress.record["scattered_to_direct"] = ratio = float(np.mean(ratios))
        progress.say(f"behind the prism, the scattered light is {ratio:.3g} times the direct")
    if whole.within(GRID):
        return
    report["cause"], advice = _explanation(whole, final, set_up, progress)
    if advice:
        finding = f"the misfit has a smooth part of {whole.smooth:.1e} in ln u, which is not noise"
        progress.warn(f"{UNEXPLAINED}: {finding}. {advice}")


def _explanation(whole: Sizes, final: Evaluation, set_up: SetUp, progress: Progress) -> tuple[str | None, str]:
    """The cause and a sentence, for a residual that the grid does not account for. Both are empty if all is well.

    The prior leaves such a residual too. So a trial without one comes first, and tells whether any image would do.
    """
    trials = Trials(set_up, final, progress)
    given = trials.given
    if not given.within(GRID):
        progress.say("that is more than expected; trying likely mistakes in the set-up")
        if cause := trials.best():
            exact = cause.sizes.within(GRID)
            gain = "explains them" if exact else f"fits them {given.blurred / cause.sizes.blurred:.1f} times better"
            return cause.name, f"A coarse trial {gain} {cause.text}"
        if not given.within(RIG):
            return None, _advice(final)
        progress.say("none of them fits much better")
    if whole.within(IMAGE):
        return None, ""
    advice = "Check that the result is of these data, and that the solver's bounds, levels and weights allow the object"
    if not set_up.fitted:
        advice = "This one is from convexification alone; more modes, more cells or solver.second_stage may mend it"
    return None, f"Another image leaves only {given.smooth:.1e}, so the set-up can explain them. {advice}"


def _report(whole: Sizes, each: list[Sizes]) -> dict[str, object]:
    return {
        "rms": whole.rms,
        "noise": whole.noise,
        "smooth": whole.smooth,
        "signal": whole.signal,
        "detail": whole.edges,
        "limit": math.hypot(whole.noise, whole.edges, whole.limit(GRID)),
        "smooth_limit": whole.limit(GRID),
        "by_view": [sizes.rms for sizes in each],
        "cause": None,
    }


def _by_source(final: Evaluation) -> dict[str, object]:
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


def _advice(final: Evaluation) -> str:
    """Where no trial cures the misfit: what the residual itself points to. That is too little to name a cause."""
    outside, bright = _shares(final)
    if bright > 0.5:
        return (
            "Most of it is in readings brighter than the medium without absorber allows. Light may reach the detectors "
            "by other paths: check scattering.model and mu_s, and the flat or the source's strength"
        )
    if outside > 0.5:
        return (
            "Most of it is in shadows on rays that miss the prism: check that the prism holds the whole object, and "
            "that it has the same unit and origin as the sources and the panel"
        )
    return (
        "No single mistake that was tried cures it; check that the prism holds the whole object, and the model of "
        "scattering, the geometry and the units"
    )


def _shares(final: Evaluation) -> tuple[float, float]:
    """The shares of the squared residual in shadows outside the prism, and in readings brighter than can be."""
    sums, terms = np.zeros(3), final.terms
    for (rays, residual), operator, empty in zip(final.by_view(), terms.operators, terms.empties, strict=True):
        misses = operator.predict(np.ones_like(final.image) / np.float32(terms.grid.domain.depth)) == empty
        shadow = shadows(rays, empty)
        sums += [rays.slabs.total(residual**2 * part) for part in (1, misses & (shadow > 0), shadow < -2 * rays.noise)]
    return sums[1] / sums[0], sums[2] / sums[0]
