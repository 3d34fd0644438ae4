"""An open HDF5 file: its arrays as lazy stacks, and its small entries as numbers and text."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import require
from ...experiment.geometry import Array, Box
from ...measurement.data import check_size
from ..files import parsed_as
from .hdf5_links import node_at, open_file, source_files, unmapped, written_share
from .matlab import check_class
from .named_arrays import check_numbers, check_stack
from .stacks import LazyStack, guarded

MAX_OPEN_SOURCES = 100
"""One read keeps all its sources open. Past the process's limit on open files, HDF5 would give zeros."""
MAX_UNWRITTEN = 1 << 24
"""An array that is mostly unwritten is refused if so many entries are. A few blank frames may be a placeholder."""


@contextmanager
def hdf5_file(path: Path) -> Iterator["Hdf5File"]:
    with path.open("rb") as stream:
        matlab = stream.read(6) == b"MATLAB"
    with parsed_as("HDF5"), open_file(path) as root:
        yield Hdf5File(path, root, matlab)


class Hdf5File:
    """Names are paths from the root, through any links. The stacks stay usable once the file is closed."""

    def __init__(self, path: Path, root: Any, matlab: bool) -> None:
        self.path, self.root, self._matlab = path, root, matlab

    def __contains__(self, name: str) -> bool:
        return self.node(name) is not None

    def node(self, name: str) -> Any:
        return node_at(self.root, "/" + name)

    def members(self, name: str) -> list[str]:
        """The names in a group, and none if it is no group."""
        import h5py

        group = self.node(name)
        return sorted(member for member in group if isinstance(member, str)) if isinstance(group, h5py.Group) else []

    def stack(self, name: str) -> LazyStack:
        dataset, axes = self._dataset(name)
        sources = source_files(dataset)
        longest = max(dataset.shape[0] * MAX_OPEN_SOURCES // len(sources), 1) if dataset.shape else 1
        read = guarded(self.path, "HDF5", partial(_part, self.path, name, longest), sources)
        return LazyStack(dataset.shape, dataset.dtype, read, axes)

    def whole(self, name: str) -> Array:
        """A dataset or else an attribute of the root."""
        if name not in self:
            return self.root.attrs[name]
        dataset, axes = self._dataset(name)
        check_size(name, dataset.size)
        source_files(dataset)
        return np.transpose(dataset[()], axes)

    def check_frames(self, name: str) -> list[str]:
        """Refuses a stack that the file claims and does not hold. Returns a note if a small part is missing."""
        dataset, axes = self._dataset(name)
        check_stack(name, dataset.shape)
        if dataset.is_virtual and dataset.size and dataset.ndim > 1:
            first = unmapped(dataset, axes[0])
            require(first < 0, f"the virtual dataset {name} has no source for its frame {first}, counted from 0")
        share = written_share(dataset)
        fact = f"{name} has shape {dataset.shape}, but only {int(100 * share)}% of it was ever written"
        require(share >= 0.5 or (1 - share) * dataset.size < MAX_UNWRITTEN, fact)
        return [f"{fact}; the rest reads as {dataset.fillvalue}"] if share < 1 else []

    def attribute(self, name: str, key: str) -> str:
        """As text, which is empty if there is none."""
        node = self.node(name)
        return "" if node is None else _text(node.attrs.get(key, ""))

    def text(self, name: str) -> str:
        node = self.node(name)
        return _text(node[()]) if getattr(node, "size", 0) == 1 else ""

    def numbers(self, name: str) -> Array:
        """The entries of a small dataset, and none if it is absent or holds no numbers."""
        node = self.node(name)
        if not hasattr(node, "dtype") or node.dtype.kind not in "fiub" or not node.size:
            return np.zeros(0)
        check_stack(name, (node.size,))
        source_files(node)
        return np.ravel(node[()]).astype(float)

    def _dataset(self, name: str) -> tuple[Any, list[int]]:
        """With its axes in our order. MATLAB v7.3 stores them in reverse."""
        import h5py

        node = self.node(name)
        require(isinstance(node, h5py.Dataset), f"{name} must be an array, not a group or struct")
        check_class(name, _text(node.attrs.get("MATLAB_class", "double")))
        check_numbers(name, node.dtype)
        if self._matlab or "MATLAB_class" in node.attrs:
            return node, list(range(node.ndim))[::-1]
        return node, _labelled_axes(_text(node.attrs.get("axes", "")), node.ndim)


def _part(path: Path, name: str, longest: int, box: Box) -> Array:
    """Reads at most `longest` entries of the first axis at a time."""

    def read(part: Box) -> Array:
        with open_file(path) as file:
            return file[name][part]

    first, *rest = box
    starts = range(first.start, first.stop, longest)
    parts = [read((slice(start, min(start + longest, first.stop)), *rest)) for start in starts]
    return np.concatenate(parts) if parts[1:] else parts[0]


def _labelled_axes(attribute: str, count: int) -> list[int]:
    """The stored axes in the order shots, rows, columns, from an attribute such as theta:y:x or y:theta:x."""
    labels = attribute.split(":")
    if len(labels) != count or not {"x", "y"} <= set(labels):
        return list(range(count))
    return sorted(range(count), key=lambda axis: {"y": 1, "x": 2}.get(labels[axis], 0))


def _text(value: Any) -> str:
    """Writers store text as bytes or as a string, alone or in an array of one."""
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    if isinstance(value, bytes):
        try:
            value = value.decode()
        except UnicodeDecodeError:
            value = value.decode("latin-1")
    return str(value).strip("\0 ")
