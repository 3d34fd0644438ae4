"""Splits the shots of a scan into lines of sources or, in 2-D, into arcs, and finds the rig of each."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..errors import require
from ..experiment.geometry import Array, Domain
from ..experiment.panel import Panel
from ..experiment.pose import Pose

STRAIGHT = 2e-3
"""Sources lie on a line if they stray from it by less than this part of their distance from the prism's centre."""
BENT = 0.25
"""A run of sources is a piece of an orbit, however short, if it meets the next at less than so many radians."""
CORNER = 5.0
"""It is also one unless the path bends at their joint by so many times what it does within them."""
DETOUR = 1.5
"""Shots are reordered if their own path is so many times as long as one from each to its nearest."""
WIDEST = np.radians(95)
"""The longest arc whose chord stands in for it."""
GAP = 6.0
"""A step along an arc that is so many times the usual one starts a new arc."""


class Line(NamedTuple):
    """`shots` are in their order along the rig's x1 axis. Unless `straight`, that axis is the chord of their arc."""

    shots: Array
    pose: Pose
    straight: bool


def lines_of(panel: Panel, domain: Domain) -> list[Line]:
    """The lines or arcs that the shots make up, or none if they do not: convexification cannot start such a rig."""
    sources = panel.sources
    tolerance = STRAIGHT * np.linalg.norm(sources - domain.centre, axis=1).min()
    require(np.ptp(sources, axis=0).max() > tolerance, "the source never moves; give turns of the object in vectors")
    if not panel.point_sources:
        return []
    if runs := _runs(sources, tolerance):
        poses = [_pose(sources[shots], _direction(sources[shots]), domain) for shots in runs]
        if all(pose.prism(domain).y[0] > 0 for pose in poses):
            return [_line(sources, shots, pose, True) for shots, pose in zip(runs, poses, strict=True)]
    if domain.dim == 3:
        return []
    lines = [line for arc in _arcs(sources - domain.centre) for line in _chords(sources, arc, domain)]
    return lines if sum(len(line.shots) for line in lines) == len(sources) else []


def path_through(sources: Array) -> Array:
    """The shots in an order in which neighbours are near, as the estimates of noise need: their own, if it will do."""
    left, path = np.ones(len(sources), dtype=bool), [int(np.linalg.norm(sources - sources[0], axis=1).argmax())]
    for _ in sources[1:]:
        left[path[-1]] = False
        path.append(int(np.where(left, ((sources - sources[path[-1]]) ** 2).sum(axis=1), np.inf).argmin()))
    own, chained = (np.linalg.norm(np.diff(each, axis=0), axis=1).sum() for each in (sources, sources[path]))
    return np.array(path) if own > DETOUR * chained else np.arange(len(sources))


def _direction(points: Array) -> Array:
    return np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[2][0]


def _straight(points: Array, tolerance: float) -> bool:
    offsets, direction = points - points.mean(axis=0), _direction(points)
    return bool(np.linalg.norm(offsets - np.outer(offsets @ direction, direction), axis=1).max() <= tolerance)


def _runs(sources: Array, tolerance: float) -> list[Array] | None:
    """Consecutive shots that lie on lines, or None if the sources follow a curve."""
    if _straight(sources, tolerance):
        return [np.arange(len(sources))]
    starts = [0]
    for shot in range(2, len(sources)):
        if shot - starts[-1] >= 2 and not _straight(sources[starts[-1] : shot + 1], tolerance):
            starts.append(shot)
    runs = np.split(np.arange(len(sources)), starts[1:])
    if min(map(len, runs)) < 3:
        return None
    for one, other in pairwise(sources[run] for run in runs):
        adjoining = np.linalg.norm(other[0] - one[-1]) < 1.5 * np.linalg.norm(one[-1] - one[-2])
        bends = _bends(np.vstack([one, other]))
        joint = np.isin(np.arange(len(bends)), [len(one) - 2, len(one) - 1])
        smooth = bends[joint].max() < CORNER * np.median(bends[~joint])
        if adjoining and (smooth or abs(_direction(one) @ _direction(other)) > np.cos(BENT)):
            return None
    return runs


def _bends(points: Array) -> Array:
    """About the angle by which a path turns at each inner point."""
    steps = np.diff(points, axis=0)
    steps /= np.linalg.norm(steps, axis=1, keepdims=True).clip(1e-300)
    return np.linalg.norm(np.diff(steps, axis=0), axis=1)


def _arcs(sources: Array) -> list[Array]:
    """The shots in their order round the origin, cut at gaps and into arcs of equal, bounded angle."""
    angles = np.arctan2(sources[:, 1], sources[:, 0])
    order = np.argsort(angles, kind="stable")
    steps = np.diff(angles[order], append=angles[order[0]] + 2 * np.pi)
    widest = int(np.argmax(steps.round(6))) + 1
    order, steps = np.roll(order, -widest), np.roll(steps, -widest)[:-1]
    angles, arcs = np.cumsum([0, *steps]), []
    for run in np.split(np.arange(len(order)), 1 + np.flatnonzero(steps > GAP * np.median(steps[steps > 1e-9]))):
        arcs += np.array_split(order[run], max(1, int(np.ceil(np.ptp(angles[run]) / WIDEST))))
    return arcs


def _chords(sources: Array, shots: Array, domain: Domain) -> list[Line]:
    """The arc, or its halves if its chord cuts the prism. Fewer than 3 shots make no arc."""
    if len(shots) < 3 or not np.ptp(sources[shots], axis=0).any():
        return []
    ends = sources[shots[[0, -1]]]
    pose = _pose(ends, _direction(ends), domain)
    if pose.prism(domain).y[0] > 0.1 * domain.sides.min():
        return [_line(sources, shots, pose, False)]
    return [line for half in np.array_split(shots, 2) for line in _chords(sources, half, domain)]


def _pose(points: Array, along: Array, domain: Domain) -> Pose:
    """The rig of a line: its origin is nearest to the prism's centre, and its axes are the prism's if they can be."""
    along = np.where(abs(along) < STRAIGHT, 0, along)
    along /= np.linalg.norm(along)
    origin = points.mean(axis=0) + (domain.centre - points.mean(axis=0)) @ along * along
    up = domain.centre - origin
    require(up.any(), "the line of sources runs through the prism's centre")
    square = np.sign(up) * (np.arange(domain.dim) == abs(up).argmax())
    if square @ along == 0 and ((domain.corners - origin) @ square).min() > 0:
        up, origin = square, np.where(abs(up) < STRAIGHT * abs(up).max(), domain.centre, origin)
    up = up / np.linalg.norm(up)
    if domain.dim == 2:
        return Pose(origin, np.array([[up[1], -up[0]], up]))
    side = np.cross(up, along)
    return Pose(origin, np.array([along, side, up]) * np.where(side[1] < 0, [[-1], [-1], [1]], 1))


def _line(sources: Array, shots: Array, pose: Pose, straight: bool) -> Line:
    alpha = pose.to_rig(sources[shots])[:, 0]
    order = np.argsort(alpha, kind="stable") if straight else slice(None, None, 1 if alpha[-1] > alpha[0] else -1)
    return Line(shots[order], pose, straight)
