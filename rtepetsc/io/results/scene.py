"""Slices and isosurfaces with pyvista, in a window or in a file. Serial."""

import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from PIL.PngImagePlugin import PngInfo

from ...errors import require
from .folders import SOFTWARE, claim_file, drafted
from .isosurfaces import Isosurface, isosurfaces
from .sections import fullest
from .spread import Spread
from .vtk_files import image_data

CAMERA = 0.27, -1, 0.22
"""The direction to the camera. It nearly faces the (x1, y) plane, so that one can see through a thick letter."""
_TRIAL = """
import vtkmodules.vtkRenderingOpenGL2
from vtkmodules.vtkRenderingCore import vtkRenderWindow
window = vtkRenderWindow()
window.SetOffScreenRendering(True)
window.Render()
print(window.GetClassName() if window.SupportsOpenGL() else "")
"""


def has_display() -> bool:
    return sys.platform != "linux" or bool(os.environ.get("DISPLAY"))


def show(result: Spread, out: Path | None, field: str, level: float | None, overwrite: bool) -> None:
    """Draws a result that lies whole on this rank."""
    if out is not None:
        require(out.suffix.lower() == ".png", f"{out}: the name of the picture must end in .png")
        claim_file(out, overwrite)
    require(np.isfinite(result.fields[field]).any(), f"the field {field!r} has no finite values")
    _choose_window(on_screen=out is None)
    import pyvista as pv

    names = [name for name in (field, f"{field}_true") if name in result.fields]
    values = np.array([result.fields[name] for name in names])
    limits = np.nanmin(values), np.nanmax(values)
    centre = [axis[i] for axis, i in zip(result.grid.centres, fullest(result, field), strict=True)]
    plotter: Any = pv.Plotter(shape=(1, len(names)), off_screen=out is not None, window_size=[700 * len(names), 700])
    for column, name in enumerate(names):
        plotter.subplot(0, column)
        volume = pv.wrap(image_data(result.grid, result.box, {name: result.fields[name]}))
        _add_field(plotter, volume, name, centre, limits, _choose_levels(result, name, level))
    plotter.link_views()
    if out is None:
        plotter.show(title="rtepetsc")
        return
    _write_signed(plotter.screenshot(), out)
    plotter.close()


def _write_signed(pixels: Any, path: Path) -> None:
    metadata = PngInfo()
    metadata.add_text("Software", SOFTWARE)
    with drafted(path) as draft:
        Image.fromarray(pixels).save(draft, format="png", pnginfo=metadata)


def _choose_levels(result: Spread, name: str, level: float | None) -> list[Isosurface]:
    """Returns the level that was asked for, or else one for each body in 3-D, or the middle of the field's range."""
    if level is None and result.grid.domain.dim == 3 and name != "resolution":
        return isosurfaces(result, name)
    if level is None:
        level = float(np.nanmin(result.fields[name]) + np.nanmax(result.fields[name])) / 2
    return [{"level": level, "extent": None}]


def _add_isosurfaces(plotter: Any, volume: Any, name: str, surfaces: list[Isosurface]) -> str:
    """Draws the first in blue and those of fainter bodies in green, and returns their legend."""
    nodal = volume.cell_data_to_point_data()
    for each in surfaces:
        extent = each["extent"]
        mesh = (nodal.extract_subset(extent) if extent else nodal).contour([each["level"]], scalars=name)
        if mesh.n_points:
            style = {"color": "limegreen" if extent else "deepskyblue", "smooth_shading": volume.dimensions[2] > 1}
            plotter.add_mesh(mesh.extract_largest() if extent else mesh, line_width=2, **style)
    first, *fainter = (each["level"] for each in surfaces)
    ends = " to ".join(f"{level:.3g}" for level in sorted({min(fainter), max(fainter)})) if fainter else ""
    return f"blue at {first:.3g}" + (f", fainter bodies green at {ends}" if fainter else "")


def _add_field(
    plotter: Any, volume: Any, name: str, centre: list[float], limits: Any, surfaces: list[Isosurface]
) -> None:
    """In 3-D the slices through `centre` are moved out to the far walls, so that they do not hide the isosurfaces."""
    bar = {
        "title": f"{name}\n",
        "color": "black",
        "fmt": "%.3g",
        "vertical": True,
        "position_x": 0.9,
        "position_y": 0.25,
    }
    bar |= {"height": 0.5, "width": 0.06, "title_font_size": 14, "label_font_size": 14}
    style = {"scalars": name, "cmap": "inferno", "clim": limits, "lighting": False, "scalar_bar_args": bar}
    if len(centre) == 2:
        plotter.add_mesh(volume, **style)
        titles: dict[str, Any] = {"ytitle": "y"}
        note = ""
    else:
        for axis, normal in enumerate(np.eye(3)):
            wall = volume.bounds[2 * axis + (axis == 1)]
            cut = volume.slice(normal=normal, origin=centre).translate(normal * (wall - centre[axis]))
            plotter.add_mesh(cut, **style)
            plotter.add_mesh(cut.outline(), color="grey", line_width=2)
        place = ", ".join(f"{x:.3g}" for x in centre)
        titles = {"ytitle": " ", "ztitle": "y", "show_ylabels": False}
        _label_x2(plotter, volume.bounds)
        note = f"\non the walls: slices through ({place})"
    legend = _add_isosurfaces(plotter, volume, name, surfaces)
    plotter.add_text(f"{name}: {legend}{note}", font_size=10, color="black")
    labels = {"n_xlabels": 3, "n_ylabels": 3, "n_zlabels": 3, "font_size": 12, "fmt": "%.2f", "use_3d_text": False}
    plotter.show_bounds(bounds=volume.bounds, xtitle="x1", location="outer", color="black", **titles, **labels)
    plotter.view_xy() if len(centre) == 2 else plotter.view_vector(CAMERA, viewup=(0, 0, 1))
    plotter.camera.zoom(0.9)


def _label_x2(plotter: Any, bounds: Any) -> None:
    """VTK's own labels lie along their axis, and cannot be read on one that points at the camera."""
    _, right, near, far, bottom, _ = bounds
    points = np.array([[right, x2, bottom] for x2 in (near, (near + far) / 2, far)])
    labels = [f"      {near:.3g}", "      x2", f"      {far:.3g}"]
    style = {"font_size": 14, "bold": False, "text_color": "black", "shape": None}
    plotter.add_point_labels(points, labels, show_points=False, always_visible=True, **style)


def _choose_window(on_screen: bool) -> None:
    """VTK crashes where it finds no OpenGL, so another process tries first."""
    command = [sys.executable, "-c", _TRIAL]
    try:
        kind = subprocess.run(command, capture_output=True, text=True, env=os.environ, timeout=120).stdout.strip()
    except subprocess.TimeoutExpired:
        kind = ""
    require(
        kind,
        "VTK finds no OpenGL to draw with. On Debian, `apt-get install libosmesa6` provides one that needs no display. "
        "image.png in the result's folder shows slices without it",
    )
    headless = "EGL" in kind or "OSOpenGL" in kind
    require(not (on_screen and headless), "no window can be opened on this display; name a picture to write with --out")
    if headless:
        os.environ.setdefault("VTK_DEFAULT_OPENGL_WINDOW", kind)
