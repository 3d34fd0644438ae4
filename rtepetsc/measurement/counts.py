"""From the counts of a scan to rays."""

from dataclasses import asdict, dataclass
from typing import Any, Protocol

import numpy as np
from mpi4py import MPI

from ..distribution.slabs import Slabs
from ..experiment.case import Case
from ..experiment.geometry import Array
from ..experiment.panel import Panel
from ..runtime.parallel import agreed
from .flaws import Screened, screen
from .noise_law import fixed_pattern
from .rays import Rays
from .response import Response
from .robust import median
from .scan import Scan, Stack
from .selection import clipping_level
from .sheet import Sheet, path_lengths, with_halo

QUIETEST = 1e-4
"""No reading counts as less noisy than this, so that exact data have finite weights."""


class EmptyMedium(Protocol):
    """What the screening for flaws must know of the light that meets no absorber."""

    slack: float
    """How much an absorber may dim, in ln u, a pixel whose own ray misses it."""

    def undimmed(self, lengths: Array) -> Array | bool:
        """Which rays, given their lengths in the prism, read as the open beam when there is no absorber."""


def panel_slabs(panel: Panel, comm: MPI.Comm) -> Slabs:
    """Ranks hold runs of a panel's rows or, in 2-D, of its shots."""
    return Slabs(panel.shape, comm, axis=int(panel.dim == 2))


def scan_rays(
    case: Case, scan: Scan, shots: Array, names: Array, panel: Panel, empty: EmptyMedium, comm: MPI.Comm
) -> tuple[Rays, dict[str, Any]]:
    """The rays of one view, and a report that calls its shots by `names`. `shots` are their numbers in the scan."""
    slabs, given, shots = panel_slabs(panel, comm), case.solver, np.asarray(shots)
    with agreed(comm):
        sheet, background = _read(case, scan, shots, panel, empty, slabs)
    found = screen(sheet)
    value, variance, background = _responded(case.instrument.response, found, background)
    if given.white_noise is not None:
        variance = np.where(found.starved, variance, np.float32(given.white_noise**2))
    live = np.isfinite(value)
    weight = np.where(live, 1 / np.maximum(variance, QUIETEST**2), 0)
    gain = given.gain_noise
    if gain is None:
        sample = sheet.sample(np.where(found.starved, np.nan, value))
        gain = fixed_pattern(sample, float(median(sheet.sample(variance).ravel())) ** 0.5 + QUIETEST)

    def own(values: Array) -> Array:
        return np.ascontiguousarray(np.broadcast_to(values, live.shape)[sheet.own, slabs.box[1]])

    rays = Rays(
        slabs,
        own(np.where(live, value, 0)),
        own(weight),
        own(found.starved) if sheet.whole(found.starved.any(axis=(1, 2))).any() else None,
        gain,
        found.power.unknown,
        relative=scan.reference is not None,
        background=None if background is None else own(np.nan_to_num(background, posinf=0, neginf=0)),
        offsets=found.power.offsets,
    )
    return rays, {
        "detectors": panel.rows * panel.columns,
        "sources": len(shots),
        "missing_readings": int(sheet.whole(np.isnan(sheet.counts).sum(axis=(1, 2))).sum()),
        "used_readings": int(sheet.whole(live.sum(axis=(1, 2))).sum()),
        "reference": rays.relative,
        "noise_law": None if found.law is None else asdict(found.law),
        "flaws": found.findings.listed(_Pixels(names, panel.dim == 3)),
    }


@dataclass
class _Pixels:
    """Positions as indices into the scan's frames."""

    shots: Array
    lines: bool

    def shot(self, shot: int) -> tuple[list[Any], str]:
        return [int(self.shots[shot])], f"shot {self.shots[shot]}"

    def detector(self, row: int, column: int) -> tuple[list[Any], str]:
        return (
            ([int(row), int(column)], f"pixel [{row}, {column}]") if self.lines else ([int(column)], f"pixel {column}")
        )


