"""Opens the result in this folder as a ParaView scene. It needs ParaView's Python, and nothing of rtepetsc.

paraview --script=paraview_scene.py              in a window
pvbatch paraview_scene.py [FOLDER [PICTURE]]     to FOLDER/paraview.png, or to PICTURE
"""

import json
import os
import re
import sys
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from paraview import servermanager
from paraview import simple as pv
from vtkmodules.util.numpy_support import vtk_to_numpy

BLACK, WHITE, BLUE, GREEN = [0, 0, 0], [1, 1, 1], [0, 0.75, 1], [0.3, 0.8, 0.3]
TINTS = [BLUE, GREEN, [0.8, 0.5, 0.9], [0.7, 0.7, 0.7]]
TITLES = {"mu_a": "reconstructed mu_a", "mu_a_true": "true mu_a"}
CAMERA = [0.56, -2.08, 0.46]
"""The camera's place, in diagonals from the middle. It nearly faces the (x1, y) plane, to see through a letter."""
PNG_HEADER = 33
"""The length in bytes of a PNG file's signature and first chunk."""


def strongest(reader: Any) -> list[float]:
    """The centre of a cell where mu_a is largest."""
    top = reader.CellData["mu_a"].GetRange()[1]
    peak = pv.Threshold(Input=reader, Scalars=["CELLS", "mu_a"], LowerThreshold=top, UpperThreshold=top)
    centres = pv.CellCenters(Input=peak)
    points = vtk_to_numpy(servermanager.Fetch(centres).GetPoints().GetData()).astype(float)
    pv.Delete(centres)
    pv.Delete(peak)
    return points[np.argmin(((points - points.mean(axis=0)) ** 2).sum(axis=1))].tolist()


def wall_slices(reader: Any, centre: list[float], bounds: Any) -> list[Any]:
    """Slices through the centre, moved out to the far walls so that they do not hide the isosurface."""
    moved = []
    for axis, label in enumerate(("x1", "x2", "y")):
        normal = np.eye(3)[axis]
        cut = pv.Slice(Input=reader, registrationName=f"slice at {label} = {centre[axis]:.3g}")
        cut.SliceType.Origin, cut.SliceType.Normal = centre, normal.tolist()
        moved.append(pv.Transform(Input=cut, registrationName=f"{label} slice on the wall"))
        moved[-1].Transform.Translate = (normal * (bounds[2 * axis + (axis == 1)] - centre[axis])).tolist()
    return moved


def colour(sources: list[Any], view: Any, name: str, limits: tuple[float, float]) -> None:
    table = pv.GetColorTransferFunction(name)
    presets = servermanager.vtkSMTransferFunctionPresets.GetInstance()
    table.ApplyPreset("Inferno (matplotlib)" if presets.HasPreset("Inferno (matplotlib)") else "Inferno", True)
    table.AutomaticRescaleRangeMode = "Never"
    for source in sources:
        shown = pv.Show(source, view)
        shown.SetRepresentationType("Surface")
        shown.ColorArrayName, shown.LookupTable, shown.Ambient, shown.Diffuse = ["CELLS", name], table, 1, 0
    table.RescaleTransferFunction(*limits)
    bar = pv.GetScalarBar(table, view)
    bar.Title, bar.ComponentTitle, bar.TitleColor, bar.LabelColor = name, "", BLACK, BLACK
    bar.RangeLabelFormat, bar.Visibility = bar.LabelFormat, 1


def isosurfaces(nodal: Any, view: Any, name: str, levels: list[Any]) -> str:
    """Draws the first level in blue and each fainter body's, within its extent, in green. Returns their legend."""
    for number, each in enumerate(levels, 1):
        extent, label = each["extent"], f"{name} level {number}"
        source = pv.ExtractSubset(Input=nodal, VOI=extent, registrationName=f"{label} box") if extent else nodal
        surface = pv.Contour(
            Input=source, ContourBy=["POINTS", name], Isosurfaces=[each["level"]], registrationName=label
        )
        if extent:
            largest = {"ExtractionMode": "Extract Largest Region", "ColorRegions": 0}
            surface = pv.Connectivity(Input=surface, registrationName=f"{label} body", **largest)
        shown, tint = pv.Show(surface, view), GREEN if extent else BLUE
        shown.ColorArrayName, shown.DiffuseColor, shown.AmbientColor, shown.LineWidth = ["POINTS", ""], tint, tint, 2
    first, *fainter = (each["level"] for each in levels)
    ends = " to ".join(f"{level:.3g}" for level in sorted({min(fainter), max(fainter)})) if fainter else ""
    return f"blue at {first:.3g}" + (f", fainter bodies green at {ends}" if fainter else "")


def surfaces(path: Path, view: Any, count: int) -> None:
    """The bodies of so many materials, each in a colour of its own. All but the last let what they enclose show."""
    reader = pv.XMLUnstructuredGridReader(FileName=[str(path)], registrationName="surfaces")
    for number in range(1, count + 1):
        limits = {"LowerThreshold": number, "UpperThreshold": number}
        part = pv.Threshold(
            Input=reader, Scalars=["CELLS", "material"], registrationName=f"material {number}", **limits
        )
        shown, tint = pv.Show(part, view), TINTS[(count - number) % len(TINTS)]
        shown.ColorArrayName, shown.DiffuseColor, shown.AmbientColor, shown.LineWidth = ["CELLS", ""], tint, tint, 2
        shown.Opacity = 1 if number == count else 0.5


