"""Compiled kernels are stored wherever that is possible, once, and a stored one is never stale or harmful."""

import fcntl
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

from rtepetsc.numerics.cholesky import _gather
from rtepetsc.numerics.compiled import compiled
from rtepetsc.runtime import kernel_cache, scratch

HELPER = "from numba import njit\nSHIFT = {shift}\n@njit(inline='always')\ndef scaled(x):\n    return {factor} * x\n"
KERNEL = """
import numpy as np
from .helper import SHIFT, scaled
from .numerics.compiled import compiled
@compiled()
def kernel(x):
    return scaled(np.full(1, x)[0]) + SHIFT
"""
CALL = "from rtepetsc.kernel import kernel; print(kernel(10), len(kernel.stats.cache_misses))"


class Install:
    """A copy of the package with a kernel of its own. A file in a folder's place blocks even root from writing."""

    def __init__(self, root):
        self.root, self.package = root, root / "rtepetsc"
        source, skipped = Path(kernel_cache.__file__).parents[1], shutil.ignore_patterns("__pycache__")
        shutil.copytree(source, self.package, ignore=skipped)
        (self.package / "kernel.py").write_text(KERNEL)
        self.edit(factor=2, shift=1)
        (root / "tmp").mkdir()
        (root / "home").touch()

    def edit(self, **values):
        (self.package / "helper.py").write_text(HELPER.format(**values))

    def start(self, first=""):
        env = os.environ | {"HOME": str(self.root / "home"), "TMPDIR": str(self.root / "tmp")}
        env |= {"NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": ""}
        return subprocess.Popen(
            [sys.executable, "-B", "-c", first + CALL], cwd=self.root, env=env, stdout=subprocess.PIPE
        )

    def call(self, process=None):
        """The kernel's value, and whether it had to be compiled."""
        return tuple(map(int, (process or self.start()).communicate(timeout=120)[0].split()))


@pytest.fixture
def install(tmp_path):
    return Install(tmp_path)


def test_one_process_compiles_for_all_in_a_private_folder_and_again_after_damage(install):
    (install.package / "__pycache__").touch()
    processes = [install.start() for _ in range(2)]
    assert sorted(map(install.call, processes)) == [(21, 0), (21, 1)]
    (folder,) = (install.root / "tmp").iterdir()
    (stored,) = (file for file in folder.iterdir() if file.suffix != ".lock")
    assert folder.stat().st_mode & 0o777 == 0o700
    contents = stored.read_bytes()
    stored.write_bytes(contents[:1000] + bytes(100) + contents[1100:])
    assert install.call() == (21, 1)


def test_a_change_in_another_file_is_noticed_only_if_the_kernel_uses_it(install):
    assert install.call() == (21, 1)
    (install.package / "errors.py").write_text((install.package / "errors.py").read_text() + "\n")
    assert install.call() == (21, 0)
    install.edit(factor=3, shift=1)
    assert install.call() == (31, 1)


@pytest.mark.parametrize("trap", ["open to others", "a link"])
def test_a_folder_that_is_not_private_is_left_alone(tmp_path, monkeypatch, trap):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    private = tmp_path / f"rtepetsc-{os.getuid()}"
    assert private in kernel_cache._candidates()
    if trap == "a link":
        private.symlink_to(private.rename(tmp_path / "elsewhere"))
    else:
        private.chmod(0o777)
    assert private not in kernel_cache._candidates()


def test_matplotlib_gets_the_private_folder_only_without_a_home(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    for home, folder in (tmp_path, None), (tmp_path / "absent", f"{tmp_path}/rtepetsc-{os.getuid()}/matplotlib"):
        monkeypatch.setattr(os, "environ", {"HOME": str(home)})
        scratch.house_matplotlib()
        assert os.environ.get("MPLCONFIGDIR") == folder


def test_a_kernel_runs_with_nowhere_to_store_it(tmp_path, monkeypatch):
    monkeypatch.setattr(kernel_cache, "folders", lambda: [tmp_path / "absent"])
    monkeypatch.setattr(kernel_cache, "store", lambda: None)
    kernel, work = compiled()(_gather.py_func), np.zeros(2)
    kernel(np.arange(5.0), np.array([4, 1]), 1, work)
    assert list(work) == [4, 1] and kernel.stats.cache_misses


def test_a_numba_without_the_private_parts_keeps_kernels_in_its_own_cache(install):
    other = "import numba, sys; del numba.core.cpu.CPUTargetOptions; "
    other += "from rtepetsc.runtime import kernel_cache; assert not kernel_cache.SUPPORTED; "
    other += "from numba.core.registry import cpu_target; numba.core.cpu.CPUTargetOptions = cpu_target.options; "
    assert [install.call(install.start(other)) for _ in range(2)] == [(21, 1), (21, 0)]
    assert list(install.package.glob("__pycache__/kernel.*.nbi"))


def test_a_process_that_finds_a_kernel_stored_does_not_wait_for_the_lock(install):
    assert install.call() == (21, 1)
    (lock,) = install.package.glob("__pycache__/kernels/*.lock")
    stored = lock.with_suffix("")
    contents = stored.read_bytes()
    stored.unlink()
    with lock.open("ab") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        waiting = install.start()
        while waiting.poll() is None and str(lock) not in [
            file.path for file in psutil.Process(waiting.pid).open_files()
        ]:
            time.sleep(0.05)
        stored.write_bytes(contents)
        assert install.call(waiting) == (21, 0)
