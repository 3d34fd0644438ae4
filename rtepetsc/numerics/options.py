"""PETSc options that have no setter, and names that differ between releases."""

from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

TAO_REASONS = getattr(PETSc.TAO, "ConvergedReason", None) or PETSc.TAO.Reason


def given(*starts: str) -> set[str]:
    """The names of the options that start so. Unlike PETSc's own queries, it does not count them as used."""
    return {name.lower() for name in PETSc.Options().getAll() if name.lower().startswith(starts)}


@contextmanager
def defaults(prefix: str = "", **values: object) -> Iterator[None]:
    """Within the block, the options database holds these values wherever the user gave none. None stays behind."""
    options, present = PETSc.Options(prefix or None), given(prefix)
    added = [name for name in values if (prefix + name).lower() not in present]
    for name in added:
        options[name] = values[name]
    try:
        yield
    finally:
        for name in added:
            del options[name]


@contextmanager
def withheld(names: set[str]) -> Iterator[None]:
    """Within the block nothing can read these options, so that they are then reported as unused."""
    options = PETSc.Options()
    values = {name: value for name, value in options.getAll().items() if name.lower() in names}
    for name in values:
        del options[name]
    try:
        yield
    finally:
        for name, value in values.items():
            options[name] = value


def reason_name(reasons: type, code: int) -> str:
    """PETSc's name for why a solver stopped, such as DIVERGED_MAX_IT."""
    return max((name for name, value in vars(reasons).items() if value == code), key=len, default=f"reason {code}")
