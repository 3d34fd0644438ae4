"""What each rule of the fit buys: the error with that rule switched off, over the error with all, on tuning seeds.

mpiexec -n 2 .venv/bin/python benchmarks/rules.py
"""

from contextlib import ExitStack
from dataclasses import replace
from unittest.mock import patch

import numpy as np
from mpi4py import MPI
from random_cases import KINDS, TUNING, drawn, error

import rtepetsc as rt
from rtepetsc.runtime.startup import start_library

start_library()

from rtepetsc.models import direct, paper  # noqa: E402
from rtepetsc.studies.common import ALONE, spread, table  # noqa: E402

SCANS = {
    "the choice of the smooth prior": {"fitting.choice.MARGIN": np.inf},
    "cut cells": {"models.direct.FLAT": replace(direct.FLAT, widest={})},
    "dearer faint edges": {"priors.variation.SQUEEZE": 0.0},
    "a weight that lags the signal": {
        "priors.variation.GROWTH": 1.0,
        "models.direct.FLAT": replace(direct.FLAT, tv_weight=0.6),
    },
    "less weight on steep shadows": {"measurement.partial_volume.excess": np.zeros_like},
}
TABLES = {
    "cut cells": {"models.paper.FLAT": replace(paper.FLAT, widest={})},
    "dearer faint edges": {"priors.budget.FLAT_SQUEEZE": 0.0},
    "the cost of mass": {"priors.budget.MASS": 0.0},
    "empty places held empty": {"priors.budget.SIGNIFICANT": 0.0},
    "wide rounding": {"priors.budget.WIDE_ROUNDING": 0.0},
    "a budget that fades with scattering": {"models.paper.FADING_DEPTH": np.inf},
    "heavy tails": {"fitting.data_terms.EXPLAINED": 0.0},
    "no heavy tails at a large misfit": {"fitting.data_terms.EXPLAINED": np.inf},
}
"""By rule, the values that switch it off."""


def errors_of(kind, rig):
    """With all rules, and then without each."""
    case, data, truth, *_ = drawn(kind, rig, TUNING[1])
    case, found = replace(case, solver=rt.Settings(diagnostics=False)), []
    for changes in {}, *(TABLES if rig == "table" else SCANS).values():
        with ExitStack() as stack:
            for name, value in changes.items():
                stack.enter_context(patch(f"rtepetsc.{name}", value))
            found.append(error(rt.reconstruct(case, data, comm=ALONE), truth))
    return found


def rows(title, rules, rigs):
    found = np.array(spread(title, errors_of, [(kind, rig) for kind in KINDS for rig in rigs], MPI.COMM_WORLD))
    logs = np.log(found[:, 1:] / found[:, :1]).reshape(len(KINDS), len(rigs), -1).mean(axis=1)
    for rule, by_kind in zip(rules, np.exp(logs).T, strict=True):
        best, worst = (f"{by_kind[k]:.2f}, {list(KINDS)[k]}" for k in (by_kind.argmax(), by_kind.argmin()))
        mean = f"{np.exp(np.log(by_kind).mean()):.2f}"
        yield {"data": title, "rule": rule, "all kinds": mean, "helps most": best, "helps least": worst}


if __name__ == "__main__":
    found = [*rows("scans", SCANS, ("line", "arc", "orbit")), *rows("tables", TABLES, ("table",))]
    if MPI.COMM_WORLD.rank == 0:
        print(table(found))
