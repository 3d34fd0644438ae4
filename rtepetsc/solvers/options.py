"""Defaults for PETSc options that have no setter. The user's options win, and nothing is left behind."""

from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc


@contextmanager
def defaults(prefix: str = "", **values: object) -> Iterator[None]:
    """Within the block, the options database holds these values wherever the user gave none."""
    options = PETSc.Options(prefix or None)
    added = [name for name in values if not options.hasName(name)]
    for name in added:
        options[name] = values[name]
    try:
        yield
    finally:
        for name in added:
            del options[name]
