"""The defaults against plain total variation and a quadratic penalty, each at the weight that the truth finds best.

mpiexec -n 2 .venv/bin/python benchmarks/priors.py [--tuning] [PICTURE]

The plain priors take the place of ours in the same rounds, so they share our start, grids and weights on the readings.
"""

import sys
from dataclasses import replace
from functools import cache
from unittest.mock import patch

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI
from random_cases import KINDS, REPORTED, TUNING, drawn, error

import rtepetsc as rt
from rtepetsc.runtime.startup import start_library

start_library()

from rtepetsc import reconstruction  # noqa: E402
from rtepetsc.fitting import rounds  # noqa: E402
from rtepetsc.priors.scales import Scales  # noqa: E402
from rtepetsc.priors.variation import weighted  # noqa: E402
from rtepetsc.studies.common import ALONE, spread, table  # noqa: E402

SEEDS = {"line": 2, "arc": 2, "orbit": 2, "table": 1, "turbid": 1, "line 3-D": 1, "orbit 3-D": 1}
SLOW = {"compact": "table 3-D", "smooth": "turbid 3-D", "thin-walled": "table 3-D", "filling": "turbid 3-D"}
"""The slowest rigs see these kinds only."""
SPENT = {"contrast": 2}
"""By kind, so many of the first reported seeds have led to a change in the fit, and are passed over."""
RATIO = 2.5
"""That of one weight to the next."""
POOR = 1.5


def variation(state, factor):
    scales = Scales(state)
    return weighted(scales, factor * scales.signal())


def quadratic(state, factor):
    """Huber's function is round over all slopes that occur. The square is that of the gradient."""
    scales = Scales(state)
    prior = weighted(scales, factor * scales.signal(), edges=60.0, rounding=10.0)
    return replace(prior, l1=0 * prior.l1)


def at_its_best(prior, case, data, truth):
    """The least error, and its image. The weight walks downhill from a guess."""
    solver = rt.Settings(second_stage="always", prior="sharp", padding=False, diagnostics=False)

    @cache
    def fitted(power):
        with patch.object(rounds, "first_of", lambda _, state: prior(state, RATIO**power / 2)):
            result = rt.reconstruct(replace(case, solver=solver), data, comm=ALONE)
        return error(result, truth), result.fields["mu_a"]

    here = -2 if isinstance(data, rt.Data) or prior is quadratic else 0
    for step in -1, 1:
        while abs(here) < 10 and fitted(here + step)[0] < 0.995 * fitted(here)[0]:
            here += step
    return fitted(here)


def compared(kind, rig, seed):
    case, data, truth, *_ = drawn(kind, rig, seed)
    convexify, starts = reconstruction.convexify, []

    def once(*arguments):
        starts[:] = starts or [convexify(*arguments)]
        return starts[0].copy()

    with patch.object(reconstruction, "convexify", once):
        ours = rt.reconstruct(case, data, comm=ALONE)
        plain = [at_its_best(prior, case, data, truth) for prior in (variation, quadratic)]
    errors = error(ours, truth), plain[0][0], plain[1][0]
    record = {"kind": kind, "rig": rig, "seed": seed, "errors": errors, "ratio": errors[0] / min(errors[1:])}
    record |= {"smooth": ours.summary["second_stage"].get("prior") == "smooth", "warned": ours.summary["warnings"]}
    return record | {"images": [truth, ours.fields["mu_a"], plain[0][1], plain[1][1]]}


def row(name, records):
    errors, ratios = np.median([each["errors"] for each in records], axis=0), [each["ratio"] for each in records]
    return {
        "": name,
        "cases": len(records),
        "smooth chosen": sum(each["smooth"] for each in records),
        **{title: f"{median:.3f}" for title, median in zip(("ours", "plain TV", "quadratic"), errors, strict=True)},
        "median ratio": f"{np.median(ratios):.2f}",
        "worst ratio": f"{max(ratios):.2f}",
    }


def draw(records, path):
    """The first case of each kind, by turns from a line, an arc and an orbit."""
    figure = Figure(figsize=(10, 6.3), layout="constrained")
    grid, names = figure.subplots(4, len(KINDS)), ("truth", "ours", "plain TV", "quadratic")
    for number, (kind, column) in enumerate(zip(KINDS, grid.T, strict=True)):
        rig = list(SEEDS)[number % 3]
        record = next(each for each in records if (each["kind"], each["rig"]) == (kind, rig))
        titles = [f"{kind}, {rig}", *(f"{each:.2f}" for each in record["errors"])]
        power = 0.4 if kind == "contrast" else 1
        for axes, image, title, name in zip(column, record["images"], titles, names, strict=True):
            axes.imshow(image.T**power, origin="lower", vmin=0, vmax=record["images"][0].max() ** power)
            axes.set(xticks=[], yticks=[], ylabel="" if number else name)
            axes.set_title(title, fontsize=9)
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    seeds = TUNING if "--tuning" in sys.argv else REPORTED
    fresh = {kind: seeds[SPENT.get(kind, 0) :] for kind in KINDS}
    jobs = [(kind, rig, seed) for rig, count in SEEDS.items() for kind in KINDS for seed in fresh[kind][:count]]
    records = spread("priors", compared, jobs + [(*pair, seeds[0]) for pair in SLOW.items()], MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank == 0:
        for key in "kind", "rig":
            names = dict.fromkeys(each[key] for each in records)
            print(table([row(name, [each for each in records if each[key] == name]) for name in names]))
        print(table([row("all", records)]))
        for each in records:
            if each["ratio"] > POOR:
                print(*(f"{key}: {each[key]}" for key in ("kind", "rig", "seed", "errors", "smooth", "warned")))
        for path in sys.argv[1:]:
            if path != "--tuning":
                draw(records, path)
