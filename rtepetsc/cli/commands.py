"""One function a command. Each is collective and returns the exit status."""

import logging
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from mpi4py import MPI

import rtepetsc as api

from ..errors import require
from ..io.results import folders
from ..runtime.parallel import agreed, on_root, say

DONE, NOT_CONVERGED, INTERRUPTED, UNFIT = 0, 1, 3, 4


class WriteError(Exception):
    """Output could not be written. Raised on every rank."""


def run(args: Namespace, comm: MPI.Comm) -> int:
    with agreed(comm):
        case = api.load_case(args.case)
    return _solve(args, comm, case, lambda **options: api.run(case, **options))


def reconstruct(args: Namespace, comm: MPI.Comm) -> int:
    with agreed(comm):
        case = api.load_case(args.case, absorption=False)
        data = api.load_data(args.data, reference=args.reference)
    return _solve(args, comm, case, lambda **options: api.reconstruct(case, data, **options))


def simulate(args: Namespace, comm: MPI.Comm) -> int:
    from ..io.data.data_file import check_target

    with agreed(comm):
        case = api.load_case(args.case)
        check_target(args.out, scan=case.instrument.panel is not None)
    on_root(comm, partial(folders.claim_file, args.out, args.overwrite))
    data = api.simulate(case, comm=comm)
    on_root(comm, partial(api.save_data, data, args.out))
    say(comm, f"wrote {args.out}: {len(data.points)} detectors, {len(data.sources)} sources")
    return DONE


def paper(args: Namespace, comm: MPI.Comm) -> int:
    from ..studies.paper import reproduce

    return _study(args, comm, reproduce)


def theory(args: Namespace, comm: MPI.Comm) -> int:
    from ..studies.theory import check

    return _study(args, comm, check)


def view(args: Namespace, comm: MPI.Comm) -> int:
    from ..io.results import scene

    def show() -> Path | None:
        out = args.out or (None if scene.has_display() else args.result / "view.png")
        result = api.load_result(args.result, comm=MPI.COMM_SELF)
        result.view(out, field=args.field, level=args.level, overwrite=args.overwrite or not args.out)
        return out

    if picture := on_root(comm, show):
        say(comm, f"wrote {picture}")
    return DONE


def sample(args: Namespace, comm: MPI.Comm) -> int:
    result = api.load_result(args.result, comm=comm)
    with _writing(args.out):
        result.sample_mesh(args.mesh, args.out, overwrite=args.overwrite)
    say(comm, f"wrote {args.out}")
    return DONE


def init(args: Namespace, comm: MPI.Comm) -> int:
    from ..io.cases.starter import starter_case

    on_root(comm, partial(folders.claim_file, args.case, args.overwrite))
    with _writing(args.case):
        on_root(comm, partial(folders.write_text, args.case, starter_case(args.dim)))
    say(comm, f"wrote {args.case}; try: rtepetsc run {args.case}")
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


def _solve(args: Namespace, comm: MPI.Comm, case: "api.Case", solver: Callable[..., "api.Result"]) -> int:
    if args.dry_run:
        from ..io.results.saving import json_text

        figures = api.estimate(case, comm.size)
        if comm.rank == 0:
            print(json_text(figures), end="")
        return DONE
    out = args.out or Path("out", args.case.stem)
    on_root(comm, partial(folders.claim_for_solve, out, args.overwrite, args.resume))
    series = {name: api.Series(out / folders.UNFINISHED_SERIES, name, comm=comm) for name in args.series}
    result = solver(comm=comm, checkpoint=out / folders.CHECKPOINT, wall_time=args.wall_time, series=series or None)
    if result.summary.get("interrupted"):
        advice = f"The checkpoint is in {out / folders.CHECKPOINT}; to go on, repeat the command with --resume"
        say(comm, f"interrupted: {result.summary['reason']}. {advice}", logging.WARNING)
        return INTERRUPTED
    with _writing(out):
        result.save(out, overwrite=True)
        on_root(comm, partial(folders.finish_solve, out))
    return _report(result, out)


def _report(result: "api.Result", out: Path) -> int:
    summary, comm = result.summary, result.comm
    if (error := summary.get("errors", {}).get("relative_l2")) is not None:
        say(comm, f"relative L2 error of mu_a: {error:.3f}")
    say(comm, f"wrote {out}: look at image.png, or open {folders.VTK} in ParaView")
    if summary["converged"]:
        return DONE
    say(comm, f"rtepetsc: the solve did not converge ({summary['reason']}); its last iterate is saved", logging.ERROR)
    return NOT_CONVERGED


def _study(args: Namespace, comm: MPI.Comm, study: Callable[[Path, MPI.Comm], None]) -> int:
    def claim() -> None:
        folders.check_writable(args.out)
        require(args.overwrite or not any(args.out.iterdir()), f"{args.out} is not empty; {folders.ADVICE}")

    on_root(comm, claim)
    study(args.out, comm)
    say(comm, f"wrote {args.out}")
    return DONE


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    """For a block whose OSError reaches every rank."""
    try:
        yield
    except OSError as error:
        raise WriteError(f"{path} cannot be written ({error.strerror or error}); earlier output is kept") from error
