"""Fixtures for tests that start other processes."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from rtepetsc.runtime import launcher, startup

ROOT = Path(__file__).resolve().parents[1]

startup.limit_threads()

# Each worker of xdist keeps to cores of its own. Ranks that wait would otherwise yield to another worker's long solve.
if (worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
    cores, workers = sorted(os.sched_getaffinity(0)), int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
    os.sched_setaffinity(0, cores[int(worker.removeprefix("gw")) :: workers] or cores)
    os.environ.setdefault("OMPI_MCA_hwloc_base_binding_policy", "none")


@pytest.fixture(scope="session")
def mpirun():
    """mpirun(ranks, *python_args, timeout=120, cwd=None, env=None) runs Python and returns the CompletedProcess.

    One rank runs without a launcher. Output is captured as text, and a time-out fails the test.
    """

    def run(ranks, *python_args, timeout=120, cwd=None, env=None):
        prefix = [*launcher.chosen(), "-n", str(ranks)] if ranks > 1 else []
        assert prefix[:1] != ["-n"], "no launcher matches mpi4py's MPI; name one in RTEPETSC_MPIEXEC"
        command = [*prefix, sys.executable, *map(str, python_args)]
        path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
        variables = launcher.environment(ranks) | {"PYTHONPATH": path} | (env or {})
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        with subprocess.Popen(command, cwd=cwd, env=variables, text=True, **pipes) as process:
            try:
                out, err = process.communicate(timeout=3 * timeout)  # other tests share the cores
            except subprocess.TimeoutExpired:
                process.terminate()  # a launcher ends its ranks on SIGTERM, and leaves them running on SIGKILL
                try:
                    out, err = process.communicate(timeout=10)
                finally:
                    process.kill()
                pytest.fail(f"no end after {3 * timeout} s: {command}\n{out}\n{err}")
        return subprocess.CompletedProcess(command, process.returncode, out, err)

    return run
