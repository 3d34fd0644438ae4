"""What a ray's step across a row reads of it, for compiled marches. Rows are flat, of numbers or of lanes.

Step j has four entries in `cells`: the first and the last that it crosses, the left of the two between which its light
is read, and an unused one. Its four `shares` are those of the first, the last, each cell between, and the right one.
"""

from typing import Any

import numpy as np

from ...experiment.geometry import Array
from ...numerics.compiled import inline
from ...numerics.lanes import add, clear, get, put, zero


@inline
def mean_of(line: Array, cells: Array, shares: Array, j: int) -> Any:
    i, last = np.int64(cells[4 * j]), np.int64(cells[4 * j + 1])
    mean = shares[4 * j] * get(line, i) + shares[4 * j + 1] * get(line, last)
    if last > i + 1:  # seldom more than one lies between, and a loop is slow to enter
        mean += shares[4 * j + 2] * get(line, i + 1)
        for between in range(i + 2, last):
            mean += shares[4 * j + 2] * get(line, between)
    return mean


@inline
def light_at(light: Array, cells: Array, shares: Array, j: int) -> Any:
    i = np.int64(cells[4 * j + 2])
    return get(light, i) + shares[4 * j + 3] * (get(light, i + 1) - get(light, i))


@inline
def hand_back(line: Array, light: Array, cells: Array, shares: Array, j: int, mean: Any, gained: Any) -> None:
    """The transposes of `mean_of` and `light_at`."""
    i, last, left = np.int64(cells[4 * j]), np.int64(cells[4 * j + 1]), np.int64(cells[4 * j + 2])
    one, other, each, right = shares[4 * j], shares[4 * j + 1], shares[4 * j + 2], shares[4 * j + 3] * gained
    add(light, left, gained - right)
    add(light, left + 1, right)
    add(line, i, one * mean)
    add(line, last, other * mean)
    if last > i + 1:
        add(line, i + 1, each * mean)
        for between in range(i + 2, last):
            add(line, between, each * mean)


@inline
def combine(weights: Array, runs: Array, out: Array, n: int) -> None:
    """Sets n entries to the weighted sum of successive runs of n. Lanes are summed in a register."""
    if out.itemsize > 4:
        for i in range(n):
            total = zero(out)
            for m in range(len(weights)):
                total += get(weights, m) * get(runs, m * n + i)
            put(out, i, total)
    else:
        clear(out, n)
        for m in range(len(weights)):
            weight, run = get(weights, m), runs[m * n :]
            for i in range(n):
                add(out, i, weight * get(run, i))


@inline
def share_out(weights: Array, values: Array, runs: Array, n: int) -> None:
    """Adds the transpose of `combine` to the runs."""
    for m in range(len(weights)):
        weight, run = get(weights, m), runs[m * n :]
        for i in range(n):
            add(run, i, weight * get(values, i))
