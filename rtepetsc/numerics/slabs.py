"""Arrays that are cut along one axis into a slab for each rank."""

from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from .compiled import compiled

Array = NDArray[Any]


class Slabs:
    """Rank r holds the indices from `bounds[r]` to `bounds[r + 1]` along `axis` of an array of this shape."""

    def __init__(self, shape: tuple[int, ...], comm: MPI.Comm, axis: int = 0, bounds: Array | None = None) -> None:
        self.shape, self.comm, self.axis = tuple(shape), comm, axis
        self.bounds = np.arange(comm.size + 1) * shape[axis] // comm.size if bounds is None else np.asarray(bounds)
        self.part = slice(int(self.bounds[comm.rank]), int(self.bounds[comm.rank + 1]))
        self.box = tuple(self.part if i == axis else slice(0, n) for i, n in enumerate(shape))
        self.local = tuple(part.stop - part.start for part in self.box)

    def sum(self, values: Array, axes: tuple[int, ...]) -> Array:
        """The sum of the whole array over some axes, which are kept. Collective."""
        sums = values.sum(axis=axes, keepdims=True, dtype=float)
        if self.axis in axes and self.comm.size > 1:
            sums = np.ascontiguousarray(sums)
            self.comm.Allreduce(MPI.IN_PLACE, sums)
        return sums

    def dot(self, one: Array | np.float32, other: Array, axes: tuple[int, ...]) -> Array:
        """As `sum`, of a product, in single precision."""
        return self.sum(one * other if np.ndim(one) else other, axes).astype(np.float32)

    def mean(self, values: Array) -> float:
        return self.total(np.broadcast_to(values, self.local)) / float(np.prod(self.shape))

    def total(self, values: Array) -> float:
        return float(self.comm.allreduce(values.sum(dtype=float)))

    def random(self, seed: int) -> Array:
        """This rank's part of an array of random signs that is the same on any number of ranks."""
        signs, rows = np.empty(self.local, np.float32), prod(self.shape[: self.axis])
        step = prod(self.shape[self.axis + 1 :])
        first, stride = self.part.start * step + (seed + 1 << 40), self.shape[self.axis] * step
        _signs(signs.reshape(rows, signs.size // rows), first, stride)
        return signs

    def filtered(self, method: Callable[[Array], Array], values: Array, reach: int) -> Array:
        """This rank's part of what a filter that looks so far along the cut axis makes of the whole. Collective."""
        window = Window(self, self.part.start - reach, self.part.stop + reach)
        own = slice(self.part.start - window.start, self.part.stop - window.start)
        return method(window.fetch(values))[(slice(None),) * self.axis + (own,)]


@compiled()
def _signs(signs: Array, first: int, stride: int) -> None:
    """From each entry's index in the whole array, by the mixing function of SplitMix64."""
    for row in range(signs.shape[0]):
        for column in range(signs.shape[1]):
            bits = np.uint64(first + row * stride + column)
            bits = (bits ^ bits >> np.uint64(29)) * np.uint64(0xBF58476D1CE4E5B9)
            bits = (bits ^ bits >> np.uint64(29)) * np.uint64(0x94D049BB133111EB)
            signs[row, column] = -1 if bits >> np.uint64(63) else 1


class Window:
    """A run of indices along the cut axis that a rank works on, whoever holds them. Every method is collective."""

    def __init__(self, slabs: Slabs, start: int, stop: int) -> None:
        self.slabs, count = slabs, slabs.shape[slabs.axis]
        self.start = min(max(int(start), 0), count)
        self.stop = min(max(int(stop), self.start), count)
        starts, stops = np.transpose(slabs.comm.allgather((self.start, self.stop)))
        self._held = self._overlaps(starts, stops, slabs.part.start, slabs.part.stop)
        self._wanted = self._overlaps(slabs.bounds[:-1], slabs.bounds[1:], self.start, self.stop)

    @staticmethod
    def _overlaps(starts: Array, stops: Array, start: int, stop: int) -> dict[int, slice]:
        """By rank, the part of range(start, stop) that its run covers, counted from `start`."""
        ends = enumerate(zip(np.maximum(starts, start) - start, np.minimum(stops, stop) - start, strict=True))
        return {rank: slice(lo, hi) for rank, (lo, hi) in ends if lo < hi}

    def fetch(self, own: Array) -> Array:
        """The window's values, given each rank's slab."""
        return self._exchange(own, self._held, self._wanted, self.stop - self.start)

    def add(self, window: Array) -> Array:
        """This rank's slab of the sum of all ranks' windows: the transpose of `fetch`."""
        return self._exchange(window, self._wanted, self._held, self.slabs.local[self.slabs.axis])

    def _exchange(self, values: Array, out: dict[int, slice], into: dict[int, slice], count: int) -> Array:
        comm, axis = self.slabs.comm, self.slabs.axis
        values = np.moveaxis(values, axis, 0)
        sent = {rank: values[part] if rank == comm.rank else values[part].copy() for rank, part in out.items()}
        parts = {rank: np.empty((at.stop - at.start, *values.shape[1:]), values.dtype) for rank, at in into.items()}
        parts |= {rank: part for rank, part in sent.items() if rank == comm.rank}
        requests = [comm.Irecv(part, rank) for rank, part in parts.items() if rank != comm.rank]
        requests += [comm.Isend(part, rank) for rank, part in sent.items() if rank != comm.rank]
        MPI.Request.Waitall(requests)
        result, done = np.empty((count, *values.shape[1:]), values.dtype), np.zeros(count, dtype=bool)
        for rank, part in parts.items():
            if done[into[rank]].any():
                result[into[rank]][~done[into[rank]]] = 0
                result[into[rank]] += part
            else:
                result[into[rank]] = part
            done[into[rank]] = True
        result[~done] = 0
        return np.moveaxis(result, 0, axis)
