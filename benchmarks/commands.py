"""Times whole commands, for the benchmarks of speed."""

import json
import os
import shlex
import subprocess
import sys
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path
from time import perf_counter
from typing import NamedTuple

import numpy as np
import psutil
import pyvista as pv

from rtepetsc.runtime import launcher

ROOT = Path(__file__).resolve().parents[1]


class Run(NamedTuple):
    seconds: float
    gigabytes: float
    image: np.ndarray
    summary: dict


def python(*words, ranks=2, variables=None):
    """What Python prints when it is run with these words."""
    command = [*launcher.chosen(), "-n", str(ranks), sys.executable, *map(str, words)]
    return subprocess.check_output(command, env=launcher.environment(ranks) | (variables or {}), text=True)


def reconstruct(case, data, ranks=2, source=ROOT, variables=None):
    """`rtepetsc reconstruct` from a tree of sources. The memory is the sampled peak of all its processes together."""
    with tempfile.TemporaryDirectory() as out:
        files = [word for file in data for word in ("--data", file)]
        words = ["-n", ranks, "reconstruct", case, *files, "--out", out, "--quiet"]
        command = [sys.executable, "-P", "-m", "rtepetsc.runtime.launcher", *map(str, words)]
        settings = {"PYTHONPATH": str(source), "RTEPETSC_MPIEXEC": shlex.join(launcher.chosen())}
        start, peak = perf_counter(), 0
        job = subprocess.Popen(command, env=os.environ | settings | (variables or {}))
        while job.poll() is None:
            peak = max(peak, _resident(job))
            with suppress(subprocess.TimeoutExpired):
                job.wait(0.5)
        if job.returncode:
            raise subprocess.CalledProcessError(job.returncode, command)
        seconds, grid = perf_counter() - start, pv.read(Path(out, "result.pvti"))
        shape = [n - 1 for n in grid.dimensions if n > 1]
        image = np.array(grid.cell_data["mu_a"]).reshape(shape, order="F")
        return Run(seconds, peak / 1e9, image, json.loads(Path(out, "summary.json").read_text()))


@contextmanager
def released(commit):
    """A tree of that commit's sources."""
    with tempfile.TemporaryDirectory() as source:
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", commit])
        subprocess.run(["tar", "-xC", source], input=archive, check=True)
        subprocess.run([sys.executable, "-m", "compileall", "-q", Path(source, "rtepetsc")], check=True)
        yield Path(source)


def _resident(job):
    try:
        parent = psutil.Process(job.pid)
        return sum(each.memory_info().rss for each in [parent, *parent.children(recursive=True)])
    except psutil.Error:
        return 0


def distance(image, truth):
    return float(np.linalg.norm(image - truth) / np.linalg.norm(truth))
