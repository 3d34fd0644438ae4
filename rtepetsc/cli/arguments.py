"""The commands and their flags."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path

from .. import __version__
from ..io.results import EXPORTS, SERIES

_EPILOG = """Words with one dash, such as -snes_monitor, -ksp_type cg or -log_view, go to PETSc.
Exit status: 0 done, 1 not converged, 2 bad input, 3 interrupted with a checkpoint, 4 any other failure."""


def split_petsc_options(argv: Sequence[str]) -> tuple[list[str], list[str]]:
    """Our words, and PETSc's: each -name with its value, if the next word is neither a flag nor a case file."""
    ours: list[str] = []
    theirs: list[str] = []
    after_name = False
    for word in argv:
        is_name = bool(re.fullmatch(r"-[A-Za-z]\w+", word))
        is_value = after_name and not re.match(r"-[-A-Za-z]", word) and not word.lower().endswith(".toml")
        (theirs if is_name or is_value else ours).append(word)
        after_name = is_name
    return ours, theirs


def duration(text: str) -> float:
    """Seconds, from 90, 90s, 15m, 1.5h or [D-]H:MM:SS."""
    seconds = 0.0
    if plain := re.fullmatch(r"(\d+\.?\d*|\.\d+)([smh]?)", text):
        seconds = float(plain[1]) * {"m": 60, "h": 3600}.get(plain[2], 1)
    elif clock := re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", text):
        seconds = sum(int(part or 0) * unit for part, unit in zip(clock.groups(), (86400, 3600, 60, 1), strict=True))
    if seconds <= 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive time such as 90, 15m, 1.5h or 1:30:00")
    return seconds


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="rtepetsc", description="Transport tomography by convexification, on PETSc.", epilog=_EPILOG
    )
    top.add_argument("--version", action="version", version=f"rtepetsc {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, writes: bool = True) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        if writes:
            sub.add_argument("--overwrite", action="store_true", help="replace earlier output")
            sub.add_argument("--quiet", action="store_true", help="print only warnings and errors")
        return sub

    _solve_flags(command("run", "simulate data, reconstruct from them, and compare with the truth"))
    sub = command("reconstruct", "reconstruct the absorption from boundary tables or scans")
    _data_flags(sub)
    _solve_flags(sub)
    sub = command("diagnose", "check a saved result against its data, and name the likely cause of a misfit")
    sub.add_argument("case", type=Path, help="the case file")
    sub.add_argument("result", type=Path, help="the folder of a result")
    _data_flags(sub)
    sub.add_argument("--out", type=Path, help="save the diagnosed result here; without it, nothing is written")
    sub = command("simulate", "write the boundary tables or the scan of a case")
    sub.add_argument("case", type=Path, help="the case file")
    sub.add_argument(
        "--out", type=Path, required=True, help="a .npz, .mat, .h5 or .csv file; with no suffix, a folder of TIFFs"
    )
    sub = command("plan", "map what a rig will resolve, before measuring")
    sub.add_argument("case", type=Path, help="the case file")
    sub.add_argument("--out", type=Path, help="the result's folder; default: out/NAME-plan for NAME.toml")
    sub = command("paper", "reproduce the paper's table and tests")
    sub.add_argument("--out", type=Path, help="default: out/paper or, with --test 3, out/paper-test-3")
    sub.add_argument("--test", help="run only the paper's Test 1, 2, 3, 4 or 5, or one case by name, such as a-c-5")
    sub = command("theory", "check the paper's theorems")
    sub.add_argument("--out", type=Path, default=Path("out", "theory"), help="default: out/theory")
    _view_flags(command("view", "show slices and isosurfaces of a result"))
    sub = command("sample", "interpolate a result onto the nodes of a mesh")
    sub.add_argument("result", type=Path, help="the folder of a result")
    sub.add_argument("mesh", type=Path, help="a mesh or surface: .msh, .stl, .vtu and others")
    sub.add_argument("--out", type=Path, required=True, help="a .vtu or .vtk file")
    sub = command("init", "write a commented case file to start from; with --data, one that suits them")
    sub.add_argument("case", type=Path, nargs="?", default=Path("case.toml"), help="default: case.toml")
    sub.add_argument("--dim", type=int, choices=(2, 3), help="default: what suits the data, or else 2")
    sub.add_argument("--scan", action="store_true", help="without --data: for a line of sources and a flat panel")
    _data_flags(sub, views=False)
    command("doctor", "report the PETSc, MPI and BLAS in use, and whether they fit together", writes=False)
    return top


def _data_flags(sub: argparse.ArgumentParser, views: bool = True) -> None:
    purposes = {
        "--data": "a .npz, .mat, .h5, .nx, .csv or .tif file, a folder of TIFFs, or a pattern in quotes"
        + "; once for each view" * views,
        "--reference": "the same measurement of the medium without absorber" + "; once, or once for each view" * views,
        "--flat": "a scan's counts with nothing in the beam: a file, a folder of TIFFs, a pattern in quotes, "
        "a number, or the word edges for the air at each frame's edges",
        "--dark": "a scan's counts with the source off: a file, a folder of TIFFs, a pattern in quotes, or a number",
    }
    for flag, purpose in purposes.items():
        sub.add_argument(flag, type=Path, action="append", required=views and flag == "--data", help=purpose)


def _solve_flags(sub: argparse.ArgumentParser) -> None:
    sub.epilog = _EPILOG
    sub.add_argument("case", type=Path, help="the case file")
    sub.add_argument("--out", type=Path, help="the result's folder; default: out/ and the case file's name")
    sub.add_argument("--resume", action="store_true", help="go on from the folder's checkpoint, if it has one")
    sub.add_argument("--wall-time", type=duration, metavar="TIME", help="save a checkpoint and stop after this long")
    sub.add_argument("--dry-run", action="store_true", help="print the size and the estimated memory, and stop")
    sub.add_argument("--ranks", type=int, metavar="N", help="with --dry-run: estimate for N ranks, not for this job's")
    formats = [kind for kind in EXPORTS if kind != "surfaces"]
    purpose = "also write mu_a like this; stl: the surfaces of shapes"
    sub.add_argument("--export", choices=formats, action="append", default=[], help=purpose)
    sub.add_argument(
        "--series", choices=SERIES, action="append", default=[], help="also write this for ParaView to play"
    )


def _view_flags(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("result", type=Path, help="the folder of a result")
    sub.add_argument("--out", type=Path, help="write this .png and open no window; with no display: RESULT/view.png")
    sub.add_argument("--field", help="default: mu_a or, for a plan, resolution")
    sub.add_argument(
        "--level", type=float, help="draw one isosurface, at this value; default: half of each body's peak"
    )
