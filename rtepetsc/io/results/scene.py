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
from .sections import fullest
from .spread import Spread
from .vtk_files import image_data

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
        _add_field(plotter, volume, name, centre, limits, level)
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


def _add_field(plotter: Any, volume: Any, name: str, centre: list[float], limits: Any, level: float | None) -> None:
    """In 3-D the slices through `centre` are moved out to the far walls, so that they do not hide the isosurface."""
    level = float(np.mean(volume.get_data_range(name))) if level is None else level
    surface = volume.cell_data_to_point_data().contour([level], scalars=name)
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
        titles, caption = {"ytitle": "y"}, f"{name}: contour at {level:.3g}"
    else:
        for axis, normal in enumerate(np.eye(3)):
            wall = volume.bounds[2 * axis + (axis == 1)]
            cut = volume.slice(normal=normal, origin=centre).translate(normal * (wall - centre[axis]))
            plotter.add_mesh(cut, **style)
            plotter.add_mesh(cut.outline(), color="grey", line_width=2)
        place = ", ".join(f"{x:.3g}" for x in centre)
        titles = {"ytitle": "x2", "ztitle": "y"}
        caption = f"{name}: isosurface at {level:.3g}\non the walls: slices through ({place})"
    if surface.n_points:
        plotter.add_mesh(surface, color="deepskyblue", smooth_shading=len(centre) == 3, line_width=2)
    plotter.add_text(caption, font_size=10, color="black")
    labels = {"n_xlabels": 3, "n_ylabels": 3, "n_zlabels": 3, "font_size": 12, "fmt": "%.2f", "use_3d_text": False}
    plotter.show_bounds(bounds=volume.bounds, xtitle="x1", location="outer", color="black", **titles, **labels)
    plotter.view_xy() if len(centre) == 2 else plotter.view_vector((0.75, -1, 0.6), viewup=(0, 0, 1))
    plotter.camera.zoom(0.9 if len(centre) == 2 else 0.8)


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
