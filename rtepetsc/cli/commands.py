"""One function a command. Each is collective and returns the exit status."""

import logging
import os
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import rtepetsc as api

from ..errors import require
from ..io.files import about
from ..io.results import EXPORTS, claims, folders
from ..io.results.earlier import earlier_pictures
from ..io.results.locks import locked
from ..runtime.parallel import agreed, on_root, private, say
from .shell import command_line

DONE, NOT_CONVERGED, INTERRUPTED, UNFIT = 0, 1, 3, 4
_COMPANIONS = "reference", "flat", "dark"


class WriteError(Exception):
    """Output could not be written. Raised on every rank."""


def run(args: Namespace, comm: MPI.Comm) -> int:
    with agreed(comm):
        case = api.load_case(args.case)
    return _solve(args, comm, case, lambda **options: api.run(case, **options))


def reconstruct(args: Namespace, comm: MPI.Comm) -> int:
    case, data = _case_and_data(args, comm)
    return _solve(args, comm, case, lambda **options: api.reconstruct(case, data, **options), data)


def diagnose(args: Namespace, comm: MPI.Comm) -> int:
    case, data = _case_and_data(args, comm)
    with locked(args.out, comm) if args.out else nullcontext():
        saved = api.load_result(args.result, comm=comm)
        exports = [kind for kind, name in EXPORTS.items() if name in saved.summary.get("exports", ())]
        if args.out:
            on_root(comm, partial(claims.claim_for_result, args.out, args.overwrite, exports))
        result = api.diagnose(case, data, saved)
        if not result.summary["warnings"]:
            say(comm, "the result explains the data, and there is no warning")
        if args.out:
            with _writing(args.out):
                result.save(args.out, overwrite=True, exports=exports)
            say(comm, f"wrote {_shown(args.out)}: look at {folders.FRAME}, or open {folders.VTK} in ParaView")
    return DONE


def simulate(args: Namespace, comm: MPI.Comm) -> int:
    from ..io.data import targets
    from ..simulation import simulated

    with agreed(comm):
        case = api.load_case(args.case)
        paths = targets.simulated_names(case, args.out)
    with ExitStack() as held:
        for path in paths:
            held.enter_context(locked(path, comm, folder=False))
            on_root(comm, partial(targets.claim, path, args.overwrite))
        made: Any = simulated(case, private(comm), whole=comm.rank == 0)
        for path, data in zip(paths, made if isinstance(made, list) else [made], strict=True):
            with _writing(path):
                on_root(comm, partial(targets.write, data, path))
            say(comm, f"wrote {_shown(path)}: {_size(data)}")
    return DONE


def plan(args: Namespace, comm: MPI.Comm) -> int:
    with agreed(comm):
        case = api.load_case(args.case, absorption=False)
    out = args.out or Path("out", f"{args.case.stem}-plan")
    with locked(out, comm):
        on_root(comm, partial(claims.claim_for_result, out, args.overwrite))
        result = api.plan(case, comm=comm)
        with _writing(out):
            result.save(out, overwrite=True)
    say(comm, f"wrote {_shown(out)}: look at image.png, or open {folders.VTK} in ParaView")
    return DONE


def paper(args: Namespace, comm: MPI.Comm) -> int:
    from ..studies.paper import reproduce, reproduce_selected, select_tests, short_name

    if args.test is None:
        return _study(args.out or Path("out", "paper"), args.overwrite, comm, reproduce)
    with agreed(comm):
        title, cases = select_tests(args.test)
    out = args.out or Path("out", f"paper-{short_name(title)}")
    return _study(out, args.overwrite, comm, partial(reproduce_selected, title, cases))


def theory(args: Namespace, comm: MPI.Comm) -> int:
    from ..studies.theory import check

    return _study(args.out, args.overwrite, comm, check)