def _read(
    case: Case, scan: Scan, shots: Array, panel: Panel, empty: EmptyMedium, slabs: Slabs
) -> tuple[Sheet, Array | None]:
    """This rank's sheet and, given a flat and a reference, ln(reference / flat). Does not communicate."""
    comm, solid = slabs.comm, panel.dim == 3
    numbers, own = with_halo(slabs.part if solid else slice(0, 1), panel.rows)
    rows = slice(int(numbers[0]), int(numbers[-1]) + 1) if len(numbers) else slice(0, 0)

    def read(stack: Stack, each: bool = True, limit: float = np.inf) -> Array:
        """(rows, shots or 1, columns), with infinity from the limit up."""
        stacked = len(stack.shape) == panel.dim
        each = each and stacked and stack.shape[0] == scan.shape[0]
        run = slice(int(shots.min()), int(shots.max()) + 1) if each else slice(None)
        if rows.start == rows.stop:
            return np.zeros((0, len(shots) if each else 1, panel.columns), dtype=np.float32)
        values = np.asarray(stack[(run,) * stacked + (rows,) * solid + (slice(None),)])
        values = values.reshape(-1, rows.stop - rows.start, panel.columns)
        values = (values[shots - run.start] if each else values).swapaxes(0, 1).astype(np.float32, order="C")
        if limit < np.inf:
            values[values >= limit] = np.inf
        return values if each else values.mean(axis=1, keepdims=True)

    def paths(numbers: Array) -> Array:
        ends = np.stack([panel.pixels(shot, numbers) for shot in range(len(shots))], axis=1)
        lengths = path_lengths(case.domain, panel.starts(numbers), ends)
        return np.where(scan.reference is not None or empty.undimmed(lengths), lengths, np.nan)

    response = case.instrument.response
    air = response[0] / response[1] if response and (scan.reference is None or scan.flat is None) else 0.0
    moves = np.diff(panel.sources, axis=0)
    leaning = abs(np.einsum("sd,skd->sk", moves, panel.steps[1:])).sum(axis=0) / np.linalg.norm(panel.steps[0], axis=1)
    lengths = np.linalg.norm(moves, axis=1)
    layout: dict[str, Any] = {
        "along": np.append(0.0, np.cumsum(np.maximum(lengths / (lengths.mean() or 1.0), 1e-3))),
        "paths": paths,
        "numbers": numbers,
        "height": panel.rows,
        "air": air,
        "slack": abs(air) / 2 + empty.slack,
        "drift_axis": 0 if leaning.argmax() else 2,
        "own": own,
        "comm": comm if solid else MPI.COMM_SELF,
    }
    if scan.frames is None:
        assert scan.sinogram is not None
        p = read(scan.sinogram)
        light = np.exp(-np.where(p < -30, np.nan, np.where(p > 30, np.inf, p)))
        one = np.ones((1, 1, 1), dtype=np.float32)
        return Sheet(counts=light, blank=one, measured=False, saturation=np.nan, **layout), None
    saturation = case.instrument.saturation
    dark = 0.0 if scan.dark is None else read(scan.dark, each=False)
    blanks = [
        read(stack, limit=clipping_level(stack, saturation)) - dark
        for stack in (scan.reference, scan.flat)
        if stack is not None
    ]
    counts = read(scan.frames)
    counts[np.isinf(counts)] = np.nan
    with np.errstate(divide="ignore", invalid="ignore"):
        background = np.log(blanks[0] / blanks[1]) if len(blanks) == 2 else None
    if background is not None:
        blanks[0] = np.where(np.isfinite(background), blanks[0], np.float32(0))
    limit = clipping_level(scan.frames, saturation)
    return Sheet(counts=counts, dark=dark, blank=blanks[0], saturation=limit, **layout), background


def _responded(
    response: tuple[float, ...] | None, found: Screened, background: Array | None
) -> tuple[Array, Array, Array | None]:
    """The values, their variance and the background, as true line integrals."""
    if not response:
        return found.value, found.variance, background
    true = Response(response)
    p = -found.value if background is None else -found.value - background
    value = -true(p)
    if background is not None:
        background = -true(-background)
        value -= background
    return value, (found.variance * true.gain(p) ** 2).astype(np.float32), background
