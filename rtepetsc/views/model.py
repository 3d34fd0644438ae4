"""What the rest of the package asks of a transport model. docs/code.md shows how to add one."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from ..distribution.slabs import Slabs
from ..experiment.case import Case
from ..experiment.geometry import Array, Grid
from ..experiment.medium import Medium
from ..experiment.panel import Panel
from ..experiment.pose import Pose
from ..experiment.scattering import Scattering
from ..measurement.lines import Line
from ..measurement.rays import Rays
from ..transport.operator import Operator

if TYPE_CHECKING:
    from .scans import ScanView
    from .view import View


class Term(NamedTuple):
    """A view's part in the fit: its rays, and the operator that predicts them."""

    rays: Rays
    operator: Operator


class Rig(NamedTuple):
    """What decides the size of a view's work: its sources' `places`, and its `panel` or else a table's `detectors`.

    `medium` and `pose` are those of a LineView.
    """

    places: Array
    detectors: int
    panel: Panel | None
    medium: Medium | None = None
    pose: Pose | None = None


@dataclass(frozen=True, kw_only=True)
class Defaults:
    """A model's grids and weights, for one dimension."""

    start_cells: int
    """The most cells along an axis in the first stage, when a fit follows. benchmarks/starts.py compares grids."""
    merging: bool
    """Whether the first rounds merge the case's cells. A case too small for that starts on its own grid."""
    lateral_refinement: int
    """They keep so many times more cells across the rays."""
    cuts: tuple[int, ...]
    """The other rounds cut the cells into so many parts across the rays."""
    widest: dict[int, int]
    """By number of cuts, the most cells across at which those are worth their time."""
    steps: int
    """The most in a round."""
    tv_weight: float
    by_signal: bool
    """If so, tv_weight is a factor on the weight of an edge, which follows from a cell's signal. Otherwise all edges
    together cost tv_weight."""
    tails: float
    """Misfit's."""
    offsets: bool = False
    """Whether the model has an error that stays with a detector. It is as large as the residual shows."""
    least_model_error: float = 0.0
    """Cells that are cut are cut again only while the model's error is at least this part of the noise."""
    tolerance: float = 4e-3
    """A round has converged when ten steps change the image by less than this part of it."""
    factored: bool = False
    """Whether a fit of shapes needs a dense Jacobian, since the readings are too ill-conditioned for Krylov steps."""


class Model(ABC):
    """The transport of light in a case. A method that takes a view or a communicator is collective."""

    reads_tables = False
    """Whether it serves boundary tables, besides scans."""
    only_scatters = False
    """Whether direct light alone serves a scan when mu_s = 0."""
    fits_pixels = False
    """Whether its terms are a panel's pixels, so that the panel's pose can be fitted."""
    slack = 0.0
    """See measurement.counts.EmptyMedium, also for `undimmed`."""
    axes = "column", "row"
    """The names of its readings' axes."""

    def __init__(self, case: Case) -> None:
        self.case, self.scattering = case, case.scattering

    @property
    @abstractmethod
    def defaults(self) -> Defaults: ...

    @abstractmethod
    def term(self, view: "View", grid: Grid, factor: float) -> Term:
        """The view's rays and their operator, for images on a grid of the object, with mu_s times a factor."""

    @abstractmethod
    def simulate(self, panel: Panel, line: Line | None, slabs: Slabs) -> Array:
        """This rank's part of I / I0 for the case's absorption, from a finer grid than a fit uses."""

    @abstractmethod
    def memory(self, rig: Rig, grid: Grid, ranks: int) -> tuple[Array | float, Array | float]:
        """The bytes on each rank that a view's term holds in a fit on this grid, and those that it takes in passing."""

    def check(self, panel: Panel, line: Line | None) -> None:  # noqa: B027
        """Refuses a view of a scan that it cannot serve."""

    def undimmed(self, lengths: Array) -> Array | bool:
        return True

    def start_scattering(self, line: Line) -> Scattering:
        """What convexification takes a scan's medium to be, in the line's rig: clear, unless that is its own model."""
        return Scattering(0.0, g=0.0)

    def start_rays(self, view: "ScanView", grid: Grid) -> tuple[Rays, Panel]:
        """A scan's rays in that medium, for a grid of the object."""
        return view.binned(grid)

    def tv_factor(self, view: "View") -> float:
        """A factor on the default tv_weight."""
        return 1.0

    def warnings(self, views: Sequence["View"]) -> Iterable[str]:
        """The ways in which the case is past what it can do."""
        return ()

    def alternatives(self) -> Iterable[tuple[str, Scattering]]:
        """Settings of its own that users confuse with the case's, each as its line in a case file and its effect."""
        return ()

    def radiances(self, view: "View", image: Array, factor: float) -> Iterable[tuple[float, Array]] | None:
        """Each source's position, and its radiance on the case's grid, if it can tell."""
        return None