def view(args: Namespace, comm: MPI.Comm) -> int:
    from ..io.results import scene

    def show() -> Path | None:
        out = args.out or (None if scene.has_display() else args.result / folders.VIEW)
        result = api.load_result(args.result, comm=MPI.COMM_SELF)
        redrawn = not args.out and folders.VIEW in earlier_pictures(args.result)
        result.view(out, field=args.field, level=args.level, overwrite=args.overwrite or redrawn)
        return out

    if picture := on_root(comm, show):
        say(comm, f"wrote {_shown(picture)}")
    return DONE


def sample(args: Namespace, comm: MPI.Comm) -> int:
    result = api.load_result(args.result, comm=comm)
    with _writing(args.out):
        result.sample_mesh(args.mesh, args.out, overwrite=args.overwrite)
    say(comm, f"wrote {_shown(args.out)}")
    return DONE


def init(args: Namespace, comm: MPI.Comm) -> int:
    from ..io.cases.starter import starter_case

    for name in _COMPANIONS:
        require(args.data or not getattr(args, name), f"--{name} goes with --data")
    require(not (args.data and args.scan), "--scan writes a case to simulate, and --data one for your data; keep one")
    require(len(args.data or ()) < 2, "init takes --data once; for several views, give the first")
    on_root(comm, partial(folders.claim_file, args.case, args.overwrite))
    if args.data:
        text, report = on_root(comm, partial(_case_for_data, args))
    else:
        text = starter_case(args.dim or 2, args.scan)
        report = [f"wrote {_shown(args.case)}; try: {command_line('run', args.case)}"]
    with _writing(args.case):
        on_root(comm, partial(folders.write_text, args.case, text))
    for line in report:
        say(comm, line)
    return DONE


def doctor(args: Namespace, comm: MPI.Comm) -> int:
    from ..runtime.doctor import examine

    facts, problems = examine(comm)
    for name, fact in facts.items():
        say(comm, f"{name:10}" + fact.replace("\n", "\n" + " " * 10))
    for problem in problems:
        say(comm, f"problem: {problem}", logging.ERROR)
    if not problems:
        say(comm, "PETSc, MPI and BLAS fit together")
    return UNFIT if problems else DONE


def _case_and_data(args: Namespace, comm: MPI.Comm) -> tuple["api.Case", Any]:
    from ..io.data.data_file import open_data, tiff_layouts

    with agreed(comm):
        case = api.load_case(args.case, absorption=False)
        files = [(path, _companions(args, view)) for view, path in enumerate(args.data)]
    views = []
    for path, companions in files:
        layouts = on_root(comm, partial(tiff_layouts, path, **companions))
        with agreed(comm):
            views.append(open_data(path, layouts, **companions))
    return case, views if len(views) > 1 else views[0]


def _case_for_data(args: Namespace) -> tuple[str, list[str]]:
    """The text of the case, and what to tell its user."""
    from ..io.cases.data_starter import case_for
    from ..io.data.data_file import open_data
    from ..io.data.published import recorded_rig

    path, companions = args.data[0], _companions(args, 0)
    for given in path, *companions.values():
        require(os.path.realpath(given) != os.path.realpath(args.case), f"{given} cannot be both the case and its data")
    data, rig = open_data(path, None, **companions), recorded_rig(path)
    flags = [word for name, other in companions.items() for word in (f"--{name}", other)]
    command = command_line("reconstruct", args.case, "--data", path, *flags)
    with about(path):
        draft = case_for(data, rig, args.dim, command)
    return draft.text, [
        f"read {_shown(path)}: {_size(data)}",
        *(f"  {_shown(note)}" for note in getattr(data, "notes", ())),
        f"wrote {_shown(args.case)}",
        *(f"  assumed {fact}" for fact in draft.assumed),
        *(f"  missing {fact}" for fact in draft.missing),
        f"{'fill in what is missing, then' if draft.missing else 'next'}: {command}",
    ]


