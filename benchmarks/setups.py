"""Correct and wrong set-ups: how often a warning is missed or false, and whether it names the cause.

mpiexec -n 2 .venv/bin/python benchmarks/setups.py [RIG ...]
"""

import sys
from dataclasses import replace

import numpy as np
from mpi4py import MPI

import rtepetsc as rt
from rtepetsc.runtime.startup import start_library

start_library()

from rtepetsc.experiment.fields import cell_means  # noqa: E402
from rtepetsc.studies.common import ALONE, distance, spread, table  # noqa: E402

CLEAR, KEEPING = rt.Scattering(mu_s=0.0), rt.Scattering(normalize=True)
PANEL = rt.Instrument(panel=(0.0, 2.2), pixels=(90,), pitch=0.04)
RIGS = {
    "table": {"scattering": rt.Scattering(mu_s=3.0)},
    "table, reference": {"scattering": KEEPING},
    "table, clear": {"scattering": CLEAR},
    "table, 3 views": {"scattering": KEEPING, "instrument": rt.Instrument(turns=(0, 90, 180))},
    "scan, clear": {"scattering": CLEAR, "instrument": PANEL},
    "scan, 3 views": {"scattering": CLEAR, "instrument": replace(PANEL, turns=(0, 60, 120))},
    "scan, physical": {"scattering": rt.Scattering(3.0, model="physical"), "instrument": PANEL},
}
OBJECTS = {
    "discs": rt.Overlay([rt.Ball((0.15, 1.6), 0.18, 4.0), rt.Ball((-0.22, 1.35), 0.1, 6.0)]),
    "shell": rt.Overlay([rt.Ball((-0.08, 1.5), 0.3, 10.0), rt.Ball((-0.08, 1.5), 0.26, 0.0)]),
    "bump": rt.Bump((0.12, 1.45), 0.3, 2.0),
}
NOISE = {"discs": rt.Noise(white=0.015, photons=1e4), "shell": rt.Noise(photons=1e6), "bump": rt.Noise(white=0.002)}
ONLY = {
    "table, 3 views": ["a view turned the wrong way"],
    "scan, 3 views": ["a view turned the wrong way", "a shifted panel"],
    "scan, physical": ["mu_s off by 20%", "a shifted panel", "the wrong model"],
}
"""The slow rigs get only the mistakes that tell something new."""
HARM = 0.1
"""A mistake does harm if it adds this much to the image's relative error."""


def measured(rig, shape):
    tables = {"sources": rt.Sources(half_length=1.0, count=17)} | RIGS[rig]
    case = rt.Case(cells=(16, 16), absorption=OBJECTS[shape], noise=NOISE[shape], **tables)
    data = rt.simulate(case, comm=ALONE)
    if "reference" in rig:
        empty = replace(case, absorption=None, noise=replace(case.noise, seed=1))
        data = replace(data, reference=rt.simulate(empty, comm=ALONE).radiance)
    return case, data if isinstance(data, list) else [data]


def medium(case, **changes):
    return replace(case, scattering=replace(case.scattering, **changes))


def moved(scan, change):
    vectors = scan.vectors.reshape(-1, 3, 2).copy()
    change(vectors)
    return [replace(scan, vectors=vectors.reshape(-1, 6))]


def mistakes(case, data):
    """By name, the case and the data as a user might get them wrong, and the causes that would be right."""
    first, scattering = data[0], case.scattering
    if not scattering.absent:
        yield "mu_s off by 20%", medium(case, mu_s=1.2 * scattering.mu_s), data, {"mu_s"}
        yield "another unit", medium(case, mu_s=scattering.mu_s / 10), data, {"mu_s", "units"}
    if isinstance(first, rt.Data):
        yield "mirrored axes", case, [replace(each, sources=-each.sources) for each in data], {"mirror"}
        if not scattering.absent:
            yield "the wrong model", medium(case, normalize=not scattering.normalize), data, {"model"}
        if first.reference is None:
            yield (
                "strength off by 30%",
                case,
                [replace(each, radiance=1.3 * each.radiance) for each in data],
                {"strength"},
            )
        if len(data) > 1:
            yield "a view turned the wrong way", case, [first, replace(data[1], turn=-90), *data[2:]], {"view"}
        return
    yield "mirrored axes", case, moved(first, lambda v: np.negative(v[:, 2], out=v[:, 2])), {"mirror"}
    yield "a shifted panel", case, moved(first, lambda v: np.add(v[:, 1], 3 * v[:, 2], out=v[:, 1])), {"shift"}
    yield "another unit", case, moved(first, lambda v: np.multiply(v[:, 2], 10, out=v[:, 2])), {"units"}
    if not scattering.absent:
        yield "the wrong model", medium(case, model="paper", normalize=True), data, {"model"}
        yield "the wrong model", medium(case, mu_s=0.0), data, {"model"}
    if len(case.instrument.turns) > 1:
        wrong = replace(case.instrument, turns=(0, -60, 120))
        vectors = np.vstack([wrong.vectors(case.domain, case.sources, turn) for turn in wrong.turns])
        yield "a view turned the wrong way", case, [replace(first, vectors=vectors.reshape(-1, 6))], {"view"}


def outcome(case, data):
    """The image's error, whether there was a warning, and the cause that was named."""
    try:
        result = rt.reconstruct(case, data, comm=ALONE)
    except rt.InputError:
        return np.inf, True, "refused"
    error = distance(result.fields["mu_a"], cell_means(case.absorption, case.grid, case.grid.whole))
    return error, bool(result.summary["warnings"]), result.summary["misfit"].get("cause")


def trials(rig, shape):
    """A record for the correct set-up and, for the discs, one for each mistake."""
    case, data = measured(rig, shape)
    least, warned, _ = outcome(case, data)
    records = [{"rig": rig, "set-up": "correct", "warned": warned, "harm": False, "named": False}]
    for name, wrong, given, causes in mistakes(case, data) if shape == "discs" else ():
        if name not in ONLY.get(rig, [name]):
            continue
        error, warned, cause = outcome(wrong, given)
        records += [
            {"rig": rig, "set-up": name, "warned": warned, "harm": error > least + HARM, "named": cause in causes}
        ]
    return records


def counted(name, records):
    missed = [each for each in records if each["harm"] and not each["warned"]]
    return {"set-up": name, "runs": len(records)} | {
        "warned": sum(each["warned"] for each in records),
        "cause named": sum(each["named"] for each in records),
        "harmful": sum(each["harm"] for each in records),
        "harmful and silent": f"{len(missed)} {'; '.join(sorted({each['rig'] for each in missed}))}".strip(),
    }


if __name__ == "__main__":
    jobs = [(rig, shape) for rig in sys.argv[1:] or RIGS for shape in OBJECTS]
    records = [record for part in spread("set-ups", trials, jobs, MPI.COMM_WORLD) for record in part]
    if MPI.COMM_WORLD.rank == 0:
        names = dict.fromkeys(record["set-up"] for record in records)
        print(table([counted(name, [each for each in records if each["set-up"] == name]) for name in names]))
