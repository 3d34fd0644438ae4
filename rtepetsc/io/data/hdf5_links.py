"""What an HDF5 file leans on: linked files, the sources of virtual datasets, and compression filters.

HDF5 gives zeros for a virtual dataset whose source is missing, so each is looked for here, before anything is read.
"""

import math
import os
import posixpath
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, require

MAX_DEPTH = 16
"""Links and virtual datasets nested this deeply go round in a circle. HDF5 has the same limit for soft links."""
_WAY_FORWARD = "put it beside the file that names it"


def open_file(path: Path) -> Any:
    """By name, so that links resolve, and with no lock, which network file systems often refuse."""
    import h5py

    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if "locking" not in str(error):
            raise
    return h5py.File(path, "r")  # this process has it open already, with a lock


def node_at(group: Any, name: str, depth: int = 0) -> Any:
    """The group or dataset, or None if there is no such name. A link that leads nowhere is an error."""
    import h5py

    require(depth < MAX_DEPTH, f"the link to {name} leads back to itself")
    node = group.file if name.startswith("/") else group
    for part in filter(None, name.split("/")):
        link = node.get(part, getlink=True) if isinstance(node, h5py.Group) else None
        if link is None:
            return None
        try:
            node = node[part]
        except (KeyError, RuntimeError, OSError):
            _explain_link(node, part, link, depth)
            raise
    return node


def source_files(dataset: Any, depth: int = 0) -> set[Path]:
    """All files that hold a part of the dataset. Refuses one that is missing, or lacks its part."""
    import h5py

    require(depth < MAX_DEPTH, f"the virtual dataset {dataset.name} is made of itself")
    _load_filters(dataset)
    home = Path(dataset.file.filename)
    files = {home}
    for (file_name, name), extent in _mappings(dataset).items():
        path = home if file_name == "." else _located(file_name, home, "HDF5_VDS_PREFIX")
        owner = f"the virtual dataset {dataset.name}"
        if path is None:
            raise InputError(f"{owner} needs the file {file_name}, which is missing; {_WAY_FORWARD}")
        with _open_source(path, owner) as file:
            source = node_at(file, name)
            require(isinstance(source, h5py.Dataset), f"{owner} needs {name} in {path}, which has no such array")
            require(
                _holds(source.shape, extent),
                f"{owner} needs more of {name} in {path} than its shape {source.shape}; was the scan cut short?",
            )
            files |= source_files(source, depth + 1)
    return files


def unmapped(dataset: Any, axis: int) -> int:
    """The first index along an axis of a virtual dataset that no source reaches, or -1."""
    plist, reached = dataset.id.get_create_plist(), np.zeros(dataset.shape[axis], dtype=bool)
    for space in map(plist.get_virtual_vspace, range(plist.get_virtual_count())):
        bounds = _bounds(space)
        if bounds is None:
            return -1
        if _is_regular(space):
            start, stride, count, block = (part[axis] for part in space.get_regular_hyperslab())
            reached[np.add.outer(start + stride * np.arange(count), np.arange(block))] = True
        else:
            reached[bounds[0][axis] : bounds[1][axis] + 1] = True
    return -1 if reached.all() else int(reached.argmin())


