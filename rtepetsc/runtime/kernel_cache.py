"""The cache of compiled kernels.

numba's own fails where nothing is writable or a file is damaged, lets all ranks compile at once, and does not notice
a change in a helper from another file. Here each compiled signature is one file, which starts with a checksum of
its contents and of the sources that went into it. A file that does not match counts as absent.

numba has no public way to store a kernel elsewhere, so this uses private parts of it. Without them it is not SUPPORTED.
"""

import fcntl
import hashlib
import os
import pickle
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, cached_property
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.extending import is_jitted

from .scratch import private_folder

try:
    from numba.core import serialize, sigutils
    from numba.core.compiler import CompileResult
    from numba.core.compiler_lock import global_compiler_lock
    from numba.core.cpu import CPUTargetOptions
    from numba.core.runtime import rtsys

    SUPPORTED = all([CompileResult._rebuild, CompileResult._reduce, CPUTargetOptions._nrt, rtsys.initialize])
except (ImportError, AttributeError):
    SUPPORTED = False

_PACKAGE = __name__.partition(".")[0]
LONGEST_WAIT = 300.0
"""Seconds to wait for another process to compile a kernel. None takes so long, so that process has been suspended."""


@cache
def folders() -> list[Path]:
    """Where kernels are looked for, up to the first folder that is writable. A read-only one may hold some."""
    found = []
    for folder in _candidates():
        found.append(folder)
        if _writable(folder):
            break
    return found


@cache
def store() -> Path | None:
    """Where new kernels are kept, if anywhere."""
    return next(filter(_writable, folders()[-1:]), None)


def _candidates() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, _PACKAGE).absolute()
    yield Path(__file__).parents[1] / "__pycache__" / "kernels"
    if (home := Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))).is_absolute():
        yield home / _PACKAGE
    if private := private_folder():
        yield private


def _writable(folder: Path) -> bool:
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        return True
    return False


class KernelCache:
    """The compiled forms of one kernel. numba calls `load_overload` and `save_overload`."""

    cache_path = None

    def __init__(self, kernel: Any) -> None:
        self._kernel = kernel
        _source(kernel.py_func.__module__)  # read at import, since the file may be edited while a job runs

    @cached_property
    def _origin(self) -> bytes:
        return "\n".join(_ingredients(self._kernel, set())).encode(errors="backslashreplace")

    def _name(self, signature: Any) -> str:
        function, arguments = self._kernel.py_func, sigutils.normalize_signature(signature)[0]
        cells = [part for cell in function.__closure__ or () for part in _ingredients(cell.cell_contents, set())]
        types = [(str(each), getattr(each, "fields", None)) for each in arguments]
        processor = self._kernel.targetctx.codegen().magic_tuple()
        key = types, cells, processor, sys.version, numba.__version__, np.__version__, os.getenv("NUMBA_BOUNDSCHECK")
        return f"{function.__module__}.{function.__name__}-{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}"

    def _checksum(self, contents: bytes) -> bytes:
        return hashlib.sha256(self._origin + contents).digest()

    def _read(self, signature: Any) -> bytes | None:
        name, length = self._name(signature), hashlib.sha256().digest_size
        for folder in folders():
            with suppress(OSError):
                stored = (folder / name).read_bytes()
                if stored[:length] == self._checksum(stored[length:]):
                    return stored[length:]
        return None

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Skips loading numba's compiler, which is slow. Stored code needs only its runtime, and its seeds to hash."""
        if (contents := self._read(sig)) is None:
            return None
        rtsys.initialize(target_context)
        if b"hashsecret" in contents:
            target_context.refresh()
        return CompileResult._rebuild(target_context, *pickle.loads(contents))

    def save_overload(self, sig: Any, cres: Any) -> None:
        if (folder := store()) is None or cres.lifted or cres.library.has_dynamic_globals:
            return
        contents, file = serialize.dumps(cres._reduce()), folder / self._name(sig)
        draft = file.with_name(f"{file.name}.{os.urandom(8).hex()}")
        with suppress(OSError):
            try:
                draft.write_bytes(self._checksum(contents) + contents)
                draft.replace(file)
            finally:
                draft.unlink(missing_ok=True)

    @contextmanager
    def turn(self, signature: Any) -> Iterator[None]:
        """Lets one process compile a missing kernel. The others wait for its file, and then load it all at once."""
        deadline = time.monotonic() + LONGEST_WAIT
        with ExitStack() as stack:
            if (folder := store()) and self._read(signature) is None:
                with suppress(OSError):  # a file system without locks
                    lock = stack.enter_context((folder / f"{self._name(signature)}.lock").open("ab"))
                    while not _locked(lock.fileno()) and self._read(signature) is None and time.monotonic() < deadline:
                        time.sleep(0.05)
                if self._read(signature) is not None:
                    stack.close()
            yield


def _locked(descriptor: int) -> bool:
    with suppress(BlockingIOError):
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return True
    return False


def _ingredients(value: Any, seen: set[int]) -> Iterator[str]:
    """What numba compiles into a kernel that names this value: constants, and the sources of our functions."""
    if is_jitted(value):
        yield from _ingredients(list(value.targetoptions.items()), seen)
    value = getattr(value, "py_func", None) or getattr(value, "_defn", value)  # a kernel or an intrinsic
    if isinstance(value, np.ndarray):
        yield f"{value.dtype} {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
    elif isinstance(value, int | float | complex | str | bytes | np.generic | np.dtype | None):
        yield repr(value)
    elif isinstance(value, tuple | list | set):
        for item in sorted(value) if isinstance(value, set) else value:
            yield from _ingredients(item, seen)
    elif isinstance(value, type):
        yield f"{value.__qualname__} {_source(value.__module__)}"
    elif isinstance(value, FunctionType) and _ours(value.__module__) and id(value) not in seen:
        seen.add(id(value))
        yield f"{value.__qualname__} {value.__code__.co_firstlineno} {_source(value.__module__)}"
        names = list(_names(value.__code__))
        used = [value.__globals__[name] for name in names if name in value.__globals__]
        modules = [vars(each) for each in used if isinstance(each, ModuleType) and _ours(each.__name__)]
        used += [module[name] for module in modules for name in names if name in module]
        yield from _ingredients([used, value.__defaults__, [c.cell_contents for c in value.__closure__ or ()]], seen)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _ours(module: str | None) -> bool:
    return (module or "").partition(".")[0] == _PACKAGE


@cache
def _source(module: str) -> str:
    """A checksum of one of our modules."""
    if not _ours(module):
        return ""
    loaded: Any = sys.modules[module]
    return hashlib.sha256(loaded.__loader__.get_data(loaded.__file__)).hexdigest()


def attached(kernel: Any) -> Any:
    """The kernel, with this cache in place of numba's."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined, unused-ignore]
        return kernel
    kernel._cache, compile_or_load = KernelCache(kernel), kernel.compile

    def in_turn(signature: Any) -> Any:
        with global_compiler_lock, kernel._cache.turn(signature):
            return compile_or_load(signature)

    kernel.compile = in_turn
    return kernel
