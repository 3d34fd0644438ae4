"""Starting MPI and PETSc in a process, and what must be settled before they start."""

import atexit
import ctypes
import faulthandler
import gc
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING

from ..errors import InputError, require
from .scratch import house_matplotlib

if TYPE_CHECKING:
    from mpi4py import MPI

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE")
_READ_AT_EXIT = ("-options_", "-log_", "-memory_view", "-malloc_", "-objects_dump", "-citations", "-mpidump")
_arguments: list[str] = []


def launched_ranks() -> int:
    """How many processes the launcher says that it started.

    The shell of an interactive allocation is task 0 of a Slurm step, and hands the step's variables on to programs
    that run alone. So they count only in another task, or in the very process that srun started.
    """
    task = os.environ.get("SLURM_PROCID", "0") != "0" or os.environ.get("SLURM_TASK_PID") == str(os.getpid())
    names = (*_SIZE_VARIABLES, "SLURM_STEP_NUM_TASKS") if task else _SIZE_VARIABLES
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdecimal()), 1)


def limit_threads() -> None:
    """One BLAS thread a rank, unless the user has chosen a number."""
    if any(os.environ.get(name) for name in THREAD_VARIABLES):
        return
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    if "numpy" in sys.modules:
        from threadpoolctl import threadpool_limits

        threadpool_limits(1)


@contextmanager
def one_thread() -> Iterator[None]:
    """One BLAS thread inside the block or the decorated function, unless the user has chosen a number."""
    if any(os.environ.get(name) for name in THREAD_VARIABLES):
        yield
        return
    import scipy.linalg  # noqa: F401  # its BLAS would escape the limit if it were loaded inside the block
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        yield


def start_mpi() -> "MPI.Comm":
    """The world communicator. Refuses a launcher from another MPI, under which every process would be rank 0."""
    launched = launched_ranks()
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(f"mpi4py cannot load an MPI library; on Debian, install openmpi-bin ({error})") from error
    require(
        launched == 1 or MPI.COMM_WORLD.size > 1,
        f"the launcher started {launched} processes, but each is alone in its communicator, so the launcher does not "
        f"belong to mpi4py's MPI ({MPI.get_vendor()[0]}). `rtepetsc doctor`, run by itself, names one that does",
    )
    return MPI.COMM_WORLD


def start_petsc(options: Sequence[str] = ()) -> None:
    """Initialises PETSc with these options, unless it has been initialised. Signals are left to Python.

    A failure of PETSc's own, such as a missing options file, may reach rank 0 alone, so it is no InputError.
    """
    _arguments[:] = options
    try:
        import petsc4py

        petsc4py.init(["rtepetsc", "-no_signal_handler", *options])
    except (ImportError, ValueError) as error:
        advice = "Install python3-petsc4py-real on Debian, or petsc4py from conda-forge, or load your site's module"
        if "numpy" in str(error).lower():
            advice = "It may have been built against NumPy 1: try pip install 'numpy<2'"
        raise InputError(f"petsc4py cannot be imported ({error}). {advice}") from error


@cache
def start_library() -> None:
    """The start for callers of the Python API. Their threads are limited for good only when they run several ranks."""
    if launched_ranks() > 1:
        limit_threads()
    start_mpi()


def start_program() -> "MPI.Comm":
    """The start for the command line. SIGUSR1, which launchers pass on without killing, stands for SIGTERM."""
    limit_threads()
    _spare_collector()
    house_matplotlib()
    signal.signal(signal.SIGUSR1, lambda *_: signal.raise_signal(signal.SIGTERM))
    comm = start_mpi()
    faulthandler.enable(sys.__stderr__ or 2)
    return comm


@cache
def _spare_collector() -> None:
    """Python's collector would search all that the libraries load, again and again, and once more at the exit."""
    gc.set_threshold(*gc.get_threshold()[:2], 1000)
    atexit.register(gc.freeze)


def given_options() -> list[str]:
    """The user's PETSc options and their values: from the command line, PETSC_OPTIONS, files or the API."""
    petsc = sys.modules.get("petsc4py.PETSc")
    if petsc is None or not petsc.Sys.isInitialized():
        return [*os.environ.get("PETSC_OPTIONS", "").split(), *_arguments]
    options = petsc.Options().getAll()
    options.pop("no_signal_handler", None)
    return [word for name, value in options.items() for word in (f"-{name}", value) if word]


def option_used(name: str) -> bool:
    """Whether this rank has read a PETSc option. Older petsc4py does not wrap the query, so it goes to the library."""
    from petsc4py import PETSc

    flag = ctypes.c_int(0)
    ctypes.CDLL(PETSc.__file__).PetscOptionsUsed(None, name.removeprefix("-").encode(), ctypes.byref(flag))
    return bool(flag.value)


def unused_options(comm: "MPI.Comm") -> list[str]:
    """The PETSc options that no rank has read."""
    names = [word for word in given_options() if word[:1] == "-" and word[1:2].isalpha()]
    read = set().union(*comm.allgather(set(filter(option_used, names))))
    return [name for name in names if name not in read and not name.startswith(_READ_AT_EXIT)]
