"""How this package's kernels are compiled."""

from collections.abc import Callable
from typing import Any

from numba import njit

from ..runtime import kernel_cache


def compiled(**options: Any) -> Callable[[Any], Any]:
    """numba's `njit`, with our cache or, if this numba lacks the parts that that needs, with its own."""

    def decorate(function: Any) -> Any:
        if not kernel_cache.SUPPORTED:
            public = {name: value for name, value in options.items() if not name.startswith("_")}
            return njit(cache=True, error_model="numpy", **public)(function)
        return kernel_cache.attached(njit(error_model="numpy", **options)(function))

    return decorate


kernel = compiled(fastmath=True)
bare = compiled(fastmath=True, _nrt=False)
"""For kernels that allocate nothing. Counting references to their arrays would slow them by a quarter."""
inline: Any = njit(inline="always")


@inline
def flushed(value: float) -> float:
    """Values that decay towards zero would become subnormal, and those are slow."""
    return value if abs(value) > 1e-18 else value - value
