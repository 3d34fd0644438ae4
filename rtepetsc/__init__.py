"""Transport tomography by convexification, on PETSc.

The names in `__all__` are the public API. Each is imported on first use, so that importing the package starts
neither MPI nor PETSc, and `petsc4py.init` can still be given options.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .runtime import borrow as _borrow

if TYPE_CHECKING:
    from .carleman import Convexification
    from .errors import InputError
    from .estimation import estimate
    from .experiment.case import Case
    from .experiment.geometry import Domain
    from .experiment.instrument import Instrument
    from .experiment.noise import Noise
    from .experiment.scattering import Scattering
    from .experiment.settings import Settings
    from .experiment.shapes import ArrayField, Ball, Block, Bump, Letter, Overlay
    from .experiment.sources import Sources
    from .io.cases.case_file import load_case
    from .io.data.data_file import load_data, save_data
    from .io.results.vtk_files import Series
    from .measurement.data import Data
    from .measurement.scan import Scan
    from .reconstruction import plan, reconstruct, run
    from .result import Result, load_result
    from .review import diagnose
    from .scoring import score
    from .simulation import simulate

__version__ = "0.1.0"
__all__ = [
    "ArrayField", "Ball", "Block", "Bump", "Case", "Convexification", "Data", "Domain", "InputError", "Instrument",
    "Letter", "Noise", "Overlay", "Result", "Scan", "Scattering", "Series", "Settings", "Sources", "diagnose",
    "estimate", "load_case", "load_data", "load_result", "plan", "reconstruct", "run", "save_data", "score", "simulate",
]  # fmt: skip

_SERIAL = {
    "experiment.case": ("Case",),
    "measurement.data": ("Data",),
    "experiment.instrument": ("Instrument",),
    "measurement.scan": ("Scan",),
    "errors": ("InputError",),
    "io.cases.case_file": ("load_case",),
    "io.data.data_file": ("load_data", "save_data"),
    "experiment.geometry": ("Domain",),
    "experiment.noise": ("Noise",),
    "experiment.scattering": ("Scattering",),
    "experiment.shapes": ("ArrayField", "Ball", "Block", "Bump", "Letter", "Overlay"),
    "experiment.sources": ("Sources",),
    "experiment.settings": ("Settings",),
}
_PARALLEL = {
    "carleman": ("Convexification",),
    "estimation": ("estimate",),
    "io.results.vtk_files": ("Series",),
    "reconstruction": ("plan", "reconstruct", "run"),
    "result": ("Result", "load_result"),
    "review": ("diagnose",),
    "scoring": ("score",),
    "simulation": ("simulate",),
}

_borrow.expose_debian_petsc()


def __getattr__(name: str) -> Any:
    module = next((module for module, names in (_SERIAL | _PARALLEL).items() if name in names), None)
    if module is None:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if module in _PARALLEL:
        from .runtime import startup

        startup.start_library()
    globals()[name] = getattr(import_module(f".{module}", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)
