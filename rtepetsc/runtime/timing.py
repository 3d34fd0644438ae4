"""Wall-clock time by activity, for the summary and for PETSc's -log_view."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

from petsc4py import PETSc

# PETSc matches the ranks' stages and events by the order in which they were registered.
_STAGES = "simulation", "set-up", "convexification", "second stage", "shapes", "diagnostics"
_EVENTS = "assembly", "residuals", "factorisation", "triangular solves", "checkpoints"
_KERNELS = "predict", "linearise", "tangent", "adjoint", "metric", "metric set-up", "prior", "prior set-up"
LOGGED = {name: PETSc.Log.Stage(name) for name in _STAGES} | {
    name: PETSc.Log.Event(name) for name in _EVENTS + _KERNELS
}
"""`with LOGGED[name]` counts the block under that name."""


class Clock:
    """`with clock(name)` adds to `seconds[name]`. Time in a nested block counts for the inner name alone."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self._names = ["other"]
        self._start = self._last = perf_counter()

    def _tick(self) -> None:
        now = perf_counter()
        self.seconds[self._names[-1]] += now - self._last
        self._last = now

    @contextmanager
    def __call__(self, name: str) -> Iterator[None]:
        self._tick()
        self._names.append(name)
        try:
            with LOGGED[name]:
                yield
        finally:
            self._tick()
            self._names.pop()

    @property
    def elapsed(self) -> float:
        return perf_counter() - self._start

    def report(self) -> dict[str, float]:
        self._tick()
        return {name: round(seconds, 3) for name, seconds in {**self.seconds, "total": self.elapsed}.items()}
