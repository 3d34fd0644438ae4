"""The public names, and the package as a wheel outside the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import rtepetsc
from rtepetsc.runtime import kernel_cache

ROOT = Path(__file__).resolve().parents[1]


def test_importing_the_package_starts_nothing(mpirun):
    code = "import sys, rtepetsc.cli; print(*{'mpi4py', 'petsc4py', 'numpy', 'matplotlib'} & set(sys.modules))"
    assert mpirun(1, "-c", code).stdout == "\n"


@pytest.mark.parametrize("name", rtepetsc.__all__)
def test_each_public_name_is_the_class_or_function_of_that_name(name):
    assert callable(getattr(rtepetsc, name)) and getattr(rtepetsc, name).__name__ == name


def test_the_wheel_is_complete_and_runs_elsewhere(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "rtepetsc", source / "rtepetsc", ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(ROOT / "pyproject.toml", source)
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-index", "--no-deps", "--no-build-isolation"]
    subprocess.run([*pip, "--no-compile", "--target", site, source], check=True, timeout=120)
    modules = [{path.relative_to(base) for path in base.glob("rtepetsc/**/*.py")} for base in (source, site)]
    assert modules[0] == modules[1]
    env = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, [str(site), os.environ.get("PYTHONPATH")]))}
    subprocess.run([site / "bin" / "rtepetsc", "init"], cwd=tmp_path, env=env, check=True, timeout=60)
    case = tmp_path / "case.toml"
    case.write_text(case.read_text().replace("[40, 40]", "[16, 16]"))
    env["NUMBA_CACHE_DIR"] = str(tmp_path / "cache")
    (tmp_path / "cache").mkdir()
    (tmp_path / "cache/rtepetsc").symlink_to(kernel_cache.store())  # the same sources, so nothing is compiled twice
    subprocess.run(
        [sys.executable, "-m", "rtepetsc", "run", "case.toml"], cwd=tmp_path, env=env, check=True, timeout=900
    )
    assert rtepetsc.load_result(tmp_path / "out/case").summary["errors"]["relative_l2"] < 0.5
