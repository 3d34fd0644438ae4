"""Scans as TIFF images, in a folder or in one file of many pages. An image's first row is row 0."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import require
from ...experiment.geometry import Array, Box
from ...measurement.scan import STACKS
from ..files import about, opened, parsed_as
from . import Contents
from .stacks import LazyStack, Reader, blocks, guarded
from .tiff_names import FOLDERS, beside, check_series, in_folder
from .vectors_file import VECTORS, find_vectors, write_vectors

Layouts = dict[Path, tuple[tuple[int, int, int], Any]]
"""The shape (pages, rows, columns) and the type of each file that has been looked into."""


def read_tiffs(path: Path, named: dict[str, list[Path]], layouts: Layouts) -> Contents:
    """A folder, or a file with the flats and darks beside it. The files in `named` have their roles already."""
    with about(path):
        roles = in_folder(path, named) if path.is_dir() else beside(path, named)
    vectors = find_vectors(path)
    with about(path):
        for key in {"frames", "sinogram"} & roles.keys():
            check_series(roles[key], [file for files in roles.values() for file in files], gaps=vectors is not None)
    found: Contents = {key: tiff_stack(files, layouts) for key, files in roles.items() if key not in named}
    return found if vectors is None else found | {"vectors": vectors}


def tiff_stack(files: list[Path], layouts: Layouts) -> LazyStack:
    """The pages of the files, one after another."""
    readers: list[Reader] = []
    shapes, types = [], []
    for path in files:
        with opened(path):
            if path not in layouts:
                with _tiff(path) as tiff:
                    layouts[path] = _layout(tiff)
            shape, dtype = layouts[path]
            shapes.append(shape)
            types.append(dtype)
            sizes = [f"{columns} x {rows}" for _, rows, columns in (shape, shapes[0])]
            require(sizes[0] == sizes[1], f"it has {sizes[0]} pixels, but {files[0].name} has {sizes[1]}")
            readers.append(guarded(path, "TIFF", partial(_read, path, shape)))
    ends = np.cumsum([0, *(shape[0] for shape in shapes)]).tolist()

    def read(box: Box) -> Array:
        pages = (
            (reader, slice(max(box[0].start, first) - first, min(box[0].stop, last) - first))
            for reader, first, last in zip(readers, ends, ends[1:], strict=False)
        )
        return np.concatenate([reader((part, *box[1:])) for reader, part in pages if part.start < part.stop])

    return LazyStack((ends[-1], *shapes[0][1:]), np.result_type(*set(types)), read)


def write_tiffs(contents: Contents, folder: Path) -> None:
    """A subfolder for each stack, with a file for each frame."""
    import tifffile

    folder.mkdir()
    frame = contents["frames" if "frames" in contents else "sinogram"].shape[1:]
    for key in filter(contents.__contains__, STACKS):
        stack = contents[key] if len(contents[key].shape) > len(frame) else contents[key][:][None]
        (folder / FOLDERS[key]).mkdir()
        for run, block in blocks(stack):
            for number, image in enumerate(block, run.start):
                path = folder / FOLDERS[key] / f"{number:04}.tif"
                tifffile.imwrite(path, np.atleast_2d(image), photometric="minisblack", metadata=None)
    if "vectors" in contents:
        write_vectors(contents["vectors"], folder / VECTORS)


@contextmanager
def _tiff(path: Path) -> Iterator[Any]:
    """The open file. Damage that tifffile only logs, such as a chain of pages that breaks off, is an error here."""
    import tifffile

    def refuse(record: logging.LogRecord) -> bool:
        if re.search(r"invalid page offset|invalid offset to first|corrupted", record.getMessage()):
            damage.append(record.getMessage())
        return False

    damage: list[str] = []
    logger = logging.getLogger("tifffile")
    logger.addFilter(refuse)
    try:
        with parsed_as("TIFF"), tifffile.TiffFile(path) as tiff:
            yield tiff
            if damage:
                raise ValueError(damage[0])
    finally:
        logger.removeFilter(refuse)


def _layout(tiff: Any) -> tuple[tuple[int, int, int], Any]:
    """(pages, rows, columns) and the type."""
    page = tiff.pages.first
    require(len(page.shape) == 2, f"its pixels have {page.samplesperpixel} channels; save one, as a grey image")
    require(page.dtype is not None and page.dtype.kind in "fiu", f"it must hold real numbers, not {page.dtype}")
    count = len(tiff.pages)
    if count == 1 and tiff.is_imagej:  # past 4 GB, ImageJ lists one page and lets the others follow its bytes
        count = tiff.imagej_metadata.get("images", 1)
    last = tiff.pages[len(tiff.pages) - 1]
    ends = [offset + size for offset, size in zip(last.dataoffsets, last.databytecounts, strict=True)]
    require(max(ends) + (count - len(tiff.pages)) * page.nbytes <= tiff.filehandle.size, "the file is truncated")
    return (count, page.shape[0], page.shape[1]), page.dtype


def _read(path: Path, shape: tuple[int, int, int], box: Box) -> Array:
    """Of an uncompressed page, only the rows in the box are read."""
    images = []
    with _tiff(path) as tiff:
        unlisted = tiff.is_imagej and len(tiff.pages) == 1
        for number in range(box[0].start, box[0].stop):
            page = tiff.pages[0 if unlisted else number]
            require(page.shape == shape[1:], f"page {number + 1} has another size than the first")
            if page.is_final:
                row = (number * shape[1] if unlisted else 0) + box[1].start
                tiff.filehandle.seek(page.dataoffsets[0] + row * shape[2] * page.dtype.itemsize)
                count = (box[1].stop - box[1].start) * shape[2]
                rows = tiff.filehandle.read_array(tiff.byteorder + page.dtype.char, count).reshape(-1, shape[2])
            else:
                rows = _decoded(page, path, number)[box[1]]
            images.append(rows[:, box[2]].copy())
    return np.stack(images)


def _decoded(page: Any, path: Path, number: int) -> Array:
    """Without the optional imagecodecs, tifffile lacks LZW and some other codecs, which Pillow has."""
    try:
        return page.asarray(maxworkers=1)
    except (ValueError, ImportError, NotImplementedError) as error:
        if "imagecodecs" not in str(error):
            raise
    from PIL import Image

    with Image.open(path) as image:
        image.seek(number)
        return np.asarray(image).astype(page.dtype)
