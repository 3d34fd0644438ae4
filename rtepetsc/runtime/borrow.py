"""Makes a petsc4py that is installed elsewhere usable here. Needs only the standard library.

run_mpi.sh runs this file with the Python that has petsc4py:

    borrow.py probe        fails unless petsc4py and mpi4py work
    borrow.py link VENV    lends them to VENV, and prints the NumPy requirement that goes with them, if any

Only these packages are lent. With all system packages in view, Debian's ParaView would mix its own VTK and
matplotlib into the environment.
"""

import os
import platform
import re
import shutil
import sys
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

_LENT = ("petsc4py", "petsc", "mpi4py")


def expose_debian_petsc() -> None:
    """Debian's petsc4py is on the path only when PETSC_DIR names its folder. Adds it if there is no other."""
    if "petsc4py" in sys.modules or find_spec("petsc4py"):
        return
    binary = f"petsc4py/lib/PETSc.{sys.implementation.cache_tag}-{platform.machine()}*.so"
    found = Path("/usr/lib/petscdir").glob(f"petsc[0-9]*/*-real/lib/python3/dist-packages/{binary}")
    if newest := max(found, key=lambda path: [int(n) for n in re.findall(r"\d+", str(path))], default=None):
        sys.path.append(str(newest.parents[2]))


def mpi_library() -> Path | None:
    return loaded(r"libmpi(ch|_abi)?")


def loaded(name: str) -> Path | None:
    """The shared library of this process whose name matches the pattern, where the system tells."""
    maps = Path("/proc/self/maps")
    found = re.search(rf"/.*/{name}\.so[.\d]*$", maps.read_text() if maps.exists() else "", re.MULTILINE)
    return Path(found[0]) if found else None


def _probe() -> None:
    import_module("mpi4py").rc.initialize = False
    for name in ("ensurepip", "tomllib", "mpi4py.MPI"):
        import_module(name)
    if import_module("petsc4py.lib").ImportPETSc().ScalarType.__name__ != "float64":
        sys.exit("this PETSc does not have real double-precision scalars")
    if str(mpi_library()).startswith("/usr/lib/") and not shutil.which("mpiexec") and not shutil.which("srun"):
        sys.exit("this MPI has no launcher")


def _link(venv: Path) -> None:
    folder = venv / "borrowed"
    packages = [Path(spec.origin).parent for name in _LENT if (spec := find_spec(name)) and spec.origin]
    targets = {
        path.name: path.resolve() for each in packages for path in (each, *each.parent.glob(f"{each.name}-*-info"))
    }
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for name, target in targets.items():
        (folder / name).symlink_to(target)
    lines = [os.path.abspath(folder)]
    if "mpi4py._mpiabi" in sys.modules and (library := mpi_library()):  # a wheel that looks for MPI as it loads
        lines.append(f"import os; os.environ.setdefault('MPI4PY_LIBMPI', {str(library)!r})")
    site = venv / "lib" / f"python{sys.version_info[0]}.{sys.version_info[1]}" / "site-packages"
    (site / "borrowed.pth").write_text("\n".join(lines) + "\n")
    if import_module("numpy").__version__.startswith("1."):
        print("numpy<2")


if __name__ == "__main__":
    expose_debian_petsc()
    _probe()
    if sys.argv[1] == "link":
        _link(Path(sys.argv[2]))
