"""Ending all ranks with one message, when one of them, some or all have failed.

The ranks that have not failed cannot be asked, since they may be computing or waiting in a collective. So those that
have failed choose a speaker among themselves, by messages that need no answer. The speaker prints, and aborts the job
unless all ranks have failed alike and can leave together.
"""

import sys
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from types import TracebackType
from typing import TYPE_CHECKING, Any

from ..errors import InputError

if TYPE_CHECKING:
    from mpi4py import MPI

BAD_INPUT, FAILED, CTRL_C = 2, 4, 130
GRACE = 5.0
"""Seconds for the other ranks to meet the same failure. Ranks that share a core may be that far apart."""
_TRANSIT = 0.5
"""Seconds that are ample for a short message to arrive."""
_REPORT, _CLAIM = 32766, 32767  # the highest tags that every MPI allows, to keep clear of a caller's own
_OPTION_ERRORS = (56, 62, 63, 65, 83, 86, 92)  # PETSc's: unsupported, wrong, out of range, unknown file, type or solver
_OUT_OF_MEMORY = 55


def explain(error: BaseException) -> tuple[str, int]:
    """What to tell the user, and the exit status. Only a fault of the program gets a traceback."""
    while getattr(error, "ierr", None) and (inner := error.__cause__ or error.__context__):
        error = inner  # what a callback raised
    code = getattr(error, "ierr", None)
    if isinstance(error, KeyboardInterrupt):
        return "stopped by Ctrl-C", CTRL_C
    if isinstance(error, InputError):
        return str(error), BAD_INPUT
    if isinstance(error, MemoryError) or code == _OUT_OF_MEMORY:
        return "out of memory; --dry-run estimates how much a case needs", FAILED
    if isinstance(error, OSError):
        return str(error), FAILED
    if code in _OPTION_ERRORS:
        from .startup import given_options

        if options := given_options():
            cause = str(error).strip().splitlines()[-1].partition("] ")[2] or str(error)
            return f"PETSc cannot work with the options {' '.join(options)}: {cause}", BAD_INPUT
    return "an unexpected failure\n" + "".join(traceback.format_exception(error)).rstrip(), FAILED


def complain(message: object) -> None:
    with suppress(OSError):
        print(f"rtepetsc: error: {message}", file=sys.stderr, flush=True)


def fail(world: "MPI.Comm", message: str, status: int, alone: bool = False) -> int:
    """Returns the status if all ranks come here with this message, and otherwise ends the job with it.

    With `alone`, the others are known not to be coming.
    """
    where = f"on rank {world.rank}: "
    end_all(world, status, None if alone else message, lambda all_: complain(message if all_ else where + message))
    return status


def end_all(world: "MPI.Comm", status: int, cause: str | None, speak: Callable[[bool], object]) -> None:
    """Has one of the ranks that come here call `speak`, with whether all have come for the same cause.

    It returns only if they have. Otherwise the job is aborted with the speaker's status.
    """
    if world.size == 1:
        speak(True)
        return
    claims: dict[int, bool] = {}
    sent, alike = [], False

    def claimed() -> bool:
        return bool(_collect(world, _CLAIM, claims))

    if cause is not None and world.rank:
        sent.append(world.isend(cause, 0, _REPORT))
        within(GRACE, claimed)
    elif cause is not None:
        causes = {0: cause}
        within(GRACE, lambda: len(_collect(world, _REPORT, causes)) == world.size or claimed())
        alike = list(causes.values()) == [cause] * world.size
    if not within(0.02, claimed):
        sent += [world.isend(alike, rank, _CLAIM) for rank in range(world.size) if rank != world.rank]
        claims[world.rank] = alike
    together = within(_TRANSIT, lambda: claimed() and any(claims.values()))
    if min(claims) == world.rank:
        with suppress(Exception):
            speak(together)
            sys.stderr.flush()
            sys.stdout.flush()
    elif not together:
        time.sleep(GRACE)  # the speaker is about to end this rank
    if not together:
        world.Abort(status)
    within(GRACE, lambda: all(request.Test() for request in sent))


def within(seconds: float, happened: Callable[[], bool]) -> bool:
    """Waits at most so long for something, and says whether it happened."""
    deadline = time.monotonic() + seconds
    while not (found := happened()) and time.monotonic() < deadline:
        time.sleep(0.001)
    return found


def _collect(world: "MPI.Comm", tag: int, found: dict[int, Any]) -> dict[int, Any]:
    """Adds the messages that have come with this tag, by sender."""
    from mpi4py import MPI

    status = MPI.Status()
    while world.iprobe(tag=tag, status=status):
        found[status.source] = world.recv(source=status.source, tag=tag)
    return found


def end_ranks_together() -> None:
    """Has an uncaught exception end all ranks of a script, since the others would wait for this one for ever."""
    usual = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        mpi, interactive = sys.modules.get("mpi4py.MPI"), sys.flags.inspect or hasattr(sys, "ps1")
        if mpi is None or interactive or not mpi.Is_initialized() or mpi.Is_finalized():
            usual(kind, error, trace)
        else:
            end_all(mpi.COMM_WORLD, 1, f"{kind.__name__}: {error}", lambda _: usual(kind, error, trace))

    sys.excepthook = hook
