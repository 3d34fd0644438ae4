"""Files that hold a coefficient, told apart by their suffix."""

import warnings
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, require
from ...experiment.geometry import Array, Domain
from ...experiment.shapes import Shape, check_coefficient
from ..files import opened, parsed_as, suggestion, unicode_name
from .voxels import read_image, read_npy, volume_shape

IMAGES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp")
VTK = (".vti", ".vtr", ".pvti", ".pvtr", ".vtk", ".vtp")
MESHES = {".stl": "stl", ".obj": "obj", ".ply": "ply", ".off": "off", ".msh": "gmsh", ".vtu": "vtu"}
MAX_BYTES = 2_000_000_000
"""For all but .npy files, which are mapped and not loaded."""


@dataclass(frozen=True)
class FieldFile:
    """A file and the keys that go with it. A point p of a mesh or volume lands at scale p + shift."""

    file: str
    value: float | None = None
    tags: dict[str, float] | None = None
    array: str | None = None
    scale: float | None = None
    shift: tuple[float, ...] | None = None
    invert: bool | None = None
    thickness: float | None = None

    def load(self, folder: Path, domain: Domain) -> Shape:
        path = folder / Path(self.file.strip().replace("\\", "/")).expanduser()
        suffix = path.suffix.lower()
        self._check(domain.dim)
        with opened(path, np.inf if suffix == ".npy" else MAX_BYTES):
            if suffix == ".npy":
                self.only("an array of cell values")
                return read_npy(path, domain)
            if suffix in IMAGES:
                self.only("an image", "value", "invert", "thickness")
                return read_image(path, domain, self.needed_value("white"), bool(self.invert), self.thickness)
            known = ", ".join([".npy", *IMAGES, *VTK, *MESHES])
            require(suffix in VTK or suffix in MESHES, f"the type of file is unknown; it may be {known}")
            return self._vtk(path, domain) if suffix in VTK else self._mesh(_read_mesh(path), domain)

    def only(self, kind: str, *keys: str) -> None:
        """Refuses the keys that would have no effect on this kind of file."""
        for key in (entry.name for entry in fields(self)[1:]):
            require(key in keys or getattr(self, key) is None, f"{key!r} does not apply to {kind}")

    def needed_value(self, region: str) -> float:
        if self.value is None:
            raise InputError(f"'value' is needed: the coefficient for {region}")
        return self.value

    def moved(self, x: Array, axis: int) -> Array:
        """The file's coordinates along an axis of the domain, as the domain's."""
        return x * (self.scale or 1.0) + (self.shift[axis] if self.shift else 0.0)

    def chosen(self, names: list[str], usual: tuple[str, ...]) -> str:
        """The name of the array to read: the one asked for, a usual one, or the only one."""
        require(names, "the file has no array of one number a cell")
        if self.array is not None:
            require(self.array in names, f"there is no array {self.array!r}; {suggestion(self.array, names)}")
            return self.array
        found = [name for name in usual if name in names]
        require(found or len(names) == 1, f"'array' is needed, to choose among {', '.join(names)}")
        return (found or names)[0]

    def _check(self, dim: int) -> None:
        check_coefficient("value", self.value or 0.0)
        for tag, value in (self.tags or {}).items():
            check_coefficient(f"tags.{tag}", value)
        for key in ("scale", "thickness"):
            size = getattr(self, key)
            require(size is None or size > 0, f"{key} must be positive, not {size}")
        require(self.shift is None or len(self.shift) == dim, f"shift needs {dim} coordinates, x1[, x2], y")

    def _vtk(self, path: Path, domain: Domain) -> Shape:
        import pyvista

        dataset = _read_vtk(path)
        if not isinstance(dataset, pyvista.ImageData | pyvista.RectilinearGrid):
            return self._mesh(pyvista.to_meshio(dataset.triangulate()), domain)
        self.only("a VTK volume", "array", "scale", "shift")
        return volume_shape(dataset, self, domain.dim)

    def _mesh(self, mesh: Any, domain: Domain) -> Shape:
        from .meshes import mesh_shape

        return mesh_shape(mesh, self, domain.dim)


def _read_vtk(path: Path) -> Any:
    """VTK goes on after a short read with no more than a warning, so any complaint is taken as damage."""
    import pyvista

    with parsed_as("VTK"), pyvista.vtk_verbosity("off"), warnings.catch_warnings(action="ignore"):
        with pyvista.VtkErrorCatcher(send_to_logging=False) as catcher, unicode_name(path) as alias:
            dataset = pyvista.read(alias, force_ext=path.suffix.lower())
        if catcher.events or not dataset.n_cells:
            raise ValueError(catcher.events[0].alert.strip() if catcher.events else "it has no cells")
    return dataset


def _read_mesh(path: Path) -> Any:
    import meshio

    name = MESHES[path.suffix.lower()]
    # meshio.read ends the process on a bad file, while the reader of each format raises.
    with parsed_as(name.upper()), np.errstate(over="ignore"):
        return getattr(meshio, name).read(str(path))
