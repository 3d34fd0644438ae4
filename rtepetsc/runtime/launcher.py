"""Starts ranks through the launcher that belongs to mpi4py's MPI. run_mpi.sh ends here.

python -m rtepetsc.runtime.launcher [-n RANKS] ARGS...   runs rtepetsc ARGS...
python -m rtepetsc.runtime.launcher --which              prints the launcher
"""

import ctypes
import os
import shlex
import shutil
import signal
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

from .borrow import mpi_library
from .failure import complain

MOST_RANKS_BY_DEFAULT = 8
_PARALLEL_COMMANDS = ("run", "simulate", "reconstruct", "diagnose", "plan", "paper", "theory")
_PERMISSIONS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_orte_execute_quiet": "1",
}
_UNBOUND = {"OMPI_MCA_hwloc_base_binding_policy": "none", "PRTE_MCA_hwloc_default_binding_policy": "none"}
_ONE_MACHINE = {"OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "self,vader", "OMPI_MCA_mpi_yield_when_idle": "1"}
_SRUN = {"SLURM_OVERLAP": "1", "SLURM_WAIT": "60"}
_SCHEDULERS = ("SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID", "PE_HOSTFILE")
_COUNT_RANKS = "from mpi4py import MPI; print(f'<{MPI.COMM_WORLD.size}>')"


def environment(ranks: int, launcher: Sequence[str] | None = None) -> dict[str, str]:
    """The caller's variables, over defaults that let Open MPI run as root and with more ranks than cores.

    Open MPI pins up to two ranks to the first cores, where two jobs would collide, so those stay unbound.
    Unless a batch job or the launcher's options may bring other hosts, it need not search for network hardware,
    and a rank that waits gives way to other programs. srun may share the cores of an interactive shell, and ends
    the other ranks a minute after one has died.
    """
    words = shlex.split(os.environ.get("RTEPETSC_MPIEXEC", "")) if launcher is None else launcher
    srun = bool(words) and Path(words[0]).name == "srun"
    local = len(words) <= 1 and not srun and not any(name in os.environ for name in _SCHEDULERS)
    placing = _SRUN if srun else (_UNBOUND if ranks <= 2 else {}) | (_ONE_MACHINE if local else {})
    return _PERMISSIONS | placing | dict(os.environ)


def chosen() -> list[str]:
    """The launcher that RTEPETSC_MPIEXEC names, or else the one that `matching` finds."""
    return shlex.split(os.environ.get("RTEPETSC_MPIEXEC", "")) or matching()


@cache
def matching() -> list[str]:
    """The first launcher under which two processes share one communicator. Empty if there is none.

    srun is tried only within an allocation, since elsewhere it would queue a job.
    """
    if "mpi4py.MPI" not in sys.modules:
        import mpi4py

        mpi4py.rc.initialize = False
        from mpi4py import MPI  # noqa: F401
    library = mpi_library()
    prefixes = [*(library.parents[1:3] if library else ()), Path(sys.prefix)]
    names = [str(prefix / "bin" / "mpiexec") for prefix in prefixes]
    names += ["mpiexec", "mpirun", "mpiexec.openmpi", "mpiexec.mpich", "mpiexec.hydra"]
    candidates = [[path] for path in dict.fromkeys(filter(None, map(shutil.which, names)))]
    if "SLURM_JOB_ID" in os.environ and (srun := shutil.which("srun")):
        candidates += [[srun], [srun, "--mpi=pmix"], [srun, "--mpi=pmi2"]]
    return next(filter(works, candidates), [])


def works(launcher: list[str]) -> bool:
    """Whether two processes that it starts find each other."""
    command = [*launcher, "-n", "2", sys.executable, "-c", _COUNT_RANKS]
    try:
        env = environment(2, launcher)
        done = subprocess.run(command, env=env, stdin=subprocess.DEVNULL, capture_output=True, timeout=60)
    except (OSError, subprocess.TimeoutExpired):
        return False
    return done.stdout.count(b"<2>") == 2


def default_ranks() -> int:
    """The tasks of a Slurm job, or else the physical cores that this process may use, up to a limit."""
    import psutil

    if os.environ.get("SLURM_NTASKS", "").isdecimal():
        return int(os.environ["SLURM_NTASKS"])
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else MOST_RANKS_BY_DEFAULT
    return min(psutil.cpu_count(logical=False) or allowed, allowed, MOST_RANKS_BY_DEFAULT)


def supervise(command: list[str], env: dict[str, str]) -> int:
    """Runs a launcher and returns its exit status.

    A launcher that gets SIGTERM kills its ranks within a second or two, too soon for a checkpoint. So it runs in a
    session of its own, and SIGTERM goes to it as SIGUSR1, which it hands on, and which a rank takes for SIGTERM.
    """
    child = subprocess.Popen(command, env=env, stdin=subprocess.DEVNULL, start_new_session=True, preexec_fn=_tie)
    for number in (signal.SIGTERM, signal.SIGUSR1):
        signal.signal(number, lambda *_: child.send_signal(signal.SIGUSR1))
    signal.signal(signal.SIGINT, lambda *_: child.terminate())
    status = child.wait()
    status = status if status >= 0 else 128 - status
    if status == 128 + signal.SIGKILL:
        complain("a rank was killed, most likely for lack of memory; --dry-run estimates how much a case needs")
    return status


def _tie() -> None:
    """Has Linux end the launcher when its parent dies."""
    with suppress(AttributeError):
        set_parent_death_signal = 1
        ctypes.CDLL(None).prctl(set_parent_death_signal, int(signal.SIGTERM))


def main(args: list[str]) -> int:
    if args == ["--which"]:
        print(shlex.join(matching()))
        return 0
    if args[:1] == ["-n"]:
        if len(args) < 2 or not args[1].isdecimal() or int(args[1]) < 1:
            print("run_mpi.sh: -n needs a number of ranks, 1 or more", file=sys.stderr)
            return 2
        ranks, args = int(args[1]), args[2:]
    else:
        ranks = default_ranks() if args and args[0] in _PARALLEL_COMMANDS and chosen() else 1
    program = [sys.executable, "-P", "-m", "rtepetsc", *args]
    if ranks == 1:
        os.execve(sys.executable, program, {"OMPI_MCA_ess_singleton_isolated": "1"} | environment(1))
    if not chosen() or not shutil.which(chosen()[0]):
        print("run_mpi.sh: found no launcher for mpi4py's MPI; name it in RTEPETSC_MPIEXEC", file=sys.stderr)
        return 2
    return supervise([*chosen(), "-n", str(ranks), *program], environment(ranks, chosen()))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
