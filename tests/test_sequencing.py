"""What makes the first stage large: the dealing of planes, the sequence of grids, and going on from a checkpoint."""

import logging
from dataclasses import replace
from functools import cache
from itertools import combinations

import numpy as np
import pytest

import rtepetsc as rt
from rtepetsc.convexification.layout import deal
from rtepetsc.convexification.sequencing import coarser_grids, prolonged
from rtepetsc.studies.common import distance

SOLID = rt.Case(
    cells=(12, 4, 10),
    domain=rt.Domain(3),
    sources=rt.Sources(count=9),
    scattering=rt.Scattering(2.0, normalize=True),
    absorption=rt.Bump((0.1, 0.0, 1.5), 0.4, 3.0),
    instrument=rt.Instrument(turns=(0, 90)),
    solver=rt.Settings(second_stage="never", diagnostics=False, tolerance=1e-3),
)


@cache
def tables():
    return rt.simulate(SOLID)


@pytest.fixture
def short_sequence(monkeypatch):
    monkeypatch.setattr("rtepetsc.convexification.sequencing.FEWEST_CELLS", 200)


@pytest.mark.parametrize("seed", range(10))
def test_no_other_dealing_has_a_cheaper_dearest_rank(seed):
    random = np.random.default_rng(seed)
    costs = random.integers(1, 50, random.integers(4, 11))
    ranks = int(random.integers(1, len(costs) + 1))
    bounds = deal(costs, ranks)
    splits = combinations(range(1, len(costs)), ranks - 1)
    assert (bounds[0], bounds[-1], len(bounds)) == (0, len(costs), ranks + 1) and (np.diff(bounds) > 0).all()
    assert np.add.reduceat(costs, bounds[:-1]).max() == min(np.add.reduceat(costs, [0, *s]).max() for s in splits)


def test_grids_are_halved_until_they_are_small():
    grid = replace(SOLID, cells=(128, 6, 100)).grid
    assert [each.cells for each in coarser_grids(grid)] == [(32, 6, 25), (64, 6, 50)]


@pytest.mark.parametrize("views", [1, 2])
def test_prolongation_is_exact_for_a_linear_image_inside_the_coarse_cells(views):
    def linear(points):
        return 1 + points @ [0.3, 0.0, 0.7]

    data = tables()[:views]
    with rt.Convexification(replace(SOLID, cells=(6, 4, 5)), data) as coarse, rt.Convexification(SOLID, data) as fine:
        x, start = coarse.initial_guess(), fine.initial_guess()
        values = coarse.image.matrix.createVecLeft()
        values.setArray(linear(coarse.image.points))
        coarse.image.matrix.multTranspose(values, x)
        prolonged(coarse._functional, x, fine._functional, start)
        points = fine.image.points
        inside = (abs(points - [0, 0, 1.5]) < [0.41, 0.2, 0.39]).all(axis=1)
        found = (fine.image.matrix * start).getArray()
    assert inside.sum() > 50 and found[inside] == pytest.approx(linear(points[inside]))


@pytest.mark.parametrize("views", [1, 2])
def test_a_sequence_reaches_the_minimiser_of_the_finest_grid(views, request):
    direct = rt.reconstruct(SOLID, tables()[:views])
    request.getfixturevalue("short_sequence")
    sequenced = rt.reconstruct(SOLID, tables()[:views])
    assert [each["cells"] for each in sequenced.summary["convexification"]["coarser_grids"]] == [[8, 4, 8]]
    assert not direct.summary["convexification"]["coarser_grids"]
    assert distance(sequenced.fields["mu_a"], direct.fields["mu_a"]) < 0.01


def test_a_sequence_that_stops_at_every_step_ends_the_same(short_sequence, tmp_path):
    whole, stops = rt.reconstruct(SOLID, tables()), 0
    while (result := rt.reconstruct(SOLID, tables(), checkpoint=tmp_path, wall_time=0)).summary["interrupted"]:
        stops += 1
        assert stops < 40
    assert stops > whole.summary["iterations"] and result.summary["history"] == whole.summary["history"]
    assert (result.fields["mu_a"] == whole.fields["mu_a"]).all()


STOP_ON_THE_FINE_GRID = """
import sys, rtepetsc as rt
from test_sequencing import SOLID, tables
from rtepetsc.convexification import sequencing
sequencing.FEWEST_CELLS = 200
while len(rt.reconstruct(SOLID, tables(), checkpoint=sys.argv[1], wall_time=0).summary["history"]) < 2:
    pass
"""


def test_several_views_resume_on_another_rank_count(short_sequence, mpirun, tmp_path, request):
    done = mpirun(2, "-c", STOP_ON_THE_FINE_GRID, tmp_path, cwd=request.path.parent)
    assert done.returncode == 0, done.stderr
    resumed, whole = rt.reconstruct(SOLID, tables(), checkpoint=tmp_path), rt.reconstruct(SOLID, tables())
    assert resumed.summary["iterations"] == whole.summary["iterations"]
    assert distance(resumed.fields["mu_a"], whole.fields["mu_a"]) < 1e-4


def test_progress_names_the_grid_and_the_time_left(short_sequence, caplog, monkeypatch):
    monkeypatch.setattr("rtepetsc.convexification.stage.time_left", lambda seconds: f" [{seconds}]")
    with caplog.at_level(logging.INFO, "rtepetsc"):
        rt.reconstruct(SOLID, tables()[:1])
    steps = [line for line in caplog.messages if ": J = " in line]
    left = [float(line.partition("[")[2][:-1]) for line in steps]
    assert steps[0].startswith("convexification on 8 x 4 x 8 cells") and steps[-1].startswith("convexification  ")
    assert left[0] == np.inf and 0 < left[1] < np.inf and left[-1] == 0