def written_share(dataset: Any) -> float:
    """The share of the dataset that has room in its file. The rest reads as the fill value."""
    if dataset.is_virtual or dataset.external or not dataset.size:
        return 1.0
    if dataset.chunks is None:
        return dataset.id.get_storage_size() / (dataset.size * dataset.dtype.itemsize)
    chunks = math.prod(-(-length // chunk) for length, chunk in zip(dataset.shape, dataset.chunks, strict=True))
    return dataset.id.get_num_chunks() / chunks


def _explain_link(group: Any, name: str, link: Any, depth: int) -> None:
    import h5py

    owner = f"the link {posixpath.join(group.name, name)}"
    if isinstance(link, h5py.SoftLink):
        node_at(group, link.path, depth + 1)
        raise InputError(f"{owner} leads to {link.path}, which is not there")
    if isinstance(link, h5py.ExternalLink):
        path = _located(link.filename, Path(group.file.filename), "HDF5_EXT_PREFIX")
        if path is None:
            raise InputError(f"{owner} needs the file {link.filename}, which is missing; {_WAY_FORWARD}")
        with _open_source(path, owner) as file:
            node_at(file, link.path, depth + 1)
        raise InputError(f"{owner} leads to {link.path} in {path}, which is not there")


def _open_source(path: Path, owner: str) -> Any:
    try:
        return open_file(path)
    except OSError as error:
        raise InputError(f"{owner} needs {path}, which cannot be read as HDF5 ({error})") from error


def _located(name: str, home: Path, variable: str) -> Path | None:
    """Where HDF5 finds a file that `home` names: as given, or else under a prefix, beside `home`, or here."""
    path = Path(name)
    if path.is_absolute() and os.path.isfile(path):
        return path
    prefixes = os.environ.get(variable, "").replace("${ORIGIN}", str(home.parent)).split(os.pathsep)
    folders = [*map(Path, filter(None, prefixes)), home.parent, Path(), home.resolve().parent]
    return next(
        filter(os.path.isfile, (folder / (path.name if path.is_absolute() else path) for folder in folders)), None
    )


def _mappings(dataset: Any) -> dict[tuple[str, str], list[tuple[int, ...] | int]]:
    """For each source file and array of a virtual dataset, what `_extent` asks of it."""
    plist = dataset.id.get_create_plist()
    needs: dict[tuple[str, str], list[tuple[int, ...] | int]] = {}
    for number in range(plist.get_virtual_count() if dataset.is_virtual else 0):
        file_name, name = plist.get_virtual_filename(number), plist.get_virtual_dsetname(number)
        space = plist.get_virtual_vspace(number)
        numbered = any(_numbered(text, 0) != _numbered(text, 1) for text in (file_name, name))
        for block in range(_numbered_blocks(dataset, space, file_name) if numbered else 1):
            source = _numbered(file_name, block), _numbered(name, block)
            needs.setdefault(source, []).append(_extent(plist.get_virtual_srcspace(number), space))
    return needs


def _numbered(name: str, block: int) -> str:
    return "%".join(part.replace("%b", str(block)) for part in name.split("%%"))


def _numbered_blocks(dataset: Any, space: Any, file_name: str) -> int:
    """How many sources a name with %b stands for. HDF5 ends at the first that is missing, even if others follow."""
    start, stride, count, _ = space.get_regular_hyperslab()
    axis = count.index(max(count))
    found = max(-(-(dataset.shape[axis] - start[axis]) // stride[axis]), 0)
    later, home = _numbered(file_name, found + 1), Path(dataset.file.filename)
    gap = later != _numbered(file_name, found) and _located(later, home, "HDF5_VDS_PREFIX")
    return found + 1 if gap or not found else found


def _extent(source: Any, virtual: Any) -> tuple[int, ...] | int:
    """The shape that a source must reach or, if all of it is taken, its number of entries. 0 if it may grow."""
    import h5py

    if _bounds(virtual) is None:
        return 0
    if source.get_select_type() == h5py.h5s.SEL_ALL:
        return virtual.get_select_npoints()
    bounds = _bounds(source)
    return 0 if bounds is None else tuple(last + 1 for last in bounds[1])


def _holds(shape: tuple[int, ...], extents: list[tuple[int, ...] | int]) -> bool:
    return all(
        math.prod(shape) >= extent
        if isinstance(extent, int)
        else len(shape) == len(extent) and np.greater_equal(shape, extent).all()
        for extent in extents
    )


def _bounds(space: Any) -> Any:
    """The first and last corner of a selection, or None if it has no end."""
    import h5py

    if _is_regular(space) and any(h5py.h5s.UNLIMITED in part for part in space.get_regular_hyperslab()):
        return None
    return space.get_select_bounds()


def _is_regular(space: Any) -> bool:
    import h5py

    return space.get_select_type() == h5py.h5s.SEL_HYPERSLABS and space.is_regular_hyperslab()


def _load_filters(dataset: Any) -> None:
    """Detectors compress with filters that HDF5 lacks: bitshuffle, LZ4, Blosc, Zstandard and others."""
    import h5py

    plist = dataset.id.get_create_plist()
    for code, _, _, name in map(plist.get_filter, range(plist.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            import hdf5plugin  # noqa: F401  (it registers them)

        require(
            h5py.h5z.filter_avail(code),
            f"{dataset.name} is compressed with the HDF5 filter {code} {name.decode(errors='replace')[:40]!r}, "
            "which is not installed; name its folder in HDF5_PLUGIN_PATH",
        )
