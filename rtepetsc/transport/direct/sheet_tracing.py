"""Compiled line integrals for an upright panel, whose columns each see one sheet along an axis z of the image.

All rays of a sheet cross the same cells of the plane across z, so the lanes hold z. The way from the source to the
panel is cut into stages, so short that no ray rises by much of a cell in one. In a stage, each sheet sums the image
along its path. The sums are transposed, so that the lanes hold sheets, and each row takes its part of them.

Lengths are in cells, along the axes (a, b, z). A shot's `rig` (7, 3) has where the first sheet's first ray starts, and
how that moves with a sheet and with a row; the same for where it ends; and last, the parts of that way at which the
stages begin and end, and their number. `tracing.py` describes the boxes that stand for a beam.
"""

from typing import NamedTuple

import numpy as np

from ...experiment.geometry import Array
from ...numerics.compiled import bare, inline, kernel
from ...numerics.lanes import LANES, TILE, add, aligned, get, packed, put, transpose, zero
from .tracing import PAD, box

f32 = np.float32


class Room(NamedTuple):
    """The work arrays: a stage's sums by sheet and by height, and a frame of sheets. Each has a packed view too."""

    by_sheet: Array
    by_height: Array
    frame: Array
    sheet_lanes: Array
    height_lanes: Array
    frame_lanes: Array

    @classmethod
    def of(cls, sheets: int, rows: int, height: int, width: int) -> "Room":
        """For a block of this `height`, in lanes of this `width`."""
        sheets, height = -(-sheets // LANES) * LANES, -(-height // max(width, TILE)) * max(width, TILE)
        arrays = aligned((sheets, height)), aligned((height, sheets)), aligned((rows, sheets))
        widths = width, LANES, LANES
        return cls(*arrays, *(packed(array.reshape(-1, n)) for array, n in zip(arrays, widths, strict=True)))


@kernel
def through_sheets(
    block: Array, shape: Array, rigs: Array, spacing: Array, split: int, room: Room, sums: Array, back: bool
) -> None:
    """Sets `sums` (rows, shots, columns) to minus the integrals through a block or, with `back`, adds the transpose.

    The block is packed along z, and has `shape` (a, b, z), with a margin of PAD along a and b. A pixel has
    `split` sheets.
    """
    sheets, longest = sums.shape[2] * split, shape[:2].max()
    depth = len(block) // (shape[0] * shape[1])
    cells, shares = np.empty((sheets, longest), np.int32), np.empty((sheets, longest), f32)
    paths, lengths = np.empty((sheets, 4)), np.empty((3, sheets), f32)
    places, weights = np.empty(longest, np.int32), np.empty(2 * longest, f32)
    for shot, rig in enumerate(rigs):
        _follow(rig, shape, spacing, depth, cells, shares, paths, lengths)
        room.frame[:] = 0
        if back:
            _pixels(rig, spacing[2], lengths, split, room.frame, sums, shot, True)
        first, last, count = rig[6]
        for stage in range(int(count)):
            near, far = first + (last - first) * stage / count, first + (last - first) * (stage + 1) / count
            low, high = _heights(rig, near, far, len(sums), shape[2])
            if low >= high:
                continue
            if back:
                room.by_height[low // LANES * LANES : -(-high // LANES) * LANES] = 0
                _rows(rig, near, far, low, high, room, True)
                _exchange(room, low, high, True)
            width = shape[2] // depth
            lanes = low // width, -(-high // width)
            _sheets(block, cells, shares, paths, near, far, lanes, places, weights, room, back)
            if not back:
                _exchange(room, low, high, False)
                _rows(rig, near, far, low, high, room, False)
        if not back:
            _pixels(rig, spacing[2], lengths, split, room.frame, sums, shot, False)


@bare
def _follow(
    rig: Array, shape: Array, spacing: Array, depth: int, cells: Array, shares: Array, paths: Array, lengths: Array
) -> None:
    """For each sheet and layer, the first of two cells and the share of the second.

    Layers count from the first in the prism. A row of `paths` has the layer at the way's start, the layers in the whole
    way, those in the prism, and the step to the second cell.
    `lengths` has the way's square in the plane, and 1 over its layers.
    """
    for sheet in range(len(paths)):
        starts = rig[0, 0] + sheet * rig[1, 0], rig[0, 1] + sheet * rig[1, 1]
        steps = rig[3, 0] + sheet * rig[4, 0] - starts[0], rig[3, 1] + sheet * rig[4, 1] - starts[1]
        m = int(abs(steps[1]) >= abs(steps[0]))
        slope, strides = steps[1 - m] / steps[m], (depth, depth * shape[0])
        safe = slope if abs(slope) > 1e-12 else 1e-12
        one, other = (PAD - 0.5 - starts[1 - m]) / safe, (shape[1 - m] - PAD + 0.5 - starts[1 - m]) / safe
        low = int(min(max(starts[m] + min(one, other), PAD), shape[m]) + 0.5)
        high = int(max(min(starts[m] + max(one, other), shape[m] - PAD), 0) + 0.5)
        first_width, last_width = rig[1, 1 - m] - slope * rig[1, m], rig[4, 1 - m] - slope * rig[4, m]
        widening, ahead = (last_width - first_width) / steps[m], low + 0.5 - starts[m]
        centre, width = f32(starts[1 - m] + slope * ahead), f32(first_width + widening * ahead)
        along, across, here, parts = np.int32(strides[m]), np.int32(strides[1 - m]), cells[sheet], shares[sheet]
        for k in range(np.uint32(max(high - low, 0))):
            cell, parts[k] = box(centre + f32(slope) * f32(k), f32(slope), width + f32(widening) * f32(k))
            here[k] = np.int32(low + k) * along + cell * across
        paths[sheet, 0], paths[sheet, 1], paths[sheet, 2] = starts[m] - low, steps[m], high - low
        paths[sheet, 3] = across
        lengths[0, sheet], lengths[1, sheet] = (
            (steps[0] * spacing[0]) ** 2 + (steps[1] * spacing[1]) ** 2,
            1 / abs(steps[m]),
        )


@inline
def _row_box(rig: Array, near: float, far: float, row: int) -> tuple[float, float]:
    """The lower and upper end in z of a row's beams in a stage."""
    start, end, middle = rig[0, 2] + row * rig[2, 2], rig[3, 2] + row * rig[5, 2], (near + far) / 2
    half = np.hypot(rig[2, 2] + middle * (rig[5, 2] - rig[2, 2]), (far - near) * (end - start)) / 2
    centre = start + middle * (end - start)
    return centre - half, centre + half


@bare
def _heights(rig: Array, near: float, far: float, rows: int, height: int) -> tuple[int, int]:
    """The cells along z that a stage touches."""
    one, other = _row_box(rig, near, far, 0), _row_box(rig, near, far, rows - 1)
    return int(min(max(min(one[0], other[0]), 0), height)), int(np.ceil(max(min(max(one[1], other[1]), height), 0)))


@bare
def _sheets(
    block: Array, cells: Array, shares: Array, paths: Array, near: float, far: float, lanes: tuple[int, int],
    places: Array, weights: Array, room: Room, back: bool,
) -> None:  # fmt: skip
    """The sums of the block along each sheet's path through a stage. A layer at its end counts in part."""
    sums, stride = room.sheet_lanes, len(room.sheet_lanes) // len(room.by_sheet)
    for sheet in range(len(paths)):
        one, other = paths[sheet, 0] + near * paths[sheet, 1], paths[sheet, 0] + far * paths[sheet, 1]
        start, stop = f32(max(min(one, other), 0)), f32(min(max(one, other), paths[sheet, 2]))
        first, across = np.uint32(start), np.uint32(paths[sheet, 3])
        count = np.uint32(np.ceil(stop) - first) if stop > start else np.uint32(0)
        for k in range(count):
            layer = first + k
            part = min(f32(layer) + f32(1), stop) - max(f32(layer), start)
            second = part * shares[sheet, layer]
            places[k] = cells[sheet, layer]
            put(weights, 2 * k, part - second)
            put(weights, 2 * k + 1, second)
        for lane in range(*lanes):
            if back:
                value = get(sums, sheet * stride + lane)
                for k in range(count):
                    add(block, places[k] + lane, value * get(weights, 2 * k))
                    add(block, places[k] + lane + across, value * get(weights, 2 * k + 1))
            else:
                left = right = zero(block)
                for k in range(count):
                    left += get(block, places[k] + lane) * get(weights, 2 * k)
                    right += get(block, places[k] + lane + across) * get(weights, 2 * k + 1)
                put(sums, sheet * stride + lane, left + right)


@bare
def _exchange(room: Room, low: int, high: int, back: bool) -> None:
    """From the sums by sheet to those by height or, with `back`, the other way."""
    sheets, height = room.by_sheet.shape
    for sheet in range(0, sheets, TILE):
        for z in range(low // LANES * LANES, min(-(-high // LANES) * LANES, height), TILE):
            if back:
                transpose(room.by_height, z * sheets + sheet, sheets, room.by_sheet, sheet * height + z, height)
            else:
                transpose(room.by_sheet, sheet * height + z, height, room.by_height, z * sheets + sheet, sheets)


@bare
def _rows(rig: Array, near: float, far: float, low: int, high: int, room: Room, back: bool) -> None:
    """Adds to each row of the frame the mean of the sums over its beams' height."""
    frame, sums, stride = room.frame_lanes, room.height_lanes, room.frame.shape[1] // LANES
    for row in range(len(room.frame)):
        bottom, top = _row_box(rig, near, far, row)
        for z in range(int(max(bottom, low)), int(np.ceil(min(top, high)))):
            share = f32((min(top, z + 1) - max(bottom, z)) / (top - bottom))
            for lane in range(stride):
                if back:
                    add(sums, z * stride + lane, get(frame, row * stride + lane) * share)
                else:
                    add(frame, row * stride + lane, get(sums, z * stride + lane) * share)


@bare
def _pixels(
    rig: Array, cell: float, lengths: Array, split: int, frame: Array, sums: Array, shot: int, back: bool
) -> None:
    """From sums over layers to minus the integrals, and from sheets to pixels."""
    squares, per_layer, scales = lengths[0], lengths[1], lengths[2]
    for row in range(len(sums)):
        rise, line, pixels = (
            f32((rig[3, 2] - rig[0, 2] + row * (rig[5, 2] - rig[2, 2])) * cell),
            frame[row],
            sums[row, shot],
        )
        for sheet in range(len(scales)):
            scales[sheet] = -np.sqrt(squares[sheet] + rise * rise) * per_layer[sheet] / f32(split)
        if split == 1:
            for column in range(len(pixels)):
                if back:
                    line[column] = scales[column] * pixels[column]
                else:
                    pixels[column] = scales[column] * line[column]
            continue
        for column in range(len(pixels)):
            total = f32(0)
            for sheet in range(column * split, (column + 1) * split):
                if back:
                    line[sheet] = scales[sheet] * pixels[column]
                total += scales[sheet] * line[sheet]
            if not back:
                pixels[column] = total


@bare
def to_block(lines: Array, strides: Array, heights: int, block: Array, back: bool) -> None:
    """Copies lines along a, whose `strides` are those of b and z, into a block (b, a, z) or, with `back`, out of it."""
    layers, across, depth = block.shape[0] - 2 * PAD, block.shape[1] - 2 * PAD, block.shape[2]
    whole, tall = across // TILE * TILE, heights // TILE * TILE
    for b in range(layers):
        corner = ((b + PAD) * block.shape[1] + PAD) * depth
        for z in range(0, tall, TILE):
            for a in range(0, whole, TILE):
                there, here = b * strides[0] + z * strides[1] + a, corner + a * depth + z
                if back:
                    transpose(block, here, depth, lines, there, strides[1])
                else:
                    transpose(lines, there, strides[1], block, here, depth)
        for z in range(heights):
            for a in range(whole if z < tall else 0, across):
                if back:
                    lines[b * strides[0] + z * strides[1] + a] = block[b + PAD, a + PAD, z]
                else:
                    block[b + PAD, a + PAD, z] = lines[b * strides[0] + z * strides[1] + a]
