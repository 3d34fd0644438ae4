"""One measurement for speed.py, on however many ranks it is started on. It prints one line of JSON.

measure.py WHAT DATA CELLS [SETTING=VALUE ...]
"""

import json
import resource
import sys
from ast import literal_eval
from dataclasses import replace
from pathlib import Path
from time import perf_counter

import numpy as np
from mpi4py import MPI

import rtepetsc as rt
from rtepetsc.runtime.startup import limit_threads

limit_threads()

import baselines  # noqa: E402
from petsc4py import PETSc  # noqa: E402
from rtepetsc.convexification.choices import Choices  # noqa: E402

from rtepetsc.convexification.minimise import minimise  # noqa: E402
from rtepetsc.convexification.stage import functional_for  # noqa: E402
from rtepetsc.measurement.readings import Readings  # noqa: E402
from rtepetsc.numerics.dissection import dissect  # noqa: E402
from rtepetsc.runtime.timing import Clock  # noqa: E402
from rtepetsc.scoring import scored  # noqa: E402

WORLD = MPI.COMM_WORLD
EXAMPLES = Path(__file__).resolve().parents[1] / "examples"


def case_for(cells, **settings):
    case = rt.load_case(EXAMPLES / ("balls_3d.toml" if len(cells) == 3 else "letter_a.toml"))
    return replace(case, cells=cells, solver=rt.Settings(**settings))


def simulate(case, path):
    data = rt.simulate(case)
    if WORLD.rank == 0:
        rt.save_data(data, path)
    return {}


def whole(case, path):
    """The reconstruction's timings, error, memory and messages."""
    PETSc.Log.begin()
    result = rt.reconstruct(case, rt.load_data(path))
    memory = WORLD.allgather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
    solve = PETSc.Log.Event("SNESSolve").getPerfInfo()
    sent = WORLD.allgather((solve["numMessages"], solve["messageLength"], solve["numReductions"]))
    summary = scored(result, case).summary
    return summary | {"memory": memory, "sent": sent, "estimate": rt.estimate(case, WORLD.size)}


def minimising(solver):
    """Times a solver from the assembled start to the minimiser."""

    def measure(case, path):
        choices, readings = Choices(case), Readings(case, rt.load_data(path))
        choices.weigh(readings)
        with functional_for(choices, readings, WORLD) as functional:
            return solver(functional, choices.control(), path)

    return measure


def ours(functional, control, path):
    x, clock = functional.start(), Clock()
    outcome = minimise(functional, x, control, clock)
    seconds, fan, block = clock.elapsed, functional.layout.fan, functional.layout.block
    flops = sum(dissect(int(fan.rows[p]) + 1, fan.cells[0] + 1).flops(block) for p in functional.planes)
    rate = flops * outcome.iterations / clock.seconds["factorisation"]
    if len(fan.tilts) > 1:
        image = WORLD.gather(functional.absorption(x))
        if image:
            np.save(Path(path).with_suffix(".npy"), np.concatenate(image))
    x.destroy()
    return {"seconds": seconds, "steps": outcome.iterations, "J": outcome.history[-1], "rate": rate, "dgemm": dgemm()}


def dgemm():
    a, times = np.ones((1500, 1500)), []
    for _ in range(4):
        start = perf_counter()
        a @ a
        times.append(perf_counter() - start)
    return 2 * len(a) ** 3 / min(times)


def banded(functional, control, path):
    start = perf_counter()
    x, steps = baselines.banded(functional, control.tolerance)
    seconds, other = perf_counter() - start, np.load(Path(path).with_suffix(".npy"))
    gap = np.linalg.norm(functional.absorption(x) - other) / np.linalg.norm(other)
    return {"seconds": seconds, "steps": steps, "gap": gap}


def lbfgsb(functional, control, path):
    """L-BFGS-B gets 100 times our time to come within 1% of our J."""
    minimise(functional, functional.start(), replace(control, max_iterations=1), Clock())
    mine, start = ours(functional, control, path), perf_counter()
    value, steps = baselines.lbfgsb(functional, 1.01 * mine["J"], 100 * mine["seconds"])
    return {"ratio": (perf_counter() - start) / mine["seconds"], "steps": steps, "J": value / mine["J"]}


if __name__ == "__main__":
    what, path, cells, *given = sys.argv[1:]
    settings = {name: literal_eval(value) for name, value in (word.split("=") for word in given)}
    measures = {f.__name__: f for f in (simulate, whole)} | {f.__name__: minimising(f) for f in (ours, banded, lbfgsb)}
    figures = measures[what](case_for(literal_eval(cells), **settings), path)
    if WORLD.rank == 0:
        print(json.dumps(figures))
