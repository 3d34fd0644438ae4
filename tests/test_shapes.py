"""Shapes have the areas and values that their formulas give."""

import numpy as np
import pytest
from scipy.ndimage import distance_transform_edt, label

from rtepetsc.errors import InputError
from rtepetsc.experiment.fields import cell_means
from rtepetsc.experiment.geometry import Domain, Grid, lattice
from rtepetsc.experiment.shapes import ArrayField, Ball, Block, Bump, Letter, Overlay

SQUARE = lattice(Grid(Domain(), (200, 200)).centres)


@pytest.mark.parametrize(
    ("shape", "dim", "integral"),
    [
        (Ball((0.1, 1.4), 0.2, 3.0), 2, 3 * np.pi * 0.2**2),
        (Ball((0.1, -0.1, 1.4), 0.3, 1.0), 3, 4 / 3 * np.pi * 0.3**3),
        (Block((-0.2, -0.1, 1.2), (0.3, 0.2, 1.9), 2.0), 3, 2 * 0.5 * 0.3 * 0.7),
        (Bump((0.0, 1.5), 0.4, 1.0), 2, np.pi * 0.4**2 * 0.403653),  # 1 - e E1(1)
    ],
)
def test_integrals(shape, dim, integral):
    grid = Grid(Domain(dim), (20,) * dim)
    assert cell_means(shape, grid, grid.whole, 16 if dim == 2 else 4).mean() == pytest.approx(integral, rel=5e-3)


@pytest.mark.parametrize(("name", "pieces", "holes"), [("A", 1, 1), ("Omega", 1, 0), ("SZ", 2, 0)])
def test_letters_fill_the_middle_with_thin_strokes(name, pieces, holes):
    ink = Letter(name, 5.0)(SQUARE) == 5
    assert SQUARE[ink].min(axis=0) == pytest.approx([-0.3, 1.2], abs=0.006)
    assert SQUARE[ink].max(axis=0) == pytest.approx([0.3, 1.8], abs=0.006)
    assert (label(ink)[1], label(~ink)[1] - 1) == (pieces, holes)
    assert 0.045 <= distance_transform_edt(ink).max() / 200 < 0.07


def test_letter_is_upright_and_can_be_moved_scaled_and_extruded():
    assert Letter("A", 1.0)(np.array([[0, 1.76], [0, 1.24], [0.25, 1.24]])).tolist() == [1, 0, 1]
    flat, moved = Letter("SZ", 1.0)(SQUARE), Letter("SZ", 1.0, (1.0, 0.2, 3.0), size=1.2, thickness=0.1)
    for x2, expected in ((0.24, flat), (0.26, 0 * flat)):
        assert (moved(np.insert(2 * SQUARE + [1, 0], 1, x2, axis=-1)) == expected).all()


def test_later_shapes_hide_earlier_ones():
    field = Overlay([Ball((0, 1.5), 0.3, 5.0), Block((0, 1), (1, 2), 0.0), Bump((-0.4, 1.1), 0.1, 3.0)], 1.0)
    points = np.array([[-0.1, 1.5], [0.1, 1.5], [-0.4, 1.9], [-0.4, 1.1], [-0.35, 1.1]])
    assert field(points) == pytest.approx([5, 0, 1, 3, 1 + 2 * np.exp(-1 / 3)])


def test_array_axes_and_boundary():
    values, domain = np.arange(24).reshape(2, 3, 4), Domain(3, 1.0, (2.0, 3.0))
    field = ArrayField(np.asfortranarray(values), domain)
    assert (field(lattice(Grid(domain, (2, 3, 4)).centres)) == values).all()
    assert field(np.array([[-1, -1, 2], [1, 1, 3], [9, -9, 9]])).tolist() == [0, 23, 15]


@pytest.mark.parametrize(
    "field", [Ball((0, 1.5), 1, 2), Bump((0, 1.41), 1, 2), Block((-1, 1), (1, 2), 2), Letter("A", 2), Overlay((), 2)]
)
def test_one_point_and_no_points(field):
    assert field(np.array([0, 1.41])) == 2
    assert field(np.empty((3, 0, 2))).shape == (3, 0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Ball((0, 1), 0, 1), "radius must be positive"),
        (lambda: Ball((0, 1), 1, -1), "0 or more"),
        (lambda: Ball((0, 1), 1, 1)(np.zeros((4, 3))), "2-D shape"),
        (lambda: Block((0, 2), (1, 1), 1), "must lie below"),
        (lambda: Letter("B", 1), "A, Omega, SZ"),
        (lambda: ArrayField([[1, np.nan]], Domain()), "NaN"),
        (lambda: ArrayField([1, 2], Domain()), "needs 2 axes"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(InputError, match=message):
        make()
