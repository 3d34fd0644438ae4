"""Finds the bytes of an array in a MATLAB v5 file, since SciPy can only load it whole."""

import io
import struct
import zlib
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from ...errors import InputError, require
from .named_arrays import is_flag
from .stacks import LazyStack, from_bytes

_HEADER, _COMPRESSED, _COMPLEX = 128, 15, 0x800
_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_NUMERIC = range(6, 16)
_CHUNK = 1 << 16


def is_v5(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(_HEADER)[-4:] in (b"\0\1IM", b"\1\0MI")


def check_class(name: str, kind: str) -> None:
    numeric = kind in ("double", "single") or kind.startswith(("int", "uint"))
    allowed = numeric or (kind == "logical" and is_flag(name))
    require(allowed, f"{name} must be a full numeric array, not of MATLAB class {kind}")


def matlab_stack(path: Path, name: str) -> LazyStack:
    """The numeric variable `name`, in the type that the file stores, which may be narrower than its class."""
    with path.open("rb") as file:
        order = "<" if file.read(_HEADER).endswith(b"IM") else ">"
        while tag := file.read(8):
            kind, size = struct.unpack(order + "II", tag)
            start = file.tell()
            opener: Any = partial(_Unpacked, path, start) if kind == _COMPRESSED else partial(path.open, "rb")
            with opener() as stream:
                stream.seek(8 if kind == _COMPRESSED else start)
                flags = struct.unpack(order + "II", _element(stream, order))[0]
                if flags & 0xFF in _NUMERIC:
                    shape = np.frombuffer(_element(stream, order), order + "i4").tolist()
                    if _element(stream, order).decode("latin-1") == name:
                        require(not flags & _COMPLEX, f"{name} must hold real numbers, not complex ones")
                        require(start + size <= path.stat().st_size, "the file is truncated")
                        dtype = order + _TYPES[_tag(stream, order)[0]]
                        return from_bytes(path, opener, stream.tell(), shape, dtype, fortran=True)
            file.seek(start + size)
    raise InputError(f"{name} is not a numeric array")


def _tag(stream: IO[bytes], order: str) -> tuple[int, int, int]:
    """The type and size of an element, and its padding. One of up to 4 bytes has type and size in one word."""
    (word,) = struct.unpack(order + "I", stream.read(4))
    if word >> 16:
        return word & 0xFFFF, word >> 16, 4 - (word >> 16)
    (size,) = struct.unpack(order + "I", stream.read(4))
    return word, size, -size % 8


def _element(stream: IO[bytes], order: str) -> bytes:
    _, size, padding = _tag(stream, order)
    return stream.read(size + padding)[:size]


class _Unpacked(io.RawIOBase):
    """The zlib stream at `start` in a file. A seek backwards unpacks it again from its beginning."""

    def __init__(self, path: Path, start: int) -> None:
        self._file, self._start = path.open("rb"), start
        self._rewind()

    def read(self, size: int = -1) -> bytes:
        parts = []
        while size > 0 and not self._zlib.eof:
            packed = self._zlib.unconsumed_tail or self._file.read(_CHUNK)
            parts.append(self._zlib.decompress(packed, size))
            require(packed or parts[-1], "the file is truncated")
            size -= len(parts[-1])
        self._position += sum(map(len, parts))
        return b"".join(parts)

    def seek(self, position: int, whence: int = 0) -> int:
        if position < self._position:
            self._rewind()
        while self.read(min(position - self._position, _CHUNK)):
            pass
        return self._position

    def tell(self) -> int:
        return self._position

    def close(self) -> None:
        self._file.close()
        super().close()

    def _rewind(self) -> None:
        self._file.seek(self._start)
        self._zlib, self._position = zlib.decompressobj(), 0
