"""Compiled steps of the discrete-ordinates solver, with a source in each lane.

A field of light is a packed array of octants * cells * n entries, where n counts the directions of an octant. The
light that leaves the prism has octants * faces * n, where the faces are those of the cells on the sides that the octant
leaves by, axis after axis. A 2-D grid has one cell along a third axis, and no faces there.
"""

import numpy as np

from ...experiment.geometry import Array
from ...numerics.compiled import kernel
from ...numerics.lanes import clear, get, put, zero

TILE = 4
"""The rows of a block of the scattering matrix that are summed together, in registers."""


@kernel
def first_collision(light: Array, strength: Array, incoming: Array, directions: Array, law: Array) -> None:
    """light += strength law(incoming . direction), by Clenshaw's sum. `incoming` has three entries a cell."""
    octants, n, _ = directions.shape
    cells = len(strength)
    for octant in range(octants):
        for cell in range(cells):
            x, y, z = get(incoming, 3 * cell), get(incoming, 3 * cell + 1), get(incoming, 3 * cell + 2)
            for m in range(n):
                cosine = x * directions[octant, m, 0] + y * directions[octant, m, 1] + z * directions[octant, m, 2]
                twice, last, before = cosine + cosine, zero(light), zero(light)
                for degree in range(len(law) - 1, 0, -1):
                    last, before = twice * last + (law[degree] - before), last
                at = (octant * cells + cell) * n + m
                put(light, at, get(light, at) + (cosine * last - before + law[0]) * get(strength, cell))


@kernel
def add(total: Array, values: Array, weight: Array) -> None:
    """total += weight values, where `weight` has one entry."""
    for at in range(len(total)):
        put(total, at, get(total, at) + get(values, at) * get(weight, 0))


@kernel
def sweep(
    light: Array, inverse: Array, rates: Array, shape: Array, faces: Array, outside: Array, weight: Array, back: bool
) -> None:
    """Replaces a source q by the u that solves w . grad u + sigma u = q, by diamond differences.

    `rates` (dim, n) is 2 |w| / spacing, and `inverse` is 1 / (sigma + their sum) for each cell and direction.
    What leaves the prism is added to `outside`, times `weight`. `back` gives the transpose, which reads `outside`.
    """
    dim, n = rates.shape
    n0, n1, n2 = shape[0], shape[1], shape[2]
    second, third = n1 * n2, (n0 + n1) * n2
    count, scale = len(faces) // n, get(weight, 0)
    for octant in range(1 << dim):
        if back:
            for face in range(count):
                axis = (face >= second) + (face >= third)
                for m in range(n):
                    entering = get(outside, (octant * count + face) * n + m) * scale
                    put(faces, face * n + m, entering * (np.float32(2) / rates[axis, m]))
        else:
            clear(faces, len(faces))
        mirror = ~octant if back else octant
        for step0 in range(n0):
            i = n0 - 1 - step0 if mirror & 1 else step0
            for step1 in range(n1):
                j = n1 - 1 - step1 if mirror & 2 else step1
                for step2 in range(n2):
                    k = n2 - 1 - step2 if mirror & 4 else step2
                    cell = ((i * n1 + j) * n2 + k) * n
                    at = octant * n0 * n1 * n2 * n + cell
                    a, b, c = (j * n2 + k) * n, (second + i * n2 + k) * n, (third + i * n1 + j) * n
                    for m in range(n):
                        u, v = get(faces, a + m), get(faces, b + m)
                        total = get(light, at + m) + u * rates[0, m] + v * rates[1, m]
                        if dim == 3:
                            w = get(faces, c + m)
                            mean = (total + w * rates[2, m]) * get(inverse, cell + m)
                            put(faces, c + m, mean + mean - w)
                        else:
                            mean = total * get(inverse, cell + m)
                        put(faces, a + m, mean + mean - u)
                        put(faces, b + m, mean + mean - v)
                        put(light, at + m, mean)
        if not back:
            add(outside[octant * count * n : (octant + 1) * count * n], faces, weight)


