"""Everything that describes one experiment and how to invert it."""

from dataclasses import dataclass, field

from ..errors import require
from .fields import Field
from .geometry import Domain, Grid
from .instrument import Instrument
from .noise import Noise
from .scattering import Scattering
from .settings import MOST_MATERIALS, Settings
from .sources import Sources


@dataclass(frozen=True, kw_only=True)
class Case:
    """The tables of a case file. `absorption` and `noise` serve only to simulate and to score."""

    cells: tuple[int, ...]
    domain: Domain = field(default_factory=Domain)
    sources: Sources = field(default_factory=Sources)
    scattering: Scattering = field(default_factory=Scattering)
    absorption: Field | None = None
    noise: Noise = field(default_factory=Noise)
    solver: Settings = field(default_factory=Settings)
    instrument: Instrument = field(default_factory=Instrument)

    def __post_init__(self) -> None:
        dim = self.domain.dim
        require(len(self.cells) == dim, f"grid.cells needs {dim} entries for dim = {dim}, not {list(self.cells)}")
        require(min(self.cells) >= 4, f"grid.cells must be at least 4 along each axis, not {list(self.cells)}")
        self.instrument.check(dim)

    @property
    def materials(self) -> int:
        """Of how many materials shapes are fitted, or 0. In 2-D, known levels are enough to ask for that."""
        if self.solver.materials is not None:
            return self.solver.materials
        count = len(self.solver.levels or (0,)) - 1
        return count if self.domain.dim == 2 and count <= MOST_MATERIALS else 0

    @property
    def grid(self) -> Grid:
        return Grid(self.domain, tuple(self.cells))
