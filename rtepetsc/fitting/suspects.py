"""The mistakes that users make in a set-up, each as the case and the data that would put it right."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..experiment.case import Case
from ..experiment.geometry import Array
from ..measurement.data import Data
from ..measurement.scan import Scan
from ..views.scans import panel_of
from .evidence import Look

UNITS = 10.0, 0.1
"""Factors between usual units of length."""
Sets = Sequence[Data | Scan]


class Suspect(NamedTuple):
    """`text` completes "the data fit better ...", and may name the {factor} that is fitted to mu_s."""

    cause: str
    text: str
    case: Case
    sets: Sets


def suspects(case: Case, sets: Sets, look: Look) -> Iterator[Suspect]:
    """The likeliest first. Collective."""
    if all(isinstance(each, Data) for each in sets):
        yield from _of_tables(case, [each for each in sets if isinstance(each, Data)], look)
    elif all(isinstance(each, Scan) for each in sets):
        yield from _of_scans(case, [each for each in sets if isinstance(each, Scan)])
    yield from _of_the_medium(case, sets)


def _of_tables(case: Case, tables: list[Data], look: Look) -> Iterator[Suspect]:
    text = "with the sources in the opposite order: their axis and the detectors' x1 are mirrored"
    yield Suspect("mirror", text, case, [replace(each, sources=-each.sources) for each in tables])
    rays = look.evidence.terms[0].rays
    if not rays.relative:
        ratio = np.concatenate(rays.slabs.comm.allgather((rays.value - look.evidence.empties[0])[rays.weight > 0]))
        strength = case.sources.inflow(case.domain.dim) * float(np.exp(np.quantile(ratio, 0.8)))
        stronger = replace(case, sources=replace(case.sources, strength=strength))
        yield Suspect("strength", f"with sources.strength = {strength:.3g}", stronger, tables)


def _of_scans(case: Case, scans: list[Scan]) -> Iterator[Suspect]:
    def scaled(factors: list[float]) -> Sets:
        return moved(case, scans, lambda vectors: vectors * np.array(factors[: case.domain.dim + 1])[:, None])

    yield Suspect("mirror", "with the panel's columns in the opposite order", case, scaled([1, 1, -1, 1]))
    if case.domain.dim == 3:
        yield Suspect("mirror", "with the panel's rows in the opposite order", case, scaled([1, 1, 1, -1]))
    for factor in UNITS:
        text = f"with pixels {factor:g} times as wide: check the unit of the pitch"
        yield Suspect("units", text, case, scaled([1, 1, factor, factor]))


def moved(case: Case, scans: Sets, change: Any) -> Sets:
    """The scans with their vectors (shots, dim + 1, dim) changed."""
    return [
        replace(scan, vectors=change(panel_of(case, scan).vectors).reshape(scan.shape[0], -1))
        for scan in scans
        if isinstance(scan, Scan)
    ]


def shifted(case: Case, scans: Sets, columns: float) -> Suspect:
    def change(vectors: Array) -> Array:
        return vectors + columns * vectors[:, 2:3] * np.eye(case.domain.dim + 1)[1, :, None]

    return Suspect("shift", f"with the panel's centre {columns:+.1f} columns further", case, moved(case, scans, change))


def _of_the_medium(case: Case, sets: Sets) -> Iterator[Suspect]:
    scattering = case.scattering
    if scattering.absent:
        return

    def medium(**changes: Any) -> Case:
        return replace(case, scattering=replace(scattering, **changes))

    fitting = replace(case, solver=replace(case.solver, fit_scattering=True))
    yield Suspect("mu_s", "with mu_s about {factor:.2f} times the case's; solver.fit_scattering fits it", fitting, sets)
    if scattering.model == "paper":
        flipped = not scattering.normalize
        yield Suspect("model", f"with scattering.normalize = {str(flipped).lower()}", medium(normalize=flipped), sets)
    if isinstance(sets[0], Scan) and scattering.kernel is None:
        other = "physical" if scattering.model == "paper" else "paper"
        yield Suspect("model", f'with scattering.model = "{other}"', medium(model=other), sets)
    yield Suspect("model", "with no scattering at all, mu_s = 0", medium(mu_s=0.0), sets)
    for factor in UNITS:
        text = f"with mu_s {factor:g} times the case's: check its unit"
        yield Suspect("units", text, replace(case, scattering=scattering.scaled(factor)), sets)
