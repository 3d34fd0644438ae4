"""How much each reading counts. Residuals are in ln u, prediction less reading, as (rows, shots, columns)."""

from copy import copy
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..distribution.slabs import Slabs
from ..experiment.geometry import Array
from .rays import Rays

FOLDS = 8
"""One reading in so many is held out of the fit, to measure the model's error honestly."""
FLOOR = 2e-5
"""The error in ln u of the forward models themselves."""
NEAR = 5
"""So many neighbouring shots tell how badly a reading fits."""
NOISE_MARGIN = 2.0
"""Their mean square exceeds so many times the variance of the noise only rarely by chance."""
DETECTOR, SHOT, VIEW = (1,), (0, 2), (0, 1, 2)
"""The axes over which the readings of each run."""


def held_out(slabs: Slabs) -> Array:
    """A pattern that spreads evenly over detectors and shots."""
    row, shot, column = np.ogrid[slabs.box]
    return ((shot + 5 * row) % FOLDS).astype(np.int8) == (-3 * column % FOLDS).astype(np.int8)


def counted(rays: Rays, residual: Array) -> Array:
    """The weights of the readings, without starved ones that the prediction already leaves darker."""
    return rays.weight if rays.starved is None else rays.weight * ~(rays.starved & (residual < 0))


def without_offsets(rays: Rays, residual: Array) -> Array:
    """The residual less each detector's mean and, if the source's power is in doubt, each shot's."""
    weight = counted(rays, residual)
    weight = weight / (1 + weight * np.float32(rays.noise**2))
    for axes in (DETECTOR, SHOT) if rays.power else (DETECTOR,):
        mean = rays.slabs.sum(weight * residual, axes) / rays.slabs.sum(weight, axes).clip(1e-300)
        residual = residual - mean.astype(np.float32)
    return residual * (weight > 0)


def offsets_of(rays: Rays, residual: Array) -> float:
    """The rms of what `without_offsets` takes out."""
    squares = rays.slabs.total((residual - without_offsets(rays, residual)) ** 2)
    return float(np.sqrt(squares / max(rays.slabs.total(rays.weight > 0), 1)))


class Errors(NamedTuple):
    """In ln u: the typical noise of a view's readings, and the error of the model beyond it."""

    noise: float
    model: float

    @property
    def total(self) -> float:
        return float(np.hypot(self.noise, self.model))

    @classmethod
    def of(cls, rays: Rays, residual: Array) -> "Errors":
        """From the held-out readings. Rows that fit well count for less, since most may show no absorber."""
        slabs, noise, weight = rays.slabs, rays.noise, counted(rays, residual)
        trust = held_out(slabs) * (weight * noise**2 / (1 + weight * noise**2)) ** 2
        excess = without_offsets(rays, residual) ** 2 - 1 / weight.clip(1e-30)
        sums = slabs.sum(trust * excess, (1, 2)), slabs.sum(trust, (1, 2))
        rows = (sums[0] / sums[1].clip(1e-300)).clip(0)
        return cls(noise, max(float(np.sqrt(slabs.total(rows**1.5) / max(slabs.total(rows**0.5), 1e-300))), FLOOR))


class _Unknown(NamedTuple):
    """An unknown multiple of `shape` in each group of readings along `axes`. `share` picks what is removed of it."""

    axes: tuple[int, ...]
    shape: Array | np.float32
    share: Array


class Misfit:
    """The cost sum(weight * reduced(residual)^2) / 2.

    A reading's variance is its noise and the model's error. That error has Student's distribution with `tails`
    degrees of freedom: it is larger where the neighbouring shots fit badly. Its part `offset` acts as a gain. Offsets
    that a detector's or a shot's readings share are unknowns of a known size, which `reduced` eliminates.
    """

    def __init__(
        self, rays: Rays, residual: Array, errors: Errors, hold_out: bool, tails: float = np.inf, offset: float = 0.0
    ) -> None:
        self.slabs = slabs = rays.slabs
        weight = counted(rays, residual) * ~(held_out(slabs) & hold_out)
        noise = 1 / weight.clip(1e-30)
        error: Array | float = errors.model**2
        if tails < np.inf:
            local = _over_shots(
                slabs, (weight > 0) * (without_offsets(rays, residual) ** 2 - NOISE_MARGIN * noise)
            ).clip(0)
            error = (tails * error + local) / (tails + 1)
        self.weight = ((weight > 0) / (noise + error)).astype(np.float32)
        self._unknowns: list[_Unknown] = []
        self._allow(DETECTOR, np.hypot(2 * rays.gain, offset * errors.model))
        self._allow(SHOT, rays.power)

    def allowing(self, axes: tuple[int, ...], size: float, shape: Array) -> "Misfit":
        """The same, with one more unknown: a multiple, of this size, of a shape."""
        other = copy(self)
        other._unknowns = list(self._unknowns)
        other._allow(axes, size, shape)
        return other

    def _allow(self, axes: tuple[int, ...], size: float, shape: Array | None = None) -> None:
        """The elimination is exact for the first unknown, and for others as far as they are orthogonal to it."""
        if size:
            form = np.float32(1) if shape is None else self.reduced(shape)
            norm = self.slabs.sum(self.weight * form**2, axes)
            share = (1 - 1 / np.sqrt(1 + size**2 * norm)) / norm.clip(1e-300)
            self._unknowns.append(_Unknown(axes, form, self.weight * form * share.astype(np.float32)))

    def _dot(self, factors: Array | np.float32, values: Array, axes: tuple[int, ...]) -> Array:
        """The sums of factors * values over the axes."""
        return self.slabs.sum(factors * values if np.ndim(factors) else values, axes).astype(np.float32)

    def reduced(self, values: Array) -> Array:
        for axes, shape, share in self._unknowns:
            values = values - shape * self._dot(share, values, axes)
        return values

    def reduced_back(self, values: Array) -> Array:
        """The transpose of `reduced`."""
        for axes, shape, share in reversed(self._unknowns):
            values = values - share * self._dot(shape, values, axes)
        return values

    def cost(self, residual: Array) -> float:
        return self.slabs.total(self.weight * self.reduced(residual) ** 2) / 2


def _over_shots(slabs: Slabs, values: Array) -> Array:
    """The running mean over NEAR shots."""
    return slabs.filtered(partial(uniform_filter1d, size=NEAR, axis=1), values, NEAR // 2 * slabs.axis)
