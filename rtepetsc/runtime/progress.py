"""What happens between the iterations of a solve: checkpoints, frames, and stopping on a signal or at a time."""

import logging
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

from ..errors import require
from ..experiment.fan import Fan, Images
from ..experiment.geometry import Array, Box, Grid
from ..io.checkpoint import Checkpoint
from ..io.results import SERIES
from ..transport.exchange import slab, to_cells
from .parallel import say
from .timing import Clock

Frame = Callable[[float, Grid, Box, dict[str, Array]], None]
"""Receives (time, grid, this rank's box, its fields), on every rank."""


class Interrupted(Exception):
    """The solve was asked to stop, and its state is saved. Raised on every rank."""


class Progress:
    """`record` is the part of the summary that the stages build up, and it goes into each checkpoint."""

    def __init__(self, comm: MPI.Comm, wall_time: float | None, series: Mapping[str, Frame]) -> None:
        self.comm, self.wall_time, self.series, self.clock = comm, wall_time, series, Clock()
        self.checkpoint: Checkpoint | None = None
        self.record: dict[str, Any] = {"stage": "start", "history": {}, "warnings": [], "frames": 0}
        self._signalled = self._unsaved = False

    @contextmanager
    def watching(self, saving: bool) -> Iterator[None]:
        """Checks the options and, if there will be checkpoints to go on from, catches SIGTERM within the block."""
        require(saving or self.wall_time is None, "wall_time needs a checkpoint folder")
        require(set(self.series) <= set(SERIES), f"series can be {' and '.join(SERIES)}, not {list(self.series)}")
        if not saving or threading.current_thread() is not threading.main_thread():
            yield
            return
        previous = signal.signal(signal.SIGTERM, lambda *_: setattr(self, "_signalled", True))
        try:
            yield
        finally:
            signal.signal(signal.SIGTERM, signal.SIG_DFL if previous is None else previous)

    def resume_from(self, checkpoint: Checkpoint) -> None:
        self.checkpoint = checkpoint
        if checkpoint.state:
            self.record = checkpoint.state
            say(self.comm, f"resuming from the checkpoint in {checkpoint.folder}")

    def load(self, name: str, keys: range) -> Images:
        """The arrays that `save` stored under this name."""
        assert self.checkpoint
        arrays = self.checkpoint.load(f"{name}{key}" for key in keys)
        return {key: arrays[f"{name}{key}"] for key in keys}

    def save(self, stage: str, **arrays: Images) -> None:
        """A checkpoint that cannot be written is no reason to lose the solve, so it is only a warning."""
        self.record["stage"] = stage
        if self.checkpoint:
            try:
                with self.clock("checkpoints"):
                    named = {f"{name}{key}": part for name, parts in arrays.items() for key, part in parts.items()}
                    self.checkpoint.save(self.record, named)
                self._unsaved = False
            except OSError as error:
                self._unsaved = True
                self.warn(f"a checkpoint could not be written: {error.strerror or error}")

    def warn(self, message: str) -> None:
        if message not in self.record["warnings"]:
            self.record["warnings"].append(message)
            say(self.comm, f"warning: {message}", logging.WARNING)

    def frame(self, fan: Fan, images: Callable[[], Images]) -> None:
        if "iterates" in self.series:
            fields = {"mu_a": to_cells(fan, images(), self.comm)}
            self.series["iterates"](float(self.record["frames"]), fan.grid, slab(fan.grid, self.comm), fields)
            self.record["frames"] += 1

    @property
    def due(self) -> str:
        """Why this rank wants to stop, if it does."""
        late = self.wall_time is not None and self.clock.elapsed > self.wall_time
        return "SIGTERM" if self._signalled else "the wall time is up" if late else ""

    def stop_if_due(self) -> None:
        if reason := max(self.comm.allgather(self.due)):
            raise Interrupted(reason + ("; the last checkpoint could not be written" if self._unsaved else ""))
