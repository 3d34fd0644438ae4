"""Transport tomography by convexification, on PETSc.

The names in `__all__` are the public API. Each is imported on first use, so that importing the package starts
neither MPI nor PETSc, and `petsc4py.init` can still be given options.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .runtime import borrow as _borrow

if TYPE_CHECKING:
    from .case import Case
    from .data import Data
    from .errors import InputError
    from .estimation import estimate
    from .inputs.case_file import load_case
    from .inputs.data_file import load_data, save_data
    from .output.vtk_files import Series
    from .physics.geometry import Domain
    from .physics.noise import Noise
    from .physics.scattering import Scattering
    from .physics.shapes import ArrayField, Ball, Block, Bump, Letter, Overlay
    from .physics.sources import Sources
    from .reconstruction import reconstruct, run
    from .result import Result, load_result
    from .settings import Settings
    from .simulation import simulate

__version__ = "0.1.0"
__all__ = [
    "ArrayField", "Ball", "Block", "Bump", "Case", "Data", "Domain", "InputError", "Letter", "Noise", "Overlay",
    "Result", "Scattering", "Series", "Settings", "Sources", "estimate", "load_case", "load_data", "load_result",
    "reconstruct", "run", "save_data", "simulate",
]  # fmt: skip

_SERIAL = {
    "case": ("Case",),
    "data": ("Data",),
    "errors": ("InputError",),
    "inputs.case_file": ("load_case",),
    "inputs.data_file": ("load_data", "save_data"),
    "physics.geometry": ("Domain",),
    "physics.noise": ("Noise",),
    "physics.scattering": ("Scattering",),
    "physics.shapes": ("ArrayField", "Ball", "Block", "Bump", "Letter", "Overlay"),
    "physics.sources": ("Sources",),
    "settings": ("Settings",),
}
_PARALLEL = {
    "estimation": ("estimate",),
    "output.vtk_files": ("Series",),
    "reconstruction": ("reconstruct", "run"),
    "result": ("Result", "load_result"),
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
