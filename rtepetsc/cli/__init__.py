"""The command line: a thin shell over the public API.

Exit status: 0 done, 1 not converged, 2 bad input, 3 interrupted with a checkpoint, 4 any other failure.
"""

import io
import logging
import os
import sys
from collections.abc import Sequence
from contextlib import ExitStack, redirect_stderr, redirect_stdout, suppress
from typing import TYPE_CHECKING, TextIO

from ..errors import InputError
from ..runtime import failure, startup
from .arguments import parser, split_petsc_options

if TYPE_CHECKING:
    from mpi4py import MPI

_WITHOUT_PETSC = ("init", "view", "sample")
_logger = logging.getLogger("rtepetsc")


def main(argv: Sequence[str] | None = None) -> int:
    """Runs one command on every rank, and returns the exit status."""
    words, options = split_petsc_options(sys.argv[1:] if argv is None else argv)
    try:
        comm = startup.start_program()
    except InputError as error:
        failure.complain(error)
        return failure.BAD_INPUT
    try:
        return _dispatch(words, options, comm)
    except (Exception, KeyboardInterrupt) as error:
        return failure.fail(comm, *failure.explain(error))


def _dispatch(words: list[str], options: list[str], comm: "MPI.Comm") -> int:
    with ExitStack() as quiet:
        if comm.rank:
            quiet.enter_context(redirect_stdout(io.StringIO()))
            quiet.enter_context(redirect_stderr(io.StringIO()))
        args = parser().parse_args(words)
    _show_progress(getattr(args, "quiet", False))
    if with_petsc := args.command not in _WITHOUT_PETSC:
        startup.start_petsc(options)
    elif options:
        raise InputError(f"{args.command} takes no PETSc options, such as {options[0]}")
    from ..runtime.parallel import say
    from . import commands

    try:
        status: int = getattr(commands, args.command)(args, comm)
    except commands.WriteError as error:
        return failure.fail(comm, str(error), failure.FAILED)
    if with_petsc and not getattr(args, "dry_run", False) and (unused := startup.unused_options(comm)):
        say(comm, f"warning: these PETSc options were not used: {' '.join(unused)}", logging.WARNING)
    return status


class _Lines(logging.StreamHandler[TextIO]):
    """Gives up a stream that cannot be written, as on a full disk or a closed pipe. The job goes on."""

    def handleError(self, record: logging.LogRecord) -> None:
        if not isinstance(error := sys.exception(), OSError):
            return super().handleError(record)
        with suppress(OSError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), self.stream.fileno())
        if record.levelno < logging.WARNING:
            _logger.warning(f"warning: progress cannot be shown ({error.strerror or error})")


def _show_progress(quiet: bool) -> None:
    """Progress goes to standard output, and warnings to standard error."""
    progress, warnings = _Lines(sys.stdout), _Lines(sys.stderr)
    progress.addFilter(lambda record: record.levelno < logging.WARNING)
    warnings.setLevel(logging.WARNING)
    _logger.handlers = [progress, warnings]
    _logger.setLevel(logging.WARNING if quiet else logging.INFO)
