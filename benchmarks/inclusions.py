"""Small inclusions: how far they are smeared in depth, and whether the resolution field foretells their recovery.

mpiexec -n 2 .venv/bin/python benchmarks/inclusions.py [PICTURE]
"""

import sys
from itertools import product

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI
from scipy.stats import spearmanr

import rtepetsc as rt
from rtepetsc.runtime.startup import start_library

start_library()

from rtepetsc.studies.common import ALONE, spread, table  # noqa: E402

CELLS, SIDE = 32, 1 / 16
NOISE = 0.0, 0.001, 0.01
PLACES = list(product((-0.4375, -0.25, 0.0), (1.0625, 1.3125, 1.5625, 1.8125)))
SETTINGS = [(False, 0.5, 0.001), (True, 0.5, 0.01), (True, 1.0, 0.003)]


def recover(normalize, d, white, corner):
    """The fields for one square inclusion of optical thickness 1/4."""
    case = rt.Case(
        cells=(CELLS, CELLS),
        sources=rt.Sources(half_length=d),
        scattering=rt.Scattering(normalize=normalize),
        absorption=rt.Block(corner, tuple(np.add(corner, SIDE)), 0.25 / SIDE),
        noise=rt.Noise(white=white),
    )
    return rt.run(case, comm=ALONE).fields


def smear(normalize, d, white):
    """The depth of a uniform slab with the image's mass and its sum of squares, by rows. The truth scores 0.08.

    The inclusion straddles cells, so that the image's grid has no exact fit.
    """
    profile = recover(normalize, d, white, (0.04, 1.48))["mu_a"].sum(axis=0)
    return f"{profile.sum() ** 2 / (profile @ profile) / CELLS:.2f}" if profile.any() else "not seen"


def shares(normalize, d, white, corner):
    """The resolution field at the inclusion, and the part of its contrast that comes back there."""
    fields = recover(normalize, d, white, corner)
    inside = fields["mu_a_true"] > 0
    return fields["resolution"][inside].mean(), fields["mu_a"][inside].sum() / fields["mu_a_true"].sum()


if __name__ == "__main__":
    world, media = MPI.COMM_WORLD, list(product((False, True), (0.25, 0.5, 1.0)))
    widths = iter(spread("depth", smear, [(*medium, white) for medium in media for white in NOISE], world))
    pairs = np.array(spread("places", shares, [(*setting, place) for setting in SETTINGS for place in PLACES], world))
    if world.rank == 0:
        print(table([{"normalize": n, "d": d} | {f"noise {w:.1%}": next(widths) for w in NOISE} for n, d in media]))
        figure, rows = Figure(figsize=(4.6, 4), layout="constrained"), []
        axes = figure.subplots(subplot_kw={"xlabel": "resolution field", "ylabel": "share of the contrast recovered"})
        labels = [f"normalize = {n}, d = {d}, noise {w:.1%}" for n, d, w in SETTINGS]
        for label, part in [*zip(labels, np.split(pairs, len(labels)), strict=True), ("all", pairs)]:
            gap = abs(np.diff(part)).mean()
            rows.append({"setting": label, "rank correlation": f"{spearmanr(part)[0]:.2f}", "mean gap": f"{gap:.2f}"})
            if label != "all":
                axes.plot(*part.T, "o", label=label)
        print(table(rows))
        axes.axline((0, 0), slope=1, color="grey", linewidth=1)
        axes.legend(fontsize=8)
        for path in sys.argv[1:]:
            figure.savefig(path, dpi=90)
