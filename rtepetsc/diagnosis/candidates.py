"""The mistakes that users make in a set-up, each as the trial that would put it right."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from scipy.optimize import bisect

from ..experiment.case import Case
from ..experiment.geometry import Array, Domain
from ..experiment.panel import Panel
from ..experiment.scattering import Scattering
from ..fitting.data_terms import Evaluation
from ..fitting.nuisances import FACTOR
from ..fitting.surroundings import Surroundings, behind, grown
from ..measurement.data import Data
from ..measurement.scan import Scan, Stack
from ..parts import MODELS
from ..views.placing import Placed, placed
from ..views.scans import ScanView, pixel_views
from ..views.triangulation import COLUMNS, PLAIN, ROLL, visibility
from .patterns import falloff, hardening
from .residuals import shadows
from .rig_warnings import prism_in_panels
from .set_up import Sets, SetUp
from .trial import OPAQUE

UNITS = 10.0, 0.1
"""Factors between usual units of length."""
THINNEST, TURBID_SHOTS = 0.01, 64
"""On a case without scattering, it is tried from about this optical depth, and is too slow with more shots."""


class Candidate(NamedTuple):
    """`text` completes "the data fit better ...". With no `case`, the views stay as they are.

    The text may name the fitted `unknowns`. See Trial for those and for `patterns`.
    """

    cause: str
    text: str
    case: Case | None = None
    sets: Sets = ()
    unknowns: tuple[str, ...] = ()
    patterns: Callable[[Evaluation], list[list[Array]]] = lambda start: []
    freedom: float = 1.0
    """How many times more cells it has. Those also fit the errors of a real rig, so it must gain that much more."""


def candidate_errors(set_up: SetUp, final: Evaluation) -> Iterator[Candidate]:
    """Those that leave the fit least freedom come first, since the others may also absorb them. Collective."""
    case, sets = replace(set_up.case, scattering=set_up.case.scattering.scaled(set_up.factor)), set_up.sets
    tables = [each for each in sets if isinstance(each, Data)]
    scans = [placed(case, each, None) for each in sets if isinstance(each, Scan)]
    views = pixel_views(final.terms.views)
    if not scans:
        yield from _of_tables(case, tables, final)
    if not tables:
        yield from _of_scans(case, scans)
    if len(views) == len(final.terms.views):
        yield from _of_the_pose(case, views)
    if not case.scattering.absent:
        yield from _of_the_medium(case, sets, final)
    elif not tables:
        yield from _of_direct_light(set_up, scans, final)


def _of_tables(case: Case, tables: list[Data], final: Evaluation) -> Iterator[Candidate]:
    text = "with the sources in the opposite order: their axis and the detectors' x1 are mirrored"
    yield Candidate("mirror", text, case, [replace(each, sources=-each.sources) for each in tables])
    rays = final.terms.rays[0]
    if not rays.relative:
        bright = -_quantile(shadows(rays, final.terms.empties[0])[rays.weight > 0], 0.2, rays.slabs.comm)
        strength = case.sources.inflow(case.domain.dim) * float(np.exp(bright))
        stronger = replace(case, sources=replace(case.sources, strength=strength))
        yield Candidate("strength", f"with sources.strength = {strength:.3g}", stronger, tables)


def _quantile(values: Array, share: float, comm: MPI.Comm) -> float:
    """Of all ranks' values together, which are optical depths, by bisection."""
    values = values.clip(-OPAQUE / 2, OPAQUE / 2)
    wanted = share * comm.allreduce(values.size)

    def surplus(level: float) -> float:
        return comm.allreduce(int((values <= level).sum())) - wanted

    return float(bisect(surplus, -OPAQUE, OPAQUE, xtol=1e-5))


def _of_scans(case: Case, scans: list[Placed]) -> Iterator[Candidate]:
    def with_panels(change: Callable[[Panel], Array]) -> Sets:
        return [replace(scan, panel=replace(scan.panel, vectors=change(scan.panel))) for scan in scans]

    def scaled(*factors: float) -> Sets:
        return with_panels(lambda panel: panel.vectors * np.array([1, 1, *factors])[: panel.dim + 1, None])

    if all(scan.sinogram is not None for scan in scans):
        text = "with the sinogram's sign reversed: it must hold -ln(I / I0), which is positive in a shadow"
        yield Candidate("sinogram", text, case, [_converted(scan, np.negative) for scan in scans])
        text = "with the sinogram read as I / I0: give it as frames, with a flat of 1"
        yield Candidate("sinogram", text, case, [_converted(scan, _line_integrals) for scan in scans])
    if all(_axis_column(scan.panel, case.domain) is not None for scan in scans):
        text = (
            "with the object turning the other way or, which gives its mirror image, the columns in the opposite order"
        )
        yield Candidate("mirror", text, case, with_panels(partial(_mirrored_about_the_axis, case.domain)))
    else:
        yield Candidate("mirror", "with the panel's columns in the opposite order", case, scaled(-1, 1))
    if case.domain.dim == 3:
        yield Candidate("mirror", "with the panel's rows in the opposite order", case, scaled(1, -1))
    span = np.median(np.concatenate([prism_in_panels(scan.panel, case.domain) for scan in scans]))
    for factor in UNITS:
        if abs(np.log(span / factor)) < abs(np.log(span)):  # a panel is built to suit its object
            text = f"with pixels {factor:g} times as wide: check the unit of the pitch"
            yield Candidate("units", text, case, scaled(factor, factor))