@kernel
def _hadamard(
    source: Array, start: int, stride: int, target: Array, first: int, step: int, octants: int, n: int
) -> None:
    """Applies Hadamard's matrix over the octants, which are `stride` apart, to each of n directions."""
    for m in range(n):
        i, j = start + m, first + m
        a, b, c, d = get(source, i), get(source, i + stride), get(source, i + 2 * stride), get(source, i + 3 * stride)
        a, b, c, d = a + b, a - b, c + d, c - d
        a, b, c, d = a + c, b + d, a - c, b - d
        if octants == 8:
            e, f = get(source, i + 4 * stride), get(source, i + 5 * stride)
            g, h = get(source, i + 6 * stride), get(source, i + 7 * stride)
            e, f, g, h = e + f, e - f, g + h, g - h
            e, f, g, h = e + g, f + h, e - g, f - h
            put(target, j + 4 * step, a - e)
            put(target, j + 5 * step, b - f)
            put(target, j + 6 * step, c - g)
            put(target, j + 7 * step, d - h)
            a, b, c, d = a + e, b + f, c + g, d + h
        put(target, j, a)
        put(target, j + step, b)
        put(target, j + 2 * step, c)
        put(target, j + 3 * step, d)


@kernel
def scatter(light: Array, result: Array, mu_s: Array, blocks: Array, weights: Array, scratch: Array) -> Array:
    """result = mu_s int law(w . w') light(w') dw'. Returns the sum of that over the cells and all directions.

    `blocks` is (octants, n, rows): transposed, and padded with zeros to whole tiles. `result` may be `light`.
    `scratch` has room for octants * (n + rows) values.
    """
    octants, n, rows = blocks.shape
    cells, entries = len(mu_s), blocks.ravel()
    parts, sums = scratch[: octants * n], scratch[octants * n :]
    energy, outgoing = zero(light), len(result) // (octants * cells)
    for cell in range(cells):
        rate, here = mu_s[cell], zero(light)
        _hadamard(light, cell * n, cells * n, parts, 0, n, octants, n)
        for m in range(n):
            here += get(parts, m) * get(weights, m)
        energy += here * rate
        for part in range(octants):
            for row in range(0, rows, TILE):
                a = b = c = d = zero(light)
                for m in range(part * n, part * n + n):
                    value, at = get(parts, m), m * rows + row
                    a += value * get(entries, at)
                    b += value * get(entries, at + 1)
                    c += value * get(entries, at + 2)
                    d += value * get(entries, at + 3)
                at = part * rows + row
                put(sums, at, a * rate)
                put(sums, at + 1, b * rate)
                put(sums, at + 2, c * rate)
                put(sums, at + 3, d * rate)
        _hadamard(sums, 0, rows, result, cell * outgoing, cells * outgoing, octants, outgoing)
    put(parts, 0, energy)
    return parts[:1]


@kernel
def mix(light: Array, first: Array, total: Array, depth: Array, change: Array, n: int) -> None:
    """light = depth first + change total, by cell. Only `change` has no lanes."""
    cells = len(change)
    for block in range(len(light) // n):
        a, b = get(depth, block % cells), change[block % cells]
        for at in range(block * n, block * n + n):
            put(light, at, get(first, at) * a + get(total, at) * b)


@kernel
def unmix(light: Array, first: Array, total: Array, depth: Array, change: Array, n: int) -> None:
    """Adds the transpose of `mix` to `depth` and `change`, which both have lanes."""
    cells = len(change)
    for block in range(len(light) // n):
        cell = block % cells
        a, b = get(depth, cell), get(change, cell)
        for at in range(block * n, block * n + n):
            a += get(first, at) * get(light, at)
            b += get(total, at) * get(light, at)
        put(depth, cell, a)
        put(change, cell, b)
