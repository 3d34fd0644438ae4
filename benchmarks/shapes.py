"""How often a fit of shapes is wrong without a warning, and whether it tells objects that are not of one material.

    mpiexec -n 2 .venv/bin/python benchmarks/shapes.py FIRST_SEED COUNT [PICTURE]
    mpiexec -n 2 .venv/bin/python benchmarks/shapes.py unsuited [PICTURE]

Seeds below 100 served for tuning.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from mpi4py import MPI
from random_shapes import case_for

import rtepetsc as rt
from rtepetsc.runtime.startup import start_library

start_library()

from rtepetsc.studies.common import ALONE, distance, spread, table  # noqa: E402
from rtepetsc.studies.figures import gallery  # noqa: E402
from rtepetsc.studies.paper import LEGIBLE  # noqa: E402

UNSUITED = {
    "a smooth bump": rt.Bump((0.05, 1.5), 0.35, 6.0),
    "discs of 3 and 9": rt.Overlay([rt.Ball((-0.17, 1.55), 0.15, 3.0), rt.Ball((0.2, 1.4), 0.12, 9.0)]),
    "a disc in a haze": rt.Overlay([rt.Ball((0.1, 1.5), 0.15, 6.0)], background=0.5),
}


def measured(name, case):
    result = rt.run(case, comm=ALONE)
    fields, shapes = result.fields, result.summary["shapes"]
    (material,), truth = shapes["materials"], fields["mu_a_true"]
    return {
        "case": name,
        "noise": case.noise.white,
        "cells": distance(fields["mu_a_cells"], truth),
        "shapes": distance(fields["mu_a"], truth),
        "value": float(truth.max()),
        "found": material["value"],
        "spread": material["spread"],
        "disagreement": shapes["disagreement"],
        "softness": shapes["softness"],
        "misfit against cells": shapes["misfit"] / shapes["cell_misfit"],
        "difference from cells": shapes["cell_difference"],
        "warning": ", ".join(text.partition(":")[0] for text in result.summary["warnings"]),
    }, [truth, fields["mu_a_cells"], fields["mu_a"], fields["disagreement"]]


def tally(rows):
    column = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    wrong, warned = column["shapes"] > LEGIBLE, column["warning"] != ""
    return {
        "cases": len(rows),
        "median error, cells": float(np.median(column["cells"])),
        "shapes": float(np.median(column["shapes"])),
        "worse than cells": int(np.sum(column["shapes"] > column["cells"])),
        "wrong": int(wrong.sum()),
        "wrong and silent": int(np.sum(wrong & ~warned)),
        "right and warned": int(np.sum(~wrong & warned)),
        "value within 2 spreads": int(np.sum(abs(column["found"] - column["value"]) <= 2 * column["spread"])),
    }


if __name__ == "__main__":
    words = [word for word in sys.argv[1:] if not word.endswith(".png")]
    if words == ["unsuited"]:
        jobs = [(name, replace(case_for(seed), absorption=body)) for seed in (0, 1) for name, body in UNSUITED.items()]
    else:
        first, count = map(int, words)
        seeds = sorted(range(first, first + count), key=lambda seed: seed % 2)  # the ranks get equal work
        jobs = [(seed, case_for(seed)) for seed in seeds]
    rows, images = zip(*spread("cases", measured, jobs, MPI.COMM_WORLD), strict=True)
    if MPI.COMM_WORLD.rank == 0:
        groups = {"exact": [row for row in rows if not row["noise"]], "noisy": [row for row in rows if row["noise"]]}
        print(table(rows), table([{"data": name} | tally(each) for name, each in groups.items() if each]), sep="\n")
        titles = [f"{row['case']}: {row['shapes']:.2f}{', warned' * bool(row['warning'])}" for row in rows]
        for path in set(sys.argv[1:]) - set(words):
            gallery(Path(path), ["truth", "cells", "shapes", "disagreement"], titles, images)