@dataclass(frozen=True)
class _Converted:
    """A function of a stack, which is applied to each part as it is read."""

    stack: Stack
    function: Callable[[Array], Array]
    shape: tuple[int, ...]
    dtype: Any = np.float32

    def __getitem__(self, index: Any) -> Array:
        return self.function(np.asarray(self.stack[index], dtype=self.dtype))


def _converted(scan: Placed, function: Callable[[Array], Array]) -> Placed:
    assert scan.sinogram is not None
    return replace(scan, sinogram=_Converted(scan.sinogram, function, scan.shape))


def _line_integrals(transmission: Array) -> Array:
    return -np.log(transmission.clip(1e-30))


def _axis_column(panel: Panel, domain: Domain) -> float | None:
    """The column on which the prism's centre falls, if it stays within one, as it does on an orbit."""
    columns = panel.shadows(domain.centre[None])[:, 0, 0]
    return float(columns.mean()) if np.ptp(columns) < 1 else None


def _mirrored_about_the_axis(domain: Domain, panel: Panel) -> Array:
    vectors, column = panel.vectors.copy(), _axis_column(panel, domain) or 0.0
    vectors[:, 1] += (2 * column - (panel.columns - 1)) * vectors[:, 2]
    vectors[:, 2] *= -1
    return vectors


def _of_the_pose(case: Case, views: list[ScanView]) -> Iterator[Candidate]:
    """The moves that this rig can tell from moves of the object."""
    moves = {
        COLUMNS: ("shift", "with the panel's centre {columns:+.1f} columns further"),
        ROLL: ("roll", "with the panel rolled by {degrees:+.1f} degrees"),
    }
    for move, (cause, text) in list(moves.items())[: case.domain.dim - 1]:
        if visibility([view.panel for view in views], case.domain, move) >= PLAIN:
            yield Candidate(cause, f"{text}: check its pose, or set solver.fit_geometry", unknowns=(move,))


def _of_the_medium(case: Case, sets: Sets, final: Evaluation) -> Iterator[Candidate]:
    scattering = case.scattering

    def medium(cause: str, text: str, other: Scattering) -> Candidate:
        return Candidate(cause, text, replace(case, scattering=other), sets)

    for setting, other in final.terms.views[0].model.alternatives():
        yield medium("model", f"with {setting}", other)
    text = "with mu_s about {scattering:.2f} times as large; solver.fit_scattering fits it"
    yield Candidate("mu_s", text, unknowns=(FACTOR,))
    for name in sorted(MODELS.keys() - {scattering.model}):
        yield medium("model", f'with scattering.model = "{name}"', replace(scattering, model=name))
    yield medium("model", "with no scattering at all, mu_s = 0", replace(scattering, mu_s=0.0))
    for factor in UNITS:
        yield medium("units", f"with mu_s {factor:g} times as large: check its unit", scattering.scaled(factor))


def _of_direct_light(set_up: SetUp, scans: list[Placed], final: Evaluation) -> Iterator[Candidate]:
    case = set_up.case
    if all(scan.panel.point_sources and _axis_column(scan.panel, case.domain) is None for scan in scans):
        text = "with a beam that follows the source across the panel: give a flat for each shot"
        yield Candidate("flat", text, patterns=falloff)
    if "response" not in set_up.summary:
        text = "with a response that is not linear, as from beam hardening; solver.fit_response fits it"
        yield Candidate("hardening", text, patterns=hardening)
    if not set_up.summary.get("padding", {}).get("kept"):
        yield from _of_the_prism(case, scans, final)
    yield from _of_a_turbid_medium(case, scans, final)


def _of_the_prism(case: Case, scans: list[Placed], final: Evaluation) -> Iterator[Candidate]:
    """As wide as padding could be, with the panel moved back along its rays to make room."""
    wider = grown(case.domain, Surroundings(pixel_views(final.terms.views)).margins)
    text = "in a wider prism: the object reaches past the prism, so enlarge it, or set solver.padding = true"
    sets = [replace(scan, panel=behind(scan.panel, wider)) for scan in scans]
    yield Candidate(
        "prism", text, replace(case, domain=wider), sets, freedom=float(np.prod(wider.sides / case.domain.sides))
    )


def _of_a_turbid_medium(case: Case, scans: list[Placed], final: Evaluation) -> Iterator[Candidate]:
    """Scattering that is left out comes back as absorption all over the prism."""
    least, usual = (_quantile(final.image * case.domain.depth, share, final.terms.slabs.comm) for share in (0.25, 0.5))
    if least > usual / 2 > THINNEST and sum(scan.shape[0] for scan in scans) <= TURBID_SHOTS:
        mu_s = usual / case.domain.depth
        turbid = replace(case, scattering=Scattering(mu_s, case.scattering.g, model="physical"))
        text = f'with scattering.model = "physical", and mu_s about {{scattering:.2f}} times {mu_s:.3g}'
        yield Candidate("model", text, turbid, scans, (FACTOR,))
