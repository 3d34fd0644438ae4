"""A solve's state on disk, which any number of ranks can write and any other number can read.

Each rank writes its named arrays into a new folder. Only then is checkpoint.json, which points to that folder,
replaced by a rename, so a kill or a full disk at any moment leaves the last whole state.
"""

import json
import os
import tempfile
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
from mpi4py import MPI

from ..errors import InputError, require
from ..experiment.case import Case
from ..experiment.fields import evaluate
from ..experiment.geometry import Array, Grid, lattice
from ..experiment.quadrature import trapezoid
from ..experiment.scattering import Scattering
from ..measurement.fingerprint import Fingerprint, digest
from ..runtime.parallel import agreed, on_root
from .checkpoint_files import INDEX, has_checkpoint, indexed_files, remove_states
from .ownership import MARKER, clear_folder, mark_files
from .results.folders import sync, write_text

FORMAT_VERSION = 6
"""Version 3 adds the search for shapes, 4 orbits and their calibration, 5 the prior, the response and padding,
and 6 one functional for all views, on a sequence of grids."""
_ANEW = "to start anew, remove it, or give --overwrite without --resume"


class OtherProblem(InputError):
    """A checkpoint is not that of the case and the data."""


def identity(case: Case, views: Sequence[Fingerprint]) -> dict[str, Any]:
    """All that decides the answer, by name. Limits on the iterations may change, so that a solve can be extended."""
    domain, scattering, alpha = case.domain, case.scattering, views[0].alpha
    x = lattice(Grid(domain, (31,) * domain.dim).centres).reshape(-1, domain.dim)
    named: dict[str, Any] = {
        "domain": [domain.dim, *np.ravel(domain.half_width).tolist(), *domain.y],
        "grid.cells": [int(n) for n in case.cells],
        "scattering.mu_s": digest(evaluate(scattering.mu_s, x)),
        "the scattering kernel": digest(scattering.weights(x[::97], alpha, *trapezoid(alpha))),
        "scattering.model": None if scattering.model == Scattering.model else scattering.model,
        "instrument.saturation": case.instrument.saturation,
    }
    for number, (_, digests, rounding) in enumerate(views, 1):
        for name, sums in digests.items():
            key = name if number == 1 else f"{name} of view {number}"
            named[key] = None if sums is None else sums | {"rounding": rounding}
    for name, value in case.solver.given().items():
        if name not in ("max_iterations", "diagnostics"):
            named[f"solver.{name}"] = digest(evaluate(value, x)) if callable(value) else np.array(value).tolist()
    return named


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, dict) and isinstance(other, dict):
        return one["shape"] == other["shape"] and np.allclose(
            one["sums"], other["sums"], rtol=other.get("rounding", 1e-11), atol=0
        )
    return bool(one == other)


def _begun_as(index: dict[str, Any]) -> int:
    return index.get("begun_as", index["format_version"])


def stored_version(folder: Path, comm: MPI.Comm) -> int | None:
    """That of the format in which the solve was begun, if the folder has a checkpoint that tells. Collective."""

    def read() -> int | None:
        with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
            return int(_begun_as(json.loads((folder / INDEX).read_bytes())))
        return None

    return on_root(comm, read)


class Checkpoint:
    """`state` is what was last saved, or None. `identity` names all that a solve must share to go on from it."""

    def __init__(self, folder: Path, identity: dict[str, Any], comm: MPI.Comm) -> None:
        self.folder, self.identity, self.comm = folder, json.loads(json.dumps(identity)), comm
        self._index = on_root(comm, self._read_index)
        self.state: dict[str, Any] | None = self._index and self._index["state"]
        self.version: int | None = self._index and self._index["format_version"]
        self._begun_as = _begun_as(self._index) if self._index else FORMAT_VERSION

    def _read_index(self) -> Any:
        path = self.folder / INDEX
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            if not has_checkpoint(self.folder):
                return None
            index = json.loads(path.read_bytes())
            version, saved, _ = index["format_version"], index["identity"], (index["state"], index["files"])
            newer = version > FORMAT_VERSION
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"cannot use the checkpoint {path}: {error}; {_ANEW}") from error
        require(not newer, f"the checkpoint {path} has format version {version}; this release reads {FORMAT_VERSION}")
        names = [name for name in saved | self.identity if not _same(saved.get(name), self.identity.get(name))]
        if names:
            raise OtherProblem(
                f"the checkpoint in {self.folder} is from another problem; it differs in {', '.join(names)}"
            )
        return index

    def save(self, state: dict[str, Any], arrays: dict[str, Array]) -> None:
        """Collective. Raises OSError on every rank if any cannot write."""
        name, earlier = on_root(self.comm, lambda: (self._new_state(), indexed_files(self.folder)))
        try:
            with agreed(self.comm), (self.folder / name / f"{self.comm.rank}.npz").open("wb") as file:
                np.savez(file, **arrays)  # type: ignore[arg-type, unused-ignore]
                file.flush()
                os.fsync(file.fileno())
            files = {f"{name}/{rank}.npz": keys for rank, keys in enumerate(self.comm.allgather(list(arrays)))}
            index = {"format_version": FORMAT_VERSION, "identity": self.identity, "state": state, "files": files}
            index["begun_as"] = self._begun_as
            on_root(self.comm, lambda: sync(self.folder / name))
            on_root(self.comm, lambda: write_text(self.folder / INDEX, json.dumps(index)))
            self._index = index
        finally:
            on_root(self.comm, lambda: self._remove_others(earlier))

    def amend(self, state: dict[str, Any]) -> None:
        """Replaces the state and keeps the arrays, unless there are none, or only those of format 1. Collective."""
        if self._index and self._index["format_version"] > 1:
            on_root(self.comm, lambda: write_text(self.folder / INDEX, json.dumps(self._index | {"state": state})))

    def _new_state(self) -> str:
        """Makes a folder for the ranks' files, marks them as ours before they are written, and returns its name."""
        state = Path(tempfile.mkdtemp(prefix="state-", dir=self.folder))
        try:
            mark_files(state, (f"{rank}.npz" for rank in range(self.comm.size)))
        except OSError:
            clear_folder(state, [MARKER])
            raise
        return state.name

    def _remove_others(self, earlier: list[str]) -> None:
        """Removes the `earlier` files and those of killed or failed writes, unless the index still lists them."""
        kept = [*indexed_files(self.folder), *(self._index["files"] if self._index else ())]
        remove_states(self.folder, earlier, kept)

    def load(self, names: Iterable[str]) -> dict[str, Array]:
        """Collective, though each rank asks for arrays of its own."""
        wanted = set(names)
        damaged = f"the checkpoint in {self.folder} is damaged"
        arrays: dict[str, Array] = {}
        with agreed(self.comm):
            try:
                for file, keys in self._index["files"].items():
                    if here := wanted.intersection(keys):
                        with np.load(self.folder / file, allow_pickle=False) as archive:
                            arrays |= {key: archive[key] for key in here}
            except (OSError, ValueError, KeyError, EOFError, BadZipFile) as error:
                raise InputError(f"{damaged}: {error}; {_ANEW}") from error
            require(len(arrays) == len(wanted), f"{damaged}: arrays are missing; {_ANEW}")
        return arrays
