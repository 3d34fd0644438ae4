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
# materials = 1         # fit sharp bodies of so many materials, if the object is made of such
"""

_SCAN = """\
# A scan for rtepetsc: a line of sources and a flat panel. All lengths have one unit, here mm.
format_version = 1

[domain]                # the prism |{across}| < half_width, y[0] < y < y[1]; outside it there is vacuum
dim = {dim}
half_width = {half_width}
y = [40.0, 70.0]

[instrument]            # a scan file with vectors brings its own geometry, and needs none of the next six keys
first_source = {first}
last_source = {last}
shots = 31              # evenly spaced, in the order of the frames
panel = {panel}# its centre
pixels = {pixels}# {counts}
pitch = {pitch}# the step to the next {step}; negative if the frames are mirrored
# turns = [0, 90]       # one view for each turn of the object, in degrees from x1 towards y
# response = [0.0, 1.0] # the true line integral is c0 + c1 p + ..., where p = -ln(I / I0) is measured
# saturation = 65535    # counts from here up are clipped

[scattering]
mu_s = 0.0              # per mm; 0 for X-rays
# model = "physical"    # for light that scatters into all directions
# g = 0.8

[grid]
cells = {cells}# along {across}, y

[absorption]            # the true mu_a, to simulate and to score; `reconstruct` never reads it
background = 0.0

[[absorption.shapes]]   # "ball", "box", "bump" or "letter"; repeat the block for more shapes
kind = "ball"
centre = {centre}
radius = 7.0
value = 0.05

[noise]                 # added to simulated data
photons = 40000         # counted by the brightest pixel with nothing in the beam
seed = 0

# [solver]
# materials = 1         # fit sharp bodies of so many materials, if the object is made of such
# levels = [0.0, 0.05]  # the values that mu_a takes, if the materials are known
"""


def starter_case(dim: int = 2, scan: bool = False) -> str:
    """The text of a case file that runs as it stands."""
    require(dim in (2, 3), f"dim must be 2 or 3, not {dim}")
    if scan:
        return _scan_case(dim)
    across, cells, centre = ("x1", [40] * 2, [0.1, 1.5]) if dim == 2 else ("x1, x2", [20] * 3, [0.1, 0.0, 1.5])
    return _TEXT.format(dim=dim, across=across, cells=str(cells).ljust(16), centre=centre)


def _scan_case(dim: int) -> str:
    def point(x1: float, y: float) -> list[float]:
        return [x1, *[0.0] * (dim - 2), y]

    flat = dim == 2
    return _SCAN.format(
        dim=dim,
        across="x1" if flat else "x1, x2",
        half_width=30.0 if flat else [30.0, 20.0],
        first=point(-45.0, 0.0),
        last=point(45.0, 0.0),
        panel=f"{point(0.0, 75.0)} ".ljust(16),
        pixels=str([256] if flat else [128, 56]).ljust(15),
        counts="columns" if flat else "columns, rows",
        pitch=str(0.75 if flat else [1.5, 1.5]).ljust(16),
        step="column, along x1" if flat else "column (x1) and row (x2)",
        cells=str([80, 40] if flat else [48, 32, 24]).ljust(16),
        centre=point(5.0, 55.0),
    )
