"""The fit of the detector's response, which removes beam hardening. For the largest measured p, P, it is

    t = instrument.response(p) + c1 (a p^2 / P + 2/3 (h(a)^2 - h(0)^2) p^3 + b (p^3 / P^2 - 4/3 p^2 / P)),

where h(a) = max(a / P + c2 / c1, 0), with the c1 and c2 that were given. The terms in a are those of a spectrum whose
attenuations have a gamma distribution, and b is the departure from that. Both are among the fit's moves. Few rays have
a small p, so two free powers would fix the response's shape but not its slope at 0, which is the scale of the image.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from ..errors import require
from ..experiment.case import Case
from ..experiment.geometry import Array
from ..measurement.rays import Rays
from ..measurement.response import Response, whole_integrals
from ..runtime.progress import Progress
from ..views.scans import ScanView, pixel_views
from ..views.view import View

HARDENING, DEPARTURE = "hardening", "departure"
BENDS = {HARDENING: 0.5, DEPARTURE: 0.03}
"""The sizes of a and b that are expected before any data: those of two or three energies, at an optical depth of 2."""
FARTHEST = 4.0
"""Neither passes so many times that size. Data that no image explains would drive them on without end."""
LEAST_DEPTH = 0.1
"""The least P. Below it the largest reading may be noise, and no beam has hardened."""


def wanted_bends(case: Case, views: Sequence[View]) -> list[str]:
    if not case.solver.fit_response:
        return []
    require(
        len(pixel_views(views)) == len(views),
        'solver.fit_response needs scans, in direct light or with scattering.model = "physical"',
    )
    return list(BENDS)


def _depth(views: Sequence[ScanView]) -> float:
    """P. Collective."""
    return max(LEAST_DEPTH, *(view.deepest for view in views))


def _hardness(given: Response, a: float, depth: float) -> float:
    """h, for this a."""
    _, linear, square, *_ = *given.terms, 0.0
    return max(a / depth + square / linear, 0.0)


def bent(views: Sequence[ScanView], moves: dict[str, float]) -> Response:
    """The response after these moves. Collective."""
    given, depth, a, b = views[0].given_response, _depth(views), moves[HARDENING], moves[DEPARTURE]
    gamma = 2 / 3 * (_hardness(given, a, depth) ** 2 - _hardness(given, 0.0, depth) ** 2)
    change = given.terms[1] * np.array([0, 0, (a - 4 / 3 * b) / depth, gamma + b / depth**2])
    return Response(tuple(polynomial.polyadd(given.terms, change).tolist()))


def tangents(views: Sequence[ScanView], moves: dict[str, float]) -> dict[str, Array]:
    """The derivatives of its coefficients by a and b. Collective."""
    given, depth = views[0].given_response, _depth(views)
    hardness, scale = _hardness(given, moves.get(HARDENING, 0.0), depth), given.terms[1] / depth
    return {
        HARDENING: scale * np.array([0, 0, 1, 4 / 3 * hardness]),
        DEPARTURE: scale * np.array([0, 0, -4 / 3, 1 / depth]),
    }


def bend_slopes(view: ScanView, rays: Rays, residual: Array, tangent: Array) -> Array:
    """The derivative of the residual along a tangent.

    It is taken at the predicted p. At the measured p it would share the residual's noise, and a response that
    flattens the data would seem to fit them better.
    """
    change = Response(tuple(tangent))
    slopes = change(view.response.measured(whole_integrals(rays) - residual))
    if rays.background is not None:
        slopes -= change(view.response.measured(-rays.background))
    return slopes * (rays.weight > 0)


def report_response(views: Sequence[View], fit: dict[str, Any], progress: Progress) -> None:
    """Puts the fitted response in the record, and says it. `fit` is the report, or empty if it was discarded."""
    if not views[0].case.solver.fit_response:
        return
    if HARDENING not in fit.get("moves", {}):
        progress.say("the response is left as given: the fit was not kept")
        return
    scans = pixel_views(views)
    terms = list(bent(scans, fit["moves"]).terms)
    shifts = [fit["move_errors"][name] * tangent for name, tangent in tangents(scans, fit["moves"]).items()]
    errors = np.linalg.norm(shifts, axis=0).tolist()
    terms += [0.0] * (len(errors) - len(terms))
    errors += [0.0] * (len(terms) - len(errors))
    progress.record["response"] = {"coefficients": terms, "uncertainties": errors}
    fitted = ", ".join(f"c{k} = {terms[k]:+.4g} +- {errors[k]:.2g}" for k in (2, 3))
    progress.say(f"the response has {fitted}; instrument.response takes [{', '.join(f'{c:.5g}' for c in terms)}]")
    size, error = abs(fit["moves"][HARDENING]), fit["move_errors"][HARDENING]
    if size > (FARTHEST - 1) * BENDS[HARDENING] or error > BENDS[HARDENING] / 2:
        progress.warn("the data hardly fix the response, nor with it the scale of mu_a; give instrument.response")
