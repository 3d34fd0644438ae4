"""The command line: a thin shell over the public API.

Exit status: 0 done, 1 not converged, 2 bad input, 3 interrupted with a checkpoint, 4 any other failure.
"""

import io
import logging
import sys
import traceback
from collections.abc import Sequence
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from typing import TYPE_CHECKING

from ..errors import InputError
from ..runtime import startup
from .arguments import parser, split_petsc_options

if TYPE_CHECKING:
    from mpi4py import MPI

BAD_INPUT, FAILED = 2, 4
_WITHOUT_PETSC = ("init", "view", "sample")
_PETSC_OPTION_ERRORS = (56, 62, 63, 65, 83, 86, 92)  # unsupported, wrong, out of range, unknown file, type or solver


def main(argv: Sequence[str] | None = None) -> int:
    """Runs one command on every rank, and returns the exit status."""
    words, options = split_petsc_options(sys.argv[1:] if argv is None else argv)
    try:
        comm = startup.start_program()
    except InputError as error:
        _complain(error)
        return BAD_INPUT
    try:
        return _dispatch(words, options, comm)
    except InputError as error:
        if comm.rank == 0:
            _complain(error)
        return BAD_INPUT
    except KeyboardInterrupt:
        return _abort(comm, 130)
    except Exception as error:
        return _abort(comm, _explain(error, options))


def _dispatch(words: list[str], options: list[str], comm: "MPI.Comm") -> int:
    with ExitStack() as quiet:
        if comm.rank:
            quiet.enter_context(redirect_stdout(io.StringIO()))
            quiet.enter_context(redirect_stderr(io.StringIO()))
        args = parser().parse_args(words)
    _show_progress(getattr(args, "quiet", False))
    if args.command not in _WITHOUT_PETSC:
        startup.start_petsc(options)
    elif options:
        raise InputError(f"{args.command} takes no PETSc options, such as {options[0]}")
    from ..runtime.parallel import say
    from . import commands

    try:
        status: int = getattr(commands, args.command)(args, comm)
    except commands.WriteError as error:
        say(comm, f"rtepetsc: error: {error}", logging.ERROR)
        return FAILED
    if options and not getattr(args, "dry_run", False) and (unused := startup.unused_options(options, comm)):
        say(comm, f"warning: these PETSc options were not used: {' '.join(unused)}", logging.WARNING)
    return status


def _show_progress(quiet: bool) -> None:
    """Progress goes to standard output, and warnings to standard error."""
    progress, warnings = logging.StreamHandler(sys.stdout), logging.StreamHandler(sys.stderr)
    progress.addFilter(lambda record: record.levelno < logging.WARNING)
    warnings.setLevel(logging.WARNING)
    logger = logging.getLogger("rtepetsc")
    logger.handlers = [progress, warnings]
    logger.setLevel(logging.WARNING if quiet else logging.INFO)


def _complain(message: object) -> None:
    print(f"rtepetsc: error: {message}", file=sys.stderr, flush=True)


def _explain(error: Exception, options: list[str]) -> int:
    """Reports a failure that other ranks may not share, and returns its exit status."""
    if options and getattr(error, "ierr", None) in _PETSC_OPTION_ERRORS:
        cause = str(error).strip().splitlines()[-1].partition("] ")[2] or str(error)
        _complain(f"PETSc cannot work with the options {' '.join(options)}: {cause}")
        return BAD_INPUT
    if isinstance(error, MemoryError):
        _complain("out of memory; --dry-run estimates how much a case needs")
    elif isinstance(error, OSError):
        _complain(error)
    else:
        traceback.print_exception(error)
    return FAILED


def _abort(comm: "MPI.Comm", status: int) -> int:
    """Ends all ranks, since the others would wait for this one for ever."""
    if comm.size > 1:
        sys.stdout.flush()
        sys.stderr.flush()
        comm.Abort(status)
    return status
