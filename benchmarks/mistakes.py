"""Random objects and rigs, set up rightly and wrongly: how often a warning is false or missing, and names the cause.

mpiexec -n 2 .venv/bin/python benchmarks/mistakes.py [--tuning] [CASES]

Each case is solved once as it is, and once with each of a few mistakes that its rig can make. A mistake that gives the
data of another object is not made: docs/trust.md lists those.
"""

import argparse
import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from random_cases import KINDS, REPORTED, TUNING, Picture, counted, drawn, error, light

import rtepetsc as rt
from rtepetsc.runtime.startup import start_library

start_library()

from rtepetsc.experiment.fields import cell_means  # noqa: E402
from rtepetsc.studies.common import ALONE, spread, table  # noqa: E402

ROTA = (
    *("line", "orbit", "table", "arc", "orbit 3-D", "line", "orbit", "turbid", "line 3-D", "two tables"),
    *("line", "orbit", "table", "arc", "orbit 3-D", "line", "orbit", "turbid line", "table 3-D", "orbit"),
    *("line", "orbit", "table", "arc", "orbit 3-D", "line", "orbit", "turbid 3-D", "orbit 3-D", "line"),
)
"""The rigs, in turn. Those that are quick come up most."""
SLOW = "turbid", "turbid line", "two tables", "table 3-D", "turbid 3-D"
"""These make one mistake a case, and the others three."""
CASES = 60
HARM = 0.1
"""A mistake does harm if it adds this much to the image's relative error."""
LINES, ORBITS = ("line", "line 3-D"), ("orbit", "orbit 3-D")
CLEAR = *LINES, *ORBITS, "arc"
TABLES, TURBID = ("table", "table 3-D"), ("turbid", "turbid 3-D")


class Mistake(NamedTuple):
    """`make` turns a right set-up into a wrong one. `causes` are the names that would be right for it."""

    make: Callable
    rigs: tuple[str, ...]
    causes: tuple[str, ...]


@cache
def set_up(kind, rig, seed):
    """A drawn case. Two further rigs image the object of a table: from two sides, and in diffuse light."""
    if rig not in ("two tables", "turbid line"):
        return drawn(kind, rig, seed)
    right = drawn(kind, "table", seed)
    if rig == "two tables":
        case = replace(right.case, instrument=rt.Instrument(turns=(0, 90)))
        noise = right.noise
    else:
        panel = rt.Instrument(panel=(0.0, 2.2), pixels=(90,), pitch=0.04)
        case = replace(right.case, scattering=rt.Scattering(3.0, model="physical"), instrument=panel)
        noise = rt.Noise(photons=2e4, seed=seed)
    return right._replace(
        case=case, data=rt.simulate(replace(case, absorption=right.absorption, noise=noise), comm=ALONE)
    )


def medium(right, **changes):
    return right._replace(case=replace(right.case, scattering=replace(right.case.scattering, **changes)))


def vectors_of(right):
    dim = right.case.domain.dim
    return right.data.vectors.reshape(-1, dim + 1, dim).copy()


def with_data(right, **changes):
    return right._replace(data=replace(right.data, **changes))


def relit(right, absorption, **spectrum):
    """The same rig and dose, with another object or light."""
    vectors = vectors_of(right)
    return counted(light(absorption, vectors, right.data.shape[:0:-1], **spectrum), vectors, right.noise)


def mirrored(right, random):
    if isinstance(right.data, rt.Data):
        return with_data(right, sources=-right.data.sources)
    vectors = vectors_of(right)
    vectors[:, random.integers(2, vectors.shape[1])] *= -1
    return with_data(right, vectors=vectors)


def reversed_rotation(right, random):
    return with_data(right, vectors=vectors_of(right)[::-1])


def pitch_in_another_unit(right, random):
    vectors = vectors_of(right)
    vectors[:, 2:] *= random.choice([0.1, 10])
    return with_data(right, vectors=vectors)


def shifted(right, random):
    """By 2 to 8% of the panel's width."""
    vectors = vectors_of(right)
    vectors[:, 1] += random.choice([-1, 1]) * random.uniform(0.02, 0.08) * right.data.shape[-1] * vectors[:, 2]
    return with_data(right, vectors=vectors)


def rolled(right, random):
    """By 3 to 8 degrees."""
    vectors, angle = vectors_of(right), np.radians(random.choice([-1, 1]) * random.uniform(3, 8))
    vectors[:, 2:] = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]) @ vectors[:, 2:]
    return with_data(right, vectors=vectors)


