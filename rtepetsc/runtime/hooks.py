"""What importing the package arranges for later. It imports nothing heavy itself."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType, TracebackType
from typing import Any

from .failure import end_all


def cache_kernels() -> None:
    """Takes over `cache=True` for the functions of this package: now if numba is loaded, or as soon as it is."""
    if "numba" not in sys.modules:
        sys.meta_path.insert(0, _AfterNumba())
        return
    dispatcher = import_module("numba.core.dispatcher").Dispatcher
    usual = dispatcher.enable_caching

    def enable_caching(kernel: Any) -> None:
        ours = (kernel.py_func.__module__ or "").startswith("rtepetsc.")
        (import_module(".kernel_cache", __package__).attach if ours else usual)(kernel)

    dispatcher.enable_caching = enable_caching


class _AfterNumba:
    """An import hook. numba takes a good part of a second to load, which most commands need not spend."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name != "numba" or (spec := PathFinder.find_spec(name, path)) is None:
            return None
        loader: Any = spec.loader
        load = loader.exec_module

        def load_and_install(module: ModuleType) -> None:
            load(module)
            sys.meta_path.remove(self)
            cache_kernels()

        loader.exec_module = load_and_install
        return spec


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
