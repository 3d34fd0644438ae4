"""Noise for simulated data."""

from dataclasses import dataclass

import numpy as np

from ..errors import require
from .geometry import Array


@dataclass(frozen=True)
class Noise:
    """u (1 + gain zeta)(1 + white xi): zeta is uniform on [0, 1] for each detector, xi normal for each reading.

    A scan also has photon noise: its brightest pixel counts so many `photons` with nothing in the beam.
    """

    gain: float = 0.0
    white: float = 0.0
    seed: int = 0
    photons: float = 40_000.0

    def __post_init__(self) -> None:
        for name in ("gain", "white", "seed"):
            value = getattr(self, name)
            require(0 <= value < np.inf, f"noise.{name} must be 0 or more, not {value}")
        require(1 <= self.photons <= 1e12, f"noise.photons must lie between 1 and 1e12, not {self.photons}")

    def applied_to(self, radiance: Array, first: int = 0, detectors: int | None = None) -> Array:
        """Noisy readings (detectors x sources), a function of the seed and the shape alone.

        They may be the rows from `first` on of a table with more `detectors`.
        """
        random, (count, sources) = np.random.default_rng(self.seed), radiance.shape
        gains = 1 + self.gain * random.random((detectors or count, 1))[first : first + count]
        for done in range(0, first * bool(self.white), 4096):
            random.standard_normal((min(4096, first - done), sources))
        return radiance * gains * (1 + self.white * random.standard_normal(radiance.shape))
