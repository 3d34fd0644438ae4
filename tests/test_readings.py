"""Data are checked against the case, and carried from the user's detectors to any point of the boundary."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest

from rtepetsc.errors import InputError
from rtepetsc.experiment.case import Case
from rtepetsc.experiment.geometry import Domain, Grid
from rtepetsc.measurement.data import Data
from rtepetsc.measurement.readings import Readings

SOURCES = np.array([-0.5, -0.3, -0.25, 0.0, 0.1, 0.35, 0.5])


def smooth(points):
    return np.sin(2 * points[:, :1] + SOURCES) * np.cos(2 * points[:, -1:]) + np.sin(3 * points[:, -2:-1])


def detectors(*cells):
    return Grid(Domain(len(cells)), cells).detectors()


def measured(points, field=smooth):
    return Data(points, SOURCES, np.exp(field(points)))


def read(data, dim=None):
    dim = dim or data.points.shape[1]
    return Readings(Case(cells=(8,) * dim, domain=Domain(dim)), data)


def error(data, at, field=smooth):
    readings = read(data)
    return abs(readings.at(at).value - field(at)).max()


def with_holes(data, share, seed):
    random = np.random.default_rng(seed)
    lost = (random.random(data.radiance.shape) < share) | (random.random((len(data.points), 1)) < share)
    return replace(data, radiance=np.where(lost, np.nan, data.radiance))


def scattered(count, seed):
    points = np.random.default_rng(seed).uniform([-0.5, -0.5, 1], [0.5, 0.5, 2], (5, count, 3))
    for face, end in enumerate([-0.5, 0.5, -0.5, 0.5, 2]):
        points[face, :, face // 2] = end
    return points.reshape(-1, 3)


def test_report_counts_what_is_left_out():
    points = np.vstack([detectors(8, 8), [[0.0, 1.0], [0.5, 2.0]]])
    data = measured(points)
    data.radiance[3], data.radiance[5, 1], data.radiance[6, 4:6], data.radiance[:, 2] = np.nan, np.nan, [0, -1], np.nan
    readings = read(replace(data, reference=data.radiance))
    report = json.loads(json.dumps(readings.report))
    assert [flaw["kind"] for flaw in report.pop("flaws")] == ["dead readings of the flat or reference"]
    assert report == {
        "detectors": 24, "sources": 6, "dead_detectors": 1, "dead_sources": 1, "missing_readings": 1,
        "non_positive_readings": 2, "bottom_detectors": 1, "repeated_detectors": 1, "reference": True,
        "missing_reference_readings": 3, "used_readings": 141, "repeated_readings": 6, "noise_law": None,
    }  # fmt: skip
    assert np.nanmax(abs(readings.own.value)) == 0 and np.isfinite(readings.own.value).sum() == 141


@pytest.mark.parametrize(
    "points", [detectors(9, 7), detectors(5, 6, 7), scattered(30, 0)], ids=["2d", "3d", "scattered"]
)
def test_order_does_not_matter_and_readings_are_kept(points):
    data, random = with_holes(measured(points), 0.05, 1), np.random.default_rng(2)
    rows, columns = random.permutation(len(points)), random.permutation(len(SOURCES))
    first, second = read(data), read(Data(points[rows], SOURCES[columns], data.radiance[rows][:, columns]))
    for one, other in zip(*((each.points, each.sources, *each.own) for each in (first, second)), strict=True):
        np.testing.assert_array_equal(one, other)
    found, live = first.at(points).value, ~np.isnan(data.radiance)
    assert np.isfinite(found).all()
    assert (found[live] == np.log(data.radiance[live])).all()


def test_rounded_points_are_snapped():
    points = detectors(6, 5, 7)
    points = points[(abs(points[:, :2]) == 0.5).sum(axis=1) + (points[:, 2] == 2) == 1]
    points = points[points[:, 2] > 1]
    off = points * np.where((abs(points) == 0.5) | (points == 2), 1 + 2e-4, 1)
    np.testing.assert_array_equal(read(measured(off)).points, read(measured(points)).points)


@pytest.mark.parametrize("dim", [2, 3])
def test_uneven_grids_are_fourth_order(dim):
    def uneven(n):
        points = detectors(*[n] * dim)
        return points + 0.05 * np.sin(2 * np.pi * (points - [*[0.5] * (dim - 1), 1])).round(12)

    errors = [error(measured(uneven(n)), detectors(*[37] * dim)) for n in (12, 24)]
    assert np.log2(errors[0] / errors[1]) > 3.6
    assert errors[1] < 3e-5


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("cells", [(40, 40), (30, 25, 35)])
def test_holes_and_the_missing_bottom_row(cells, seed):
    points = detectors(*cells)
    data = with_holes(measured(points[points[:, -1] > 1]), 0.03, seed)
    assert error(data, detectors(*[23] * len(cells))) < 3e-3


def test_a_kink_along_an_edge_does_not_spread():
    def kinked(points):
        return abs(points[:, :1]) + points[:, -1:] ** 3 + SOURCES * (points[:, -1:] == 2) * (0.25 - points[:, :1] ** 2)

    at = detectors(17, 13)
    assert error(measured(detectors(8, 8), kinked), at[abs(at[:, 0]) == 0.5], kinked) < 1e-12


def test_faces_may_have_different_grids():
    fine, coarse = detectors(31, 29, 27), detectors(12, 12, 12)
    points = np.vstack([fine[fine[:, 2] == 2], coarse[coarse[:, 2] < 2]])
    at = detectors(10, 10, 10)
    assert error(measured(points), at) < 4e-3


def test_a_source_that_a_face_misses_follows_its_neighbours():
    data = measured(detectors(8, 8, 8))
    data.radiance[data.points[:, 0] == 0.5, 3] = np.nan
    assert error(data, data.points) < 2e-4


def test_scattered_detectors_are_linear_up_to_the_edges():
    def plane(points):
        return points @ [[1.0], [-2.0], [0.5]] + SOURCES

    assert error(with_holes(measured(scattered(200, 3), plane), 0.05, 4), detectors(9, 9, 9), plane) < 1e-9
    assert error(measured(scattered(1000, 3)), detectors(9, 9, 9)) < 0.05


@pytest.mark.parametrize("seed", range(8))
def test_noise_stays_bounded(seed):
    random = np.random.default_rng(seed)
    points = detectors(200, 200)
    points = points[(random.random(len(points)) < 0.3) & (points[:, 1] > 1.05)]
    data = Data(points, SOURCES, np.exp(random.uniform(-0.01, 0.01, (len(points), len(SOURCES)))))
    assert error(with_holes(data, 0.05, seed), detectors(40, 40), lambda at: 0) < 0.1


@pytest.mark.parametrize("dim", [2, 3])
def test_absent_faces_and_flawed_readings_are_not_covered(dim):
    at = detectors(*[16] * dim)
    data = measured(at[(at[:, -1] == 2) & (at[:, 0] <= 0.25)])
    data.radiance[3, 2] = np.nan
    readings = read(replace(data, sources=SOURCES / 2 + 0.2))
    wanted = np.repeat(((at[:, -1] == 2) & (at[:, 0] < 0.32))[:, None], len(SOURCES), axis=1)
    wanted[(at == data.points[3]).all(axis=1), 2] = False
    np.testing.assert_array_equal(np.isfinite(readings.at(at).variance), wanted)
    assert np.isfinite(readings.at(at).value).all()


POINTS = detectors(8, 8)
GOOD = measured(POINTS)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (measured(detectors(4, 4, 4)), "the data are 3-D"),
        (measured(np.vstack([POINTS, [0.1, 1.5]])), "1 of 26 points are off the boundary, (0.1, 1.5) by 0.4"),
        (measured(np.vstack([POINTS, [0.7, 2.0]])), "(0.7, 2) by 0.2"),
        (measured(POINTS[:, ::-1]), "column order"),
        (replace(GOOD, radiance=GOOD.radiance * (SOURCES > 0)), "mostly zero or negative"),
        (replace(GOOD, radiance=GOOD.radiance * np.nan), "all are missing"),
        (with_holes(GOOD, 0.6, 0), "mostly missing"),
        (replace(GOOD, sources=2 * SOURCES), "beyond the case's sources.half_length = 0.5"),
    ],
)
def test_refusals(data, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(data, dim=2)
