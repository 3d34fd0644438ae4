"""The paper's theorems, checked by computation in its own setting, on small grids."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ..experiment.case import Case
from ..experiment.geometry import Array
from ..experiment.noise import Noise
from ..measurement.data import Data
from ..runtime.parallel import on_root
from ..simulation import simulate
from . import estimates, starts
from .common import (
    distance,
    functional_of,
    image_of,
    letter,
    minimise,
    prepared,
    spread,
    truth,
    with_solver,
    write_report,
)
from .figures import Rows, curves

CELLS = 16
SAME = 0.01
"""Images closer than this, in relative L2, are the same answer."""


def _carleman(weight: float) -> dict[str, Any]:
    pairs = (1, 1.0), (3, 1.0), (3, 5.0), (3, 20.0)
    return {"lambda": weight} | {f"N = {n}, a = {a:g}": estimates.carleman_constant(weight, n, a) for n, a in pairs}


def _hessian(case: Case, data: Data, weight: float) -> dict[str, Any]:
    row, sizes = {"lambda": weight}, (0.0, 0.1, 1.0)
    for scheme in ("central", "box"):
        least = estimates.least_eigenvalues(case, data, weight, scheme, sizes)
        row |= {f"{scheme}, {size:g} from the truth": value for size, value in zip(sizes, least, strict=True)}
    return row


def _determinants() -> Rows:
    distances = 1.0, 1.5, 2.0, 3.0, 5.0, 10.0, 20.0, 50.0
    return [{"a": a} | {f"N = {n}": estimates.least_determinant(n, a) for n in (1, 2, 3, 5, 7)} for a in distances]


def _minimiser(case: Case, data: Data) -> tuple[Array, Array]:
    """W and the image."""
    with functional_of(case, data) as functional:
        x = functional.start()
        minimise(functional, x, replace(prepared(case, data)[1].control, tolerance=1e-8))
        modes, image = functional.layout.array(x)[..., :-1].copy(), image_of(functional, x).T
        x.destroy()
    return modes, image.clip(0)


def _noise(case: Case, data: Data, level: float) -> dict[str, Any]:
    """Theorem 4.4 is about one functional, so the change in W is taken at fixed weights."""
    noisy = replace(data, radiance=Noise(white=level).applied_to(data.radiance))
    fixed = with_solver(case, modes=8, stiffness="exact", smoothing=1e-4, variation=1e-4)
    clean, moved = (_minimiser(fixed, given)[0] for given in (data, noisy))
    change = float(np.sqrt(np.sum((moved - clean) ** 2, axis=-1).mean()))
    error = distance(_minimiser(case, noisy)[1], truth(case))
    return {"noise": level, "rms change in W, fixed weights": change, "error of mu_a, chosen weights": error}


def _starts(case: Case, data: Data, comm: MPI.Comm) -> tuple[Rows, Rows]:
    """The counts, and for each start the distance from the usual answer."""
    seeds = [None, *range(len(starts.SIZES))]
    runs = {
        f"lambda = {weight}": spread(
            f"starts, lambda = {weight}", starts.convexification_from, [(case, data, weight, s) for s in seeds], comm
        )
        for weight in (0, 2, 5)
    }
    runs["conventional"] = spread(
        "starts, conventional", starts.conventional_from, [(case, data, s) for s in seeds], comm
    )
    images = {name: [image for image, _ in found] for name, found in runs.items()}
    gaps = {name: np.array([distance(image, usual) for image in found]) for name, (usual, *found) in images.items()}
    counts = [
        {
            "method": name,
            "within 1%": int((gap < SAME).sum()),
            "within 10%": int((gap < 10 * SAME).sum()),
            "of": len(gap),
            "largest distance": float(gap.max()),
            "mean steps": float(np.mean([steps for _, steps in runs[name][1:]])),
            "error of mu_a": distance(images[name][0].T, truth(case)),
        }
        for name, gap in gaps.items()
    ]
    each = [
        {"size of the start": float(s)} | {n: float(g[i]) for n, g in gaps.items()} for i, s in enumerate(starts.SIZES)
    ]
    return counts, each


def check(out: Path, comm: MPI.Comm) -> None:
    """Writes summary.json, tables.md and the figures."""
    case, data = letter(cells=CELLS), simulate(letter(), comm=comm)
    carleman = spread("Carleman estimate", _carleman, [(w,) for w in (1.0, 2.0, 5.0, 10.0, 20.0, 50.0, 100.0)], comm)
    hessian = spread("Hessian", _hessian, [(letter(cells=10), data, float(w)) for w in range(9)], comm)
    noise = spread("noise", _noise, [(case, data, level) for level in (1e-5, 1e-4, 1e-3, 1e-2, 3e-2)], comm)
    counts, each = _starts(case, data, comm)

    def write() -> None:
        panels = {
            "Best constant in the Carleman estimate": (carleman, "log", "log"),
            "Least eigenvalue of the Hessian": (hessian, "linear", "symlog"),
            "Least determinant of D_N": (_determinants(), "log", "symlog"),
        }
        others = {"Noise": (noise, "log", "log"), "Distance from the usual answer": (each, "log", "log")}
        write_report(out, {"Random starts": counts} | {title: panel[0] for title, panel in (panels | others).items()})
        curves(out / "estimates.png", panels)
        curves(out / "convergence.png", others)

    on_root(comm, write)
