"""What solver.fit_response and solver.padding gain, and what they cost where there is nothing to cure.

    python benchmarks/cures.py [response] [padding]

It prints relative errors of mu_a. The rules were tuned on objects of these kinds, but with other seeds.
"""

import sys
from dataclasses import replace

import numpy as np
from random_cases import REPORTED, RIGS, SIDE, Picture, counted, error, light, panel_of
from random_objects import painted

import rtepetsc as rt
from rtepetsc.experiment.fields import cell_means

SPECTRA = {"two energies": ((0.5, 1.5), (0.5, 0.5)), "three energies": ((0.3, 1.8), (0.4, 0.85), (0.3, 0.4))}
"""Rows of (share, factor on mu_a). The mean factor is 1, so that the true response has c1 = 1."""
ONE_ENERGY = ((1.0, 1.0),)
DEPTH, PHOTONS = 2.5, 20_000
HARDENED = [
    ("orbit", "textured", "two energies"),
    ("orbit", "compact", "three energies"),
    ("orbit", "smooth", "two energies"),
    ("orbit", "thin-walled", "three energies"),
    ("arc", "filling", "two energies"),
    ("line", "compact", "three energies"),
    ("line", "textured", "two energies"),
    ("orbit 3-D", "textured", "three energies"),
]
OUTSIDE = {
    "a body 20% wider than the prism": ("line", (0.6, 0.35), 1.0),
    "a plate": ("line", (np.inf, 0.2), 1.0),
    "a body beyond the prism": ("orbit", (0.7, 0.6), 1.0),
    "a body beyond prism and panel": ("orbit", (0.7, 0.6), 0.62),
    "a body within the prism, beyond the panel": ("orbit", (0.48, 0.4), 0.5),
    "a long body": ("orbit 3-D", (0.42, np.inf, 0.33), 1.0),
    "a long body, from a line": ("line 3-D", (0.42, np.inf, 0.33), 1.0),
}
"""By name: the rig, the body's half axes over the prism's side, and the part of the panel's columns that is there."""


def scanned(rig, absorption, seed, spectrum=ONE_ENERGY, part=1.0):
    """The case, the scan and the truth."""
    dim, cells = RIGS[rig]
    domain = rt.Domain(dim, SIDE / 2, (-SIDE / 2, SIDE / 2))
    case = rt.Case(domain=domain, cells=(cells,) * dim, scattering=rt.Scattering(0.0))
    vectors, (columns, *rows) = panel_of(rig, np.random.default_rng(seed))
    shares = light(absorption, vectors, (int(part * columns), *rows), spectrum)
    truth = cell_means(absorption, case.grid, case.grid.whole, 4)
    return case, counted(shares, vectors, rt.Noise(photons=PHOTONS, seed=seed)), truth


def solved(case, scan, truth, **solver):
    result = rt.reconstruct(replace(case, solver=rt.Settings(diagnostics=False, **solver)), scan)
    return error(result, truth), result.summary


def body(half_axes, random):
    """An ellipsoid of 0.03 with five balls in it, in a box that holds all of it that the rays meet."""
    dim = len(half_axes)
    high, pixel = SIDE * np.array([3, 1] if dim == 2 else [0.5, 1.5, 0.5]), SIDE / (192 if dim == 2 else 72)
    axes = [np.arange(pixel / 2 - end, end, pixel) for end in high]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).astype(np.float32)
    inside = ((points / (SIDE * np.array(half_axes))) ** 2).sum(axis=-1) < 1
    image = 0.03 * inside
    for _ in range(5):
        centre = random.uniform(-1, 1, dim) * SIDE * 0.6 * np.minimum(half_axes, 0.5)
        ball = ((points - centre) ** 2).sum(axis=-1) < random.uniform(2, 4.5) ** 2
        image = np.where(inside & ball, random.choice([0, 0.06, 0.08]), image)
    return Picture(image.astype(np.float32), -high, high)


def response():
    print("| rig | object | spectrum | hardened | with `fit_response` | one energy | with `fit_response` |")
    print("| --- " * 7 + "|")
    for seed, (rig, kind, spectrum) in zip(REPORTED, HARDENED, strict=False):
        dim = RIGS[rig][0]
        image = painted(kind, dim, np.random.default_rng(seed))
        image *= DEPTH / SIDE / image.mean(axis=-1).max()
        absorption, row = Picture(image, np.full(dim, -SIDE / 2), np.full(dim, SIDE / 2)), [rig, kind, spectrum]
        for each in SPECTRA[spectrum], ONE_ENERGY:
            drawn = scanned(rig, absorption, seed, each)
            row += [f"{solved(*drawn, fit_response=fitted)[0]:.3f}" for fitted in (False, True)]
        print(f"| {' | '.join(row)} |", flush=True)


def padding():
    print("| rig | object | `padding = false` | default | padded |")
    print("| --- " * 5 + "|")
    for seed, (name, (rig, half_axes, part)) in zip(REPORTED[len(HARDENED) :], OUTSIDE.items(), strict=False):
        drawn = scanned(rig, body(half_axes, np.random.default_rng(seed)), seed, part=part)
        (before, _), (after, summary) = solved(*drawn, padding=False), solved(*drawn)
        kept = "yes" if summary.get("padding", {}).get("kept") else "no"
        print(f"| {rig} | {name} | {before:.3f} | {after:.3f} | {kept} |", flush=True)


if __name__ == "__main__":
    for study in response, padding:
        if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
            study()