def _companions(args: Namespace, view: int) -> dict[str, Path]:
    """A view's reference, flat and dark. Each flag serves all views, or is given once for each."""
    found, views = {}, len(args.data)
    for name in _COMPANIONS:
        if paths := getattr(args, name):
            counts = f"--{name} is given {len(paths)} times, and --data {views}"
            require(len(paths) in (1, views), f"{counts}; give it once, or once for each --data in the same order")
            found[name] = paths[view % len(paths)]
    return found


def _size(data: "api.Data | api.Scan") -> str:
    if isinstance(data, api.Data):
        return f"{len(data.points)} detectors, {len(data.sources)} sources"
    return f"{data.shape[0]} shots of {' x '.join(map(str, data.shape[:0:-1]))} pixels"


def _solve(
    args: Namespace, comm: MPI.Comm, case: "api.Case", solver: Callable[..., "api.Result"], data: Any = None
) -> int:
    from ..io.results.saving import check_meshes, json_text

    check_meshes(args.export, bool(case.materials), case.domain.dim)
    require(args.dry_run or args.ranks is None, "--ranks goes with --dry-run; start a job's ranks with -n")
    if args.dry_run:
        figures = api.estimate(case, comm.size if args.ranks is None else args.ranks, data)
        if comm.rank == 0:
            print(json_text(figures), end="")
        return DONE
    out = args.out or Path("out", args.case.stem)
    checkpoint = out / folders.CHECKPOINT
    with locked(out, comm):
        exports = args.export + ["surfaces"] * bool(case.materials)
        on_root(comm, partial(claims.claim_for_solve, out, args.overwrite, args.resume, exports, args.series))
        series = {name: api.Series(out / folders.UNFINISHED_SERIES, name, comm=comm) for name in args.series}

        def save(undiagnosed: "api.Result") -> None:
            with _writing(out):
                undiagnosed.save(out, overwrite=True, pictures=False)

        result = solver(comm=comm, checkpoint=checkpoint, wall_time=args.wall_time, series=series or None, save=save)
        if result.summary.get("interrupted"):
            advice = "The image is saved, and only its diagnosis is left. " * bool(result.fields)
            advice += f"The checkpoint is in {_shown(checkpoint)}; to go on, repeat the command with --resume"
            say(comm, f"interrupted: {result.summary['reason']}. {advice}", logging.WARNING)
            return INTERRUPTED
        exports = [kind for kind in args.export if kind != "stl" or "shapes" in result.summary]  # a fit can diverge
        with _writing(out):
            result.save(out, overwrite=True, exports=exports)
            on_root(comm, partial(claims.finish_solve, out))
    return _report(result, out)


def _report(result: "api.Result", out: Path) -> int:
    summary, comm = result.summary, result.comm
    if (error := summary.get("errors", {}).get("relative_l2")) is not None:
        say(comm, f"relative L2 error of mu_a: {error:.3f}")
    say(comm, f"wrote {_shown(out)}: look at image.png, or open {folders.VTK} in ParaView")
    if summary["converged"] and not summary.get("settled", True):
        say(comm, "the image was still changing when its last round ended; -fit_tao_max_it allows a fit more steps")
    if summary["converged"]:
        return DONE
    say(comm, f"rtepetsc: the solve did not converge ({summary['reason']}); its last iterate is saved", logging.ERROR)
    return NOT_CONVERGED


def _study(out: Path, overwrite: bool, comm: MPI.Comm, study: Callable[[Path, MPI.Comm], None]) -> int:
    def claim() -> None:
        empty = all(path.name == folders.LOCK for path in out.iterdir())
        require(overwrite or empty, f"{out} is not empty; {folders.ADVICE}")

    with locked(out, comm):
        on_root(comm, claim)
        study(out, comm)
    say(comm, f"wrote {_shown(out)}")
    return DONE


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    """For a block whose OSError reaches every rank."""
    try:
        yield
    except OSError as error:
        raise WriteError(f"{path} cannot be written ({error.strerror or error}); earlier output is kept") from error


def _shown(path: Path | str) -> str:
    """A name that any terminal can print, though its bytes be Latin-1."""
    return os.fsencode(path).decode(errors="backslashreplace")
