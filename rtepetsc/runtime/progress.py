"""What happens between the iterations of a solve: checkpoints, frames, and stopping on a signal or at a time."""

import logging
import signal
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Protocol

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..errors import require
from .parallel import say
from .timing import Clock

Array = NDArray[Any]
Layers = dict[int, Array]
"""This rank's part of an array, by the index along the axis that is cut."""
QUIET = 10.0
"""The seconds that a long stage works between two lines of progress."""


class Interrupted(Exception):
    """The solve was asked to stop, and its state is saved. Raised on every rank."""


class Store(Protocol):
    """Where checkpoints go. `state` is what was last saved, or None."""

    state: dict[str, Any] | None

    def save(self, state: dict[str, Any], arrays: dict[str, Array]) -> None: ...

    def amend(self, state: dict[str, Any]) -> None: ...

    def load(self, names: Iterable[str]) -> dict[str, Array]: ...


class Progress:
    """`record` is the part of the summary that the stages build up, and it goes into each checkpoint.

    `show`, if set, is given a frame's number, an image and its grid.
    """

    def __init__(self, comm: MPI.Comm, wall_time: float | None = None) -> None:
        self.comm, self.wall_time, self.clock = comm, wall_time, Clock()
        self.checkpoint: Store | None = None
        self.show: Callable[[int, Array, Any], None] | None = None
        self.record: dict[str, Any] = {"stage": "start", "history": {}, "warnings": [], "frames": 0}
        self._signalled = self._advanced = self._unsaved = False
        self._spoke = 0.0
        self._carried: dict[str, Layers] = {}

    @contextmanager
    def watching(self, saving: bool) -> Iterator[None]:
        """If there will be checkpoints to go on from, catches SIGTERM within the block."""
        require(saving or self.wall_time is None, "wall_time needs a checkpoint folder")
        if not saving or threading.current_thread() is not threading.main_thread():
            yield
            return
        previous = signal.signal(signal.SIGTERM, lambda *_: setattr(self, "_signalled", True))
        try:
            yield
        finally:
            signal.signal(signal.SIGTERM, signal.SIG_DFL if previous is None else previous)

    def resume_from(self, checkpoint: Store) -> None:
        self.checkpoint = checkpoint
        if checkpoint.state:
            self.record = checkpoint.state
            self.say(f"resuming from the checkpoint ({self.record['stage']})")

    def load(self, name: str, keys: range) -> Layers:
        """The arrays that `save` stored under this name."""
        assert self.checkpoint
        if name in self._carried:
            return self._carried[name]
        arrays = self.checkpoint.load(f"{name}{key}" for key in keys)
        return {key: arrays[f"{name}{key}"] for key in keys}

    def restore(self, name: str, array: Array, first: int) -> Array:
        """Fills this rank's slab of an array, which starts at the index `first`, from the checkpoint."""
        for key, layer in self.load(name, range(first, first + len(array))).items():
            array[key - first] = layer
        return array

    def save(self, stage: str, arrays: Mapping[str, Layers]) -> None:
        self.record["stage"] = stage
        named = {f"{name}{key}": part for name, parts in arrays.items() for key, part in parts.items()}
        self._write(lambda checkpoint: checkpoint.save(self.record, named))

    def save_record(self) -> None:
        """Saves the record alone, beside the arrays that were saved last."""
        self._write(lambda checkpoint: checkpoint.amend(self.record))

    def _write(self, write: Callable[[Store], None]) -> None:
        """A checkpoint that cannot be written is no reason to lose the solve, so it is only a warning."""
        self._advanced = True
        if self.checkpoint:
            try:
                with self.clock("checkpoints"):
                    write(self.checkpoint)
                self._unsaved = False
            except OSError as error:
                self._unsaved = True
                self.warn(f"a checkpoint could not be written: {error.strerror or error}")

    def carry(self, stage: str, arrays: dict[str, Layers]) -> None:
        """Goes on as if the checkpoint held these, whether or not it can be written."""
        self.record["stage"], self._carried = stage, arrays

    def say(self, message: str) -> None:
        self._spoke = self.clock.elapsed
        say(self.comm, message)

    def pace(self, message: str, left: float) -> None:
        """Says where a stage is and how many seconds it has left, if nothing was said for a while."""
        if self.clock.elapsed - self._spoke > QUIET:
            self.say(message + time_left(left))

    def warn(self, message: str) -> None:
        if message not in self.record["warnings"]:
            self.record["warnings"].append(message)
            say(self.comm, f"warning: {message}", logging.WARNING)

    def frame(self, image: Callable[[], Array], grid: Any) -> None:
        if self.show:
            self.show(self.record["frames"], image(), grid)
            self.record["frames"] += 1

    @property
    def due(self) -> str:
        """Why this rank wants to stop, if it does."""
        late = self.wall_time is not None and self.clock.elapsed > self.wall_time
        return "SIGTERM" if self._signalled else "the wall time is up" if late else ""

    def stop_if_due(self) -> None:
        """The wall time counts only once this run has saved something, so that every run makes progress."""
        if self.checkpoint and (reason := self.comm.allreduce(self.due * (self._advanced or self._signalled), MPI.MAX)):
            raise Interrupted(reason + ("; the last checkpoint could not be written" if self._unsaved else ""))


def time_left(seconds: float) -> str:
    """The end of a line of progress, or nothing if the stage is nearly over."""
    if not QUIET < seconds < np.inf:
        return ""
    unit, name = (3600, "h") if seconds > 7200 else (60, "min") if seconds > 120 else (1, "s")
    return f", about {seconds / unit:.0f} {name} left"
