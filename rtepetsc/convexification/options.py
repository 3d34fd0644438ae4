"""The first stage's PETSc options. Its objects have a prefix, and options without any prefix reach them too."""

from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

from ..numerics.options import defaults, given
from ..runtime.startup import option_used

PREFIX = "carleman_"
SOLVERS = "snes_", "tao_", "ksp_", "pc_", "mat_", "redundant_", "image_"
"""The starts of the options that can change how a step is found."""


def asked(*starts: str) -> set[str]:
    """The names, without the prefix, of the first stage's options that start so."""
    return {name.removeprefix(PREFIX) for name in given(*(PREFIX + start for start in starts))}


@contextmanager
def unprefixed_too() -> Iterator[None]:
    """Within the block each option also stands under the prefix, unless one is there already.

    If that copy is read, the option itself counts as used.
    """
    options, present = PETSc.Options(), given(PREFIX)
    copies = {
        name: value
        for name, value in options.getAll().items()
        if not name.lower().startswith((PREFIX, "fit_", "shape_")) and (PREFIX + name).lower() not in present
    }
    with defaults(PREFIX, **copies):
        try:
            yield
        finally:
            for name in copies:
                if option_used(PREFIX + name):
                    options.hasName(name)
