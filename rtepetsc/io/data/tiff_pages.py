"""The frames within one TIFF file. An image's first row is row 0."""

import logging
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, require
from ...experiment.geometry import Array, Box
from ..files import parsed_as


@dataclass(frozen=True)
class Layout:
    """A file holds frames of `shape` (frames, rows, columns), `depth` of them in each of its `pages`.

    If they are `unlisted`, the file lists one page and the other frames follow its bytes. `notes` tell what is unusual.
    """

    shape: tuple[int, int, int]
    dtype: Any
    pages: Sequence[int]
    depth: int
    unlisted: bool
    notes: tuple[str, ...]


def read_layout(path: Path) -> Layout:
    with _tiff(path) as tiff:
        listed = list(tiff.pages)
        pages = _full_pages([page.keyframe for page in listed])
        notes = []
        if len(pages) < len(listed):
            notes.append("thumbnail pages are not used")
        first = listed[pages[0]].keyframe
        require(first.dtype is not None and first.dtype.kind in "fiu", f"it must hold real numbers, not {first.dtype}")
        _check_codec(first)
        depth = first.imagedepth
        if _holds_frames_as_channels(tiff, first):
            depth = first.samplesperpixel
            notes.append(f"{depth} channels are taken as {depth} frames")
        elif first.samplesperpixel > 1:
            _grey(first)
            notes.append("grey saved as colour is taken as one channel")
        unlisted = _unlisted_frames(tiff, first) if len(listed) == 1 else 0
        last = listed[-1]
        ends = [offset + size for offset, size in zip(last.dataoffsets, last.databytecounts, strict=True)]
        require(max(ends) + unlisted * first.nbytes <= tiff.filehandle.size, "the file is truncated")
        shape = len(pages) * depth + unlisted, first.imagelength, first.imagewidth
        dtype = np.result_type(*{listed[number].dtype for number in pages})
        return Layout(shape, dtype, pages, depth, unlisted > 0, tuple(notes))


def read_frames(path: Path, layout: Layout, box: Box) -> Array:
    """Of an uncompressed grey page, only the rows in the box are read."""
    _, height, width = layout.shape
    images = []
    with _tiff(path) as tiff:
        for number in range(box[0].start, box[0].stop):
            index, plane = (0, number) if layout.unlisted else divmod(number, layout.depth)
            page = tiff.pages[layout.pages[index]]
            if page.keyframe.samplesperpixel > layout.depth:
                rows = _grey(page)[box[1]]
            elif page.is_final:
                first_row = plane * height + box[1].start
                tiff.filehandle.seek(page.dataoffsets[0] + first_row * width * page.dtype.itemsize)
                count = (box[1].stop - box[1].start) * width
                rows = tiff.filehandle.read_array(tiff.byteorder + page.dtype.char, count).reshape(-1, width)
            else:
                rows = page.asarray(maxworkers=1).reshape(-1, height, width)[plane, box[1]]
            images.append(rows[:, box[2]].copy())
    return np.stack(images)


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


def _full_pages(pages: list[Any]) -> list[int]:
    """The numbers of the pages that are no thumbnails. Those are marked as such, or have at most half the pixels."""

    def pixels(page: Any) -> int:
        return page.imagelength * page.imagewidth

    full = max([page for page in pages if not page.is_reduced] or pages, key=pixels)
    for number, page in enumerate(pages, 1):
        require(
            page.shape == full.shape or page.is_reduced or 2 * pixels(page) <= pixels(full),
            f"page {number} has the shape {page.shape}, but another has {full.shape}; save the frames on their own",
        )
    return [number for number, page in enumerate(pages) if page.shape == full.shape]


def _check_codec(page: Any) -> None:
    import tifffile

    try:
        tifffile.TIFF.DECOMPRESSORS[page.compression]
    except KeyError as error:
        raise InputError(f"it cannot be unpacked: {error.args[0]}; save it uncompressed, or with Deflate") from error


def _holds_frames_as_channels(tiff: Any, page: Any) -> bool:
    """tifffile writes an array of 3 or 4 frames as the colour planes of one image, and notes the array's shape."""
    planes = page.axes == "SYX" and (tiff.is_shaped or page.photometric < 2)
    return bool(planes and not _is_grey(_channels(page)))


def _unlisted_frames(tiff: Any, page: Any) -> int:
    """Past 4 GB ImageJ lists only the first page, as tifffile does when told to truncate."""
    if page.ndim > 2:
        return 0
    if tiff.is_imagej:
        return tiff.imagej_metadata.get("images", 1) - 1
    if tiff.is_shaped and '"truncated": true' in page.description:
        return math.prod(tiff.shaped_metadata[0]["shape"]) // page.size - 1
    return 0


def _channels(page: Any) -> Array:
    return np.moveaxis(page.asarray(maxworkers=1), page.axes.index("S"), 0)


def _is_grey(channels: Array) -> bool:
    """Whether all channels are alike, but for an opaque alpha at the end."""
    opaque = np.iinfo(channels.dtype).max if channels.dtype.kind in "iu" else 1
    if len(channels) in (2, 4) and (channels[-1] == opaque).all():
        channels = channels[:-1]
    return all(np.array_equal(channel, channels[0], equal_nan=True) for channel in channels[1:])


def _grey(page: Any) -> Array:
    channels = _channels(page)
    require(
        channels.ndim == 3 and _is_grey(channels),
        f"its pixels have {len(channels)} channels that differ; save one, as a grey image",
    )
    return channels[0]
