"""The unknowns of a plane's fit: single cells in and near the absorbers, and blocks of cells elsewhere."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter

from ..experiment.geometry import Array

BLOCKS = 14
"""About so many blocks span a full plane each way."""
BUDGET = 2600
"""The most unknowns. Time goes as its cube. Past it, cells in the absorbers are merged too."""


class Patches:
    """`labels` numbers the patches of an image (rows, cells) from the bottom up.

    Cells stand alone within half a block of one whose value exceeds `threshold`. Cells that are `clear` belong to
    no patch, and have the label -1.
    """

    def __init__(self, image: Array, full_rows: int, threshold: float, clear: NDArray[np.bool_]) -> None:
        row, column = np.indices(image.shape)
        block = max(1, round(full_rows / BLOCKS)), max(1, round(image.shape[1] / BLOCKS))
        near = maximum_filter(abs(image), size=[size // 2 * 2 + 1 for size in block]) > threshold
        up = across = 1
        while True:
            high, wide = np.where(near, up, block[0]), np.where(near, across, block[1])
            keys = (row // high * high * image.shape[1] + column // wide * wide) * 2 + near
            names, labels = np.unique(keys[~clear], return_inverse=True)
            if len(names) <= BUDGET:
                break
            up, across = (up + 1, across) if image.shape[1] / across < 2 * full_rows / up else (up, across + 1)
        self.labels, self._open, self._sizes = np.full(image.shape, -1), ~clear, np.bincount(labels)
        self.labels[self._open] = labels

    def __len__(self) -> int:
        return len(self._sizes)

    def sums(self, image: Array) -> Array:
        return np.bincount(self.labels[self._open], image[self._open])

    def means(self, image: Array) -> Array:
        return self.sums(image) / self._sizes

    def image(self, values: Array) -> Array:
        return np.append(values, 0.0)[self.labels]


def ghosted(image: NDArray[Any]) -> NDArray[Any]:
    """The image as a Prior takes it: zeros after the last row and column, and a rim of ghosts round that."""
    return np.pad(image, (1, 2))
