"""A commented case file to start from."""

from ...errors import require

_TEXT = """\
# A case for rtepetsc. Only [grid] is required. Paths are relative to this file.
format_version = 1

[domain]                # the prism |{across}| < half_width, y[0] < y < y[1]
dim = {dim}
half_width = 0.5
y = [1.0, 2.0]

[sources]               # on the x1 axis, at |alpha| <= half_length
half_length = 0.5
count = 41              # evenly spaced, to simulate; a data file brings its own
radius = 0.05
# strength = 1.0        # the radiance that enters the prism, in the units of your data

[scattering]
mu_s = 5.0              # or a table like [absorption]
g = 0.5                 # anisotropy, between -1 and 1
normalize = true        # scattering neither adds nor removes light

[grid]
cells = {cells}# along {across}, y

[absorption]            # the true mu_a, to simulate and to score; `reconstruct` never reads it
background = 0.0
# file = "mu_a.npy"     # cell values, or a VTK volume, an image, a closed surface or a tagged mesh

[[absorption.shapes]]   # "ball", "box", "bump" or "letter"; repeat the block for more shapes
kind = "ball"
centre = {centre}
radius = 0.15
value = 5.0

[noise]                 # added to simulated data
gain = 0.0              # each detector's gain is uniform on [1, 1 + gain]
white = 0.0             # the relative standard deviation of each reading
seed = 0

# [solver]              # left out, its settings follow from the geometry and the data
"""


def starter_case(dim: int = 2) -> str:
    """The text of a case file that runs as it stands."""
    require(dim in (2, 3), f"dim must be 2 or 3, not {dim}")
    across, cells, centre = ("x1", [40] * 2, [0.1, 1.5]) if dim == 2 else ("x1, x2", [20] * 3, [0.1, 0.0, 1.5])
    return _TEXT.format(dim=dim, across=across, cells=str(cells).ljust(16), centre=centre)
