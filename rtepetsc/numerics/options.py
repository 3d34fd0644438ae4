"""PETSc options that have no setter, and names that differ between releases."""

from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

TAO_REASONS = getattr(PETSc.TAO, "ConvergedReason", None) or PETSc.TAO.Reason


@contextmanager
def defaults(prefix: str = "", **values: object) -> Iterator[None]:
    """Within the block, the options database holds these values wherever the user gave none. None stays behind."""
    options = PETSc.Options(prefix or None)
    added = [name for name in values if not options.hasName(name)]
    for name in added:
        options[name] = values[name]
    try:
        yield
    finally:
        for name in added:
            del options[name]