def as_sinogram(function):
    def make(right, random):
        scan = right.data
        return right._replace(data=rt.Scan(vectors=scan.vectors, sinogram=function(scan.frames.clip(0.5) / scan.flat)))

    return make


def one_flat(right, random):
    """A point source's light falls as the cube of its distance on a flat panel. The flat is that of one shot."""
    vectors, pixels = vectors_of(right), right.data.shape[:0:-1]
    offsets = np.stack(np.meshgrid(*(np.arange(n) - (n - 1) / 2 for n in pixels)), axis=-1)
    distances = np.array(
        [np.linalg.norm(centre + offsets @ steps - source, axis=-1) for source, centre, *steps in vectors]
    )
    beam = (distances.min() / distances) ** 3
    scan = counted(beam * light(right.absorption, vectors, pixels), vectors, right.noise)
    return right._replace(data=replace(scan, flat=right.noise.photons * beam[random.choice([0, len(beam) // 2])]))


def hardened(right, random):
    """Two energies. The truth is mu_a at the effective energy, since no data can tell which energy is meant."""
    ratio = random.uniform(2, 4)
    scan = relit(right, right.absorption, spectrum=((0.5, ratio**0.5), (0.5, ratio**-0.5)))
    hard, plain = (np.log(each.flat / each.frames.clip(0.5)) for each in (scan, right.data))
    return right._replace(data=scan, truth=right.truth * hard.sum() / plain.sum())


def outgrown(least, most, padding):
    """The object is stretched across the rays, until it is so many times as wide as the prism."""

    def make(right, random):
        image, low, high = right.absorption.image, right.absorption.low.copy(), right.absorption.high.copy()
        body, sources = image > 0.2 * np.median(image[image > 0.005 * image.max()]), vectors_of(right)[:, 0]
        size, surrounded = random.uniform(least, most), sources[:, -1].max() > high[-1]
        for axis in (0, -1) if surrounded else (0,):
            held = np.flatnonzero(np.moveaxis(body, axis, 0).reshape(image.shape[axis], -1).any(axis=1))
            pixel = size * (high[axis] - low[axis]) / (np.ptp(held) + 1)
            low[axis] = -pixel * (held[0] + held[-1] + 1) / 2
            high[axis] = low[axis] + pixel * image.shape[axis]
        thinning = (high - low)[-1] / right.case.domain.depth
        wide, case = Picture(image / thinning, low, high), replace(right.case, solver=rt.Settings(padding=padding))
        return right._replace(case=case, data=relit(right, wide), truth=cell_means(wide, case.grid, case.grid.whole, 4))

    return make


def wrong_mu_s(*factors):
    return lambda right, random: medium(right, mu_s=random.choice(factors) * right.case.scattering.mu_s)


def wrong_strength(right, random):
    return with_data(right, radiance=random.choice([0.7, 1.3]) * right.data.radiance)


def wrong_kernel(right, random):
    return medium(right, normalize=not right.case.scattering.normalize)


def wrong_turn(right, random):
    first, second = right.data
    return right._replace(data=[first, replace(second, turn=-second.turn)])


MISTAKES = {
    "mirrored axes": Mistake(mirrored, (*LINES, *TABLES), ("mirror",)),
    "reversed rotation": Mistake(reversed_rotation, (*ORBITS, "arc", *TURBID), ("mirror",)),
    "pitch in another unit": Mistake(pitch_in_another_unit, CLEAR, ("units",)),
    "shifted panel": Mistake(shifted, (*ORBITS, *TURBID), ("shift",)),
    "rolled panel": Mistake(rolled, ("line 3-D", "orbit 3-D"), ("roll",)),
    "sinogram of the wrong sign": Mistake(as_sinogram(np.log), CLEAR, ("sinogram",)),
    "transmission as a sinogram": Mistake(as_sinogram(np.asarray), CLEAR, ("sinogram",)),
    "one flat for a moving source": Mistake(one_flat, LINES, ("flat",)),
    "beam hardening": Mistake(hardened, CLEAR, ("hardening",)),
    "past the prism, no padding": Mistake(outgrown(1.15, 1.4, False), CLEAR, ("prism",)),
    "past prism and panel, no padding": Mistake(outgrown(1.6, 2.0, False), CLEAR, ("prism",)),
    "past the prism, default padding": Mistake(outgrown(1.15, 2.0, None), CLEAR, ("prism",)),
    "mu_s off by 20%": Mistake(wrong_mu_s(0.8, 1.2), (*TABLES, *TURBID), ("mu_s",)),
    "mu_s in another unit": Mistake(wrong_mu_s(0.1), (*TABLES, *TURBID), ("mu_s", "units")),
    "strength off by 30%": Mistake(wrong_strength, TABLES, ("strength",)),
    "normalize the wrong way": Mistake(wrong_kernel, TABLES, ("model",)),
    "scattering ignored": Mistake(lambda right, _: medium(right, mu_s=0.0), TURBID, ("model",)),
    "diffuse light, the paper's model": Mistake(
        lambda right, random: medium(right, model="paper", normalize=random.random() < 0.5),
        ("turbid line",),
        ("model",),
    ),
    "a view turned the wrong way": Mistake(wrong_turn, ("two tables",), ("view",)),
}


def random_for(*words):
    return np.random.default_rng(zlib.crc32(repr(words).encode()))


def planned(seeds):
    """For each seed: the kind, the rig, the seed, and those of its possible mistakes that were made least so far."""
    made = dict.fromkeys(MISTAKES, 0)
    for seed in seeds:
        rig, order = ROTA[seed % len(ROTA)], random_for(seed).permutation(list(MISTAKES)).tolist()
        names = sorted((name for name in order if rig in MISTAKES[name].rigs), key=made.get)[: 1 if rig in SLOW else 3]
        made |= {name: made[name] + 1 for name in names}
        yield list(KINDS)[seed % len(KINDS)], rig, seed, names


def mistaken(kind, rig, seed, name):
    right = set_up(kind, rig, seed)
    return right if name == "correct" else MISTAKES[name].make(right, random_for(seed, name))


def outcome(kind, rig, seed, name):
    """Input that is refused counts as warned of, with no cause."""
    case, data, truth, *_ = mistaken(kind, rig, seed, name)
    record = {"kind": kind, "rig": rig, "seed": seed, "set-up": name}
    try:
        result = rt.reconstruct(case, data, comm=ALONE)
    except rt.InputError:
        return record | {"error": np.inf, "warned": True, "cause": None}
    summary = result.summary
    return record | {
        "error": error(result, truth),
        "warned": bool(summary["warnings"]),
        "cause": summary["misfit"]["cause"],
    }


def judged(records):
    """With whether each did harm, against the correct set-up of its case, and whether its cause is right."""
    least = {each["seed"]: each["error"] for each in records if each["set-up"] == "correct"}
    for each in records:
        causes = MISTAKES[each["set-up"]].causes if each["set-up"] in MISTAKES else ()
        yield each | {"harmful": each["error"] > least[each["seed"]] + HARM, "right": each["cause"] in causes}


def totals(name, records):
    return {
        "set-up": name,
        "runs": len(records),
        "warned": sum(each["warned"] for each in records),
        "harmful": sum(each["harmful"] for each in records),
        "harmful and silent": sum(each["harmful"] and not each["warned"] for each in records),
        "cause named": sum(each["cause"] is not None for each in records),
        "rightly": sum(each["right"] for each in records),
    }


def report(records):
    """In Markdown: the table, the three rates, and the runs that count against them."""
    records = list(judged(records))
    rows = [totals(name, [each for each in records if each["set-up"] == name]) for name in ("correct", *MISTAKES)]
    correct, whole = rows[0], totals("all runs", records)
    rates = {
        "False alarms": (correct["warned"], correct["runs"]),
        "Harmful mistakes that are silent": (whole["harmful and silent"], whole["harmful"]),
        "Named causes that are right": (whole["rightly"], whole["cause named"]),
    }
    lines = [f"- {name}: {part} of {count}, {part / max(count, 1):.0%}." for name, (part, count) in rates.items()]
    failures = [
        {key: each[key] for key in ("set-up", "kind", "rig", "seed", "error", "warned", "cause")}
        for each in records
        if (each["warned"] if each["set-up"] == "correct" else each["harmful"] and not each["warned"])
        or (each["cause"] and not each["right"])
    ]
    return "\n".join([table([*rows, whole]), *lines, "", table(failures) if failures else ""])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("cases", type=int, nargs="?", default=CASES, help=f"at most 100; default: {CASES}")
    parser.add_argument("--tuning", action="store_true", help="take the seeds on which the rules were tuned")
    args = parser.parse_args()
    plans = planned((TUNING if args.tuning else REPORTED)[: args.cases])
    jobs = [(kind, rig, seed, name) for kind, rig, seed, names in plans for name in ("correct", *names)]
    records = spread("runs", outcome, jobs, MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank == 0:
        print(report(records))
