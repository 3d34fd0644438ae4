"""Seeded random objects of seven kinds, as fine images of the square or cube from -1 to 1, in no particular unit."""

import numpy as np
from scipy.ndimage import gaussian_filter, zoom
from scipy.stats import special_ortho_group

FINE = {2: 384, 3: 96}
"""By dimension, the pixels along an axis: twice the finest grid of any fit, or more."""


class Canvas:
    def __init__(self, dim, random):
        axis = ((np.arange(FINE[dim]) + 0.5) * 2 / FINE[dim] - 1).astype(np.float32)
        self.dim, self.random = dim, random
        self.points = np.stack(np.meshgrid(*[axis] * dim, indexing="ij"), axis=-1)

    def distance(self, reach, least, most):
        """From a centre within `reach` of the middle: 1 on a turned ellipsoid or rounded box with such half axes."""
        random = self.random
        turn = special_ortho_group.rvs(self.dim, random_state=random) / random.uniform(least, most, self.dim)
        offsets = (self.points - random.uniform(-reach, reach, self.dim).astype("f")) @ turn.astype("f")
        squares = offsets * offsets
        return np.sqrt(squares.sum(-1)) if random.random() < 0.7 else (squares * squares).sum(-1) ** 0.25

    def grain(self, length):
        """A Gaussian field of unit size, which varies over this length."""
        coarse = gaussian_filter(self.random.standard_normal([48] * self.dim), 24 * length, mode="wrap")
        return zoom(coarse / coarse.std(), FINE[self.dim] / 48, order=1)

    def painted(self, image, count, reach, sizes, values):
        for _ in range(self.random.integers(*count)):
            image = np.where(self.distance(reach, *sizes) < 1, self.random.uniform(*values), image)
        return image

    def body(self):
        return 1.0 * (self.distance(0.08, 0.5, 0.72) < 1)


def compact(canvas):
    """A few separate bodies in the clear."""
    return canvas.painted(0.0, (2, 6), 0.5, (0.12, 0.33), (0.4, 1.0))


def smooth(canvas):
    """Puffs with no edge."""
    heights = canvas.random.uniform(0.3, 1.0, canvas.random.integers(2, 8))
    return sum(height * np.exp(-(canvas.distance(0.42, 0.13, 0.36) ** 2)) for height in heights)


def textured(canvas):
    """A body whose inside varies on two scales."""
    return canvas.body() * np.exp(0.35 * canvas.grain(0.15) + 0.25 * canvas.grain(0.05))


def walled(canvas):
    """Shells that are one or two cells thick, some with a thin filling."""
    image, random = 0.0, canvas.random
    for size in random.uniform(0.3, 0.6, random.integers(1, 4)):
        distance = canvas.distance(0.7 - size, 0.75 * size, size)
        wall = random.uniform(0.04, 0.07) * (canvas.dim - 1) / size
        image = np.maximum(image, (distance < 1) * np.where(distance > 1 - wall, 1.0, random.choice([0.0, 0.15])))
    return image


def filling(canvas):
    """A medium that fills the prism, with inclusions that are lighter or darker."""
    return canvas.painted(1 + 0.1 * canvas.grain(0.3), (3, 7), 0.6, (0.12, 0.33), (0.0, 3.0))


def contrasted(canvas):
    """A body with soft inclusions, and one or two pins that are a hundred times as dense."""
    body = canvas.painted(canvas.body(), (1, 4), 0.3, (0.1, 0.22), (0.3, 2.0))
    return canvas.painted(body, (1, 3), 0.35, (0.03 * canvas.dim, 0.05 * canvas.dim), (100.0, 100.0))


def faint(canvas):
    """A body with inclusions, whose shadow is a few times the noise."""
    return canvas.painted(canvas.body() * canvas.random.choice([0.0, 0.5]), (2, 5), 0.4, (0.15, 0.33), (0.6, 1.5))


KINDS = {
    "compact": (compact, 0.5, 2.5),
    "smooth": (smooth, 0.3, 2.0),
    "textured": (textured, 0.5, 2.5),
    "thin-walled": (walled, 0.4, 2.0),
    "filling": (filling, 0.5, 2.5),
    "faint": (faint, 0.02, 0.06),
    "contrast": (contrasted, 4.0, 12.0),
}
"""By kind, what paints it, and the range of its largest optical depth along y."""


def painted(kind, dim, random):
    """The image, scaled for a prism whose side is 1."""
    paint, least, most = KINDS[kind]
    image = paint(Canvas(dim, random))
    return (image * least * (most / least) ** random.random() / image.mean(axis=-1).max()).astype(np.float32)