def frame(view: Any, bounds: Any, flat: bool, caption: str) -> None:
    """A white background, labelled axes, a caption and the camera."""
    view.UseColorPaletteForBackground, view.Background, view.OrientationAxesVisibility = 0, WHITE, 0
    axes = view.AxesGrid
    axes.Visibility, axes.GridColor = 1, BLACK
    for letter, title in zip("XYZ", ("x1", "y", "") if flat else ("x1", "x2", "y")):  # noqa: B905
        for key, value in {"Title": f"  {title}  ", "TitleColor": BLACK, "LabelColor": BLACK}.items():
            setattr(axes, letter + key, value)
    text = pv.Show(pv.Text(Text=caption, registrationName="caption"), view)
    text.Color, text.FontSize, text.Justification = BLACK, 14, "Left"
    lower, upper = np.reshape(bounds, (3, 2)).T
    middle, size = (lower + upper) / 2, np.linalg.norm(upper - lower)
    direction, view.CameraViewUp = ([0, 0, 2.4], [0, 1, 0]) if flat else (CAMERA, [0, 0, 1])
    view.CameraFocalPoint = view.CenterOfRotation = middle.tolist()
    view.CameraPosition = (middle + size * np.array(direction)).tolist()


def build(folder: Path) -> tuple[Any, int]:
    """A layout with the reconstruction, and the truth beside it if the result has it; and its number of views."""
    summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
    pv._DisableFirstRenderCameraReset()
    reader = pv.XMLPartitionedImageDataReader(FileName=[str(folder / summary["vtk"])], registrationName=folder.name)
    reader.UpdatePipeline()
    bounds, flat = reader.GetDataInformation().GetBounds(), len(summary["grid"]["cells"]) == 2
    names = [name for name in TITLES if name in summary["fields"]] or summary["fields"][:1]
    ranges = {name: reader.CellData[name].GetRange() for name in names}
    limits = min(low for low, _ in ranges.values()), max(high for _, high in ranges.values())
    centre = strongest(reader) if "mu_a" in names else np.reshape(bounds, (3, 2)).mean(axis=1).tolist()
    nodal = pv.CellDatatoPointData(Input=reader, registrationName="on nodes")
    sources = [reader] if flat else wall_slices(reader, centre, bounds)
    note = "" if flat else "\non the walls: slices through ({:.3g}, {:.3g}, {:.3g})".format(*centre)
    layout, views = pv.CreateLayout(folder.name), []
    materials = summary["shapes"]["materials"] if "surfaces.vtu" in summary.get("exports", ()) else []
    shaped = any(each["bodies"] for each in materials)
    places = [layout.SplitHorizontal(0, 0.5), 2] if len(ranges) == 2 else [0]
    for place, (name, span) in zip(places, ranges.items()):  # noqa: B905
        view, level = pv.CreateView("RenderView"), (span[0] + (materials[0]["value"] if shaped else span[1])) / 2
        pv.AssignViewToLayout(view, layout, place)
        colour(sources, view, name, limits)
        if name == "mu_a" and shaped:
            surfaces(folder / "surfaces.vtu", view, len(materials))
            legend = "bodies of " + " and ".join("{value:.3g}".format(**each) for each in materials)
        else:
            levels = summary.get("isosurfaces", {}).get(name, [{"level": level, "extent": None}])
            legend = isosurfaces(nodal, view, name, levels)
        frame(view, bounds, flat, f"{TITLES.get(name, name)}, {legend}{note}")
        pv.Render(view)
        views.append(view)
    if len(views) == 2:
        pv.AddCameraLink(*views, f"{folder.name} cameras")
    return layout, len(views)


def own_folder() -> Path:
    """ParaView's window does not tell a script where it lies, but on Linux the command line does."""
    command = Path("/proc/self/cmdline")
    named = re.search(r"--script[=\0]([^\0]+)", os.fsdecode(command.read_bytes())) if command.exists() else None
    script = globals().get("__file__") or (named and named[1])
    return Path(script).resolve().parent if script else Path.cwd()


def sign(picture: Path) -> None:
    """Names rtepetsc in a PNG file's metadata, so that the picture is removed with the result that it shows."""
    content = picture.read_bytes()
    if content.startswith(b"\x89PNG"):
        text = b"tEXtSoftware\0rtepetsc"
        chunk = (len(text) - 4).to_bytes(4, "big") + text + zlib.crc32(text).to_bytes(4, "big")
        picture.write_bytes(content[:PNG_HEADER] + chunk + content[PNG_HEADER:])


def main() -> None:
    in_window = bool(pv.GetViews())  # pvbatch and pvpython start with none
    arguments = [] if in_window else sys.argv[1:]
    folder = Path(arguments[0]).resolve() if arguments else own_folder()
    if not (folder / "summary.json").exists():
        raise FileNotFoundError(f"{folder} holds no result; start ParaView in the result's folder")
    layout, views = build(folder)
    if not in_window:
        picture = arguments[1] if len(arguments) > 1 else str(folder / "paraview.png")
        layout.SetSize(800 * views, 700)
        pv.SaveScreenshot(picture, layout)
        sign(Path(picture))
        print(f"wrote {picture}")


if __name__ in ("__main__", "__vtkconsole__"):
    main()
