"""The mistakes that users make in a set-up, each as the case and the data that would put it right."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from scipy.optimize import bisect

from ..experiment.case import Case
from ..experiment.geometry import Array
from ..fitting.data_terms import Evaluation
from ..measurement.data import Data
from ..measurement.scan import Scan
from ..parts import MODELS
from ..views.model import Model
from ..views.placing import placed

UNITS = 10.0, 0.1
"""Factors between usual units of length."""
Sets = Sequence[Data | Scan]


class Candidate(NamedTuple):
    """`text` completes "the data fit better ...", and may name the {factor} that is fitted to mu_s."""

    cause: str
    text: str
    case: Case
    sets: Sets


def candidate_errors(case: Case, sets: Sets, final: Evaluation) -> Iterator[Candidate]:
    """The likeliest first. Collective."""
    if all(isinstance(each, Data) for each in sets):
        yield from _of_tables(case, [each for each in sets if isinstance(each, Data)], final)
    elif all(isinstance(each, Scan) for each in sets):
        yield from _of_scans(case, [each for each in sets if isinstance(each, Scan)])
    yield from _of_the_medium(case, sets, final.terms.views[0].model)


def _of_tables(case: Case, tables: list[Data], final: Evaluation) -> Iterator[Candidate]:
    text = "with the sources in the opposite order: their axis and the detectors' x1 are mirrored"
    yield Candidate("mirror", text, case, [replace(each, sources=-each.sources) for each in tables])
    rays = final.terms.rays[0]
    if not rays.relative:
        bright = _quantile((rays.value - final.terms.empties[0])[rays.weight > 0], 0.8, rays.slabs.comm)
        strength = case.sources.inflow(case.domain.dim) * float(np.exp(bright))
        stronger = replace(case, sources=replace(case.sources, strength=strength))
        yield Candidate("strength", f"with sources.strength = {strength:.3g}", stronger, tables)


def _quantile(values: Array, share: float, comm: MPI.Comm) -> float:
    """Of all ranks' values of ln u together, by bisection."""
    wanted = share * comm.allreduce(len(values))
    return float(bisect(lambda level: comm.allreduce(int((values <= level).sum())) - wanted, -1e3, 1e3, xtol=1e-5))


def _of_scans(case: Case, scans: list[Scan]) -> Iterator[Candidate]:
    def scaled(factors: list[float]) -> Sets:
        return moved(case, scans, lambda vectors: vectors * np.array(factors[: case.domain.dim + 1])[:, None])

    yield Candidate("mirror", "with the panel's columns in the opposite order", case, scaled([1, 1, -1, 1]))
    if case.domain.dim == 3:
        yield Candidate("mirror", "with the panel's rows in the opposite order", case, scaled([1, 1, 1, -1]))
    for factor in UNITS:
        text = f"with pixels {factor:g} times as wide: check the unit of the pitch"
        yield Candidate("units", text, case, scaled([1, 1, factor, factor]))


def moved(case: Case, scans: Sets, change: Any) -> Sets:
    """The scans with their vectors (shots, dim + 1, dim) changed."""
    own = [placed(case, scan, None) for scan in scans if isinstance(scan, Scan)]
    return [replace(scan, panel=replace(scan.panel, vectors=change(scan.panel.vectors))) for scan in own]


def shifted(case: Case, scans: Sets, columns: float) -> Candidate:
    def change(vectors: Array) -> Array:
        return vectors + columns * vectors[:, 2:3] * np.eye(case.domain.dim + 1)[1, :, None]

    text = f"with the panel's centre {columns:+.1f} columns further"
    return Candidate("shift", text, case, moved(case, scans, change))


def _of_the_medium(case: Case, sets: Sets, model: Model) -> Iterator[Candidate]:
    scattering = case.scattering
    if scattering.absent:
        return

    def medium(**changes: Any) -> Case:
        return replace(case, scattering=replace(scattering, **changes))

    fitting = replace(case, solver=replace(case.solver, fit_scattering=True))
    yield Candidate(
        "mu_s", "with mu_s about {factor:.2f} times the case's; solver.fit_scattering fits it", fitting, sets
    )
    for setting, other in model.alternatives():
        yield Candidate("model", f"with {setting}", replace(case, scattering=other), sets)
    for name in sorted(MODELS.keys() - {scattering.model}):
        yield Candidate("model", f'with scattering.model = "{name}"', medium(model=name), sets)
    yield Candidate("model", "with no scattering at all, mu_s = 0", medium(mu_s=0.0), sets)
    for factor in UNITS:
        text = f"with mu_s {factor:g} times the case's: check its unit"
        yield Candidate("units", text, replace(case, scattering=scattering.scaled(factor)), sets)
