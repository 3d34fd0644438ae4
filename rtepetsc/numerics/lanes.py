"""Explicit SIMD for numba: a value of several single-precision numbers, its lanes, that lives in registers.

`get` and `put` treat a flat array as one of numbers, and a `packed` array as one of such values. They mix with numbers
in arithmetic. So a kernel is written once, and numba compiles it for one plane or for a block of planes at a time.
LLVM's own vectoriser would keep the sums in memory, and test the trip count and aliasing on every use.
"""

import operator
from math import prod
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model
from numpy.typing import NDArray

from .compiled import inline

LANES = 16
"""The most lanes: one cache line."""
TILE = 8
"""The side of the squares that `transpose` takes."""
_intrinsic: Any = intrinsic  # callers leave out the first argument, which the type of this decorator does not say
_RECORDS = {width: np.dtype([("lanes", np.float32, (width,))]) for width in (4, 8, LANES)}


class _Lanes(types.Type):
    """The type of such a value."""

    def __init__(self, width: int) -> None:
        super().__init__(f"float32x{width}")
        self.width = width


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.FloatType(), kind.width))


def width_for(count: int) -> int:
    """The fewest lanes that hold so many planes or shots, since an empty lane takes memory and bandwidth too."""
    return next((width for width in (1, *_RECORDS) if count <= width), LANES)


def in_batches(count: int, size: int = LANES) -> list[slice]:
    """So many planes or shots, `size` at a time."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def aligned(shape: tuple[int, ...]) -> NDArray[np.float32]:
    """Zeros that start on a cache line, so that no value of LANES numbers straddles two."""
    size = prod(shape)
    room = np.empty(size + LANES, dtype=np.float32)  # unlike np.zeros, this asks for huge pages
    room.fill(0)
    start = -room.ctypes.data % (4 * LANES) // 4
    return room[start : start + size].reshape(shape)


def padded(values: NDArray[Any], width: int) -> NDArray[np.float32]:
    """An aligned copy whose last axis is filled up to so many lanes with zeros."""
    lanes = aligned((*values.shape[:-1], width))
    lanes[..., : values.shape[-1]] = values
    return lanes


def in_lanes(values: NDArray[Any], width: int) -> NDArray[np.float32]:
    """The same, with the first axis moved to the end."""
    return padded(np.moveaxis(values, 0, -1), width)


def packed(array: NDArray[np.float32]) -> NDArray[Any]:
    """A flat view, for kernels, of a C-ordered array whose last axis is its lanes."""
    return array.reshape(-1).view(_RECORDS.get(array.shape[-1], np.float32))


def zeros(count: int, width: int) -> NDArray[Any]:
    """A packed array."""
    return packed(aligned((count, width)))


def unpacked(array: NDArray[Any]) -> NDArray[np.float32]:
    """A packed array as (entries, lanes)."""
    return array.view(np.float32).reshape(len(array), array.itemsize // 4)


def _kind(array: Any) -> Any:
    """The type of an array's entries."""
    if isinstance(array, types.Array) and (array.ndim, array.layout) == (1, "C"):
        if isinstance(array.dtype, types.Record):
            return _Lanes(array.dtype.size // 4)
        if array.dtype == types.float32:
            return types.float32
    raise TypeError(f"lanes need a packed array, or a flat one of float32, not {array}")


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    entries = builder.bitcast(data, context.get_value_type(_kind(signature.args[0])).as_pointer())
    return builder.gep(entries, [context.cast(builder, arguments[1], signature.args[1], types.intp)], inbounds=True)


def _as(context: Any, builder: Any, value: Any, given: Any, wanted: Any) -> Any:
    """The value in single precision, and in every lane if lanes are wanted."""
    if isinstance(given, _Lanes):
        return value
    number = context.cast(builder, value, given, types.float32)
    if not isinstance(wanted, _Lanes):
        return number
    first = builder.insert_element(ir.Constant(context.get_value_type(wanted), ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), wanted.width), None))


@_intrinsic
def get(_: Any, array: Any, index: Any) -> Any:
    """array[index], with no check of the bounds."""
    return _kind(array)(array, index), lambda *call: call[1].load(_address(*call), align=4)


@_intrinsic
def put(_: Any, array: Any, index: Any, value: Any) -> Any:
    """array[index] = value."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        entry = _as(context, builder, arguments[2], value, _kind(array))
        builder.store(entry, _address(context, builder, signature, arguments), align=4)

    return types.void(array, index, value), code


@_intrinsic
def zero(_: Any, array: Any) -> Any:
    """A zero of the type of the array's entries."""
    return _kind(array)(array), lambda context, *_: ir.Constant(context.get_value_type(_kind(array)), None)


@_intrinsic
def transpose(_: Any, source: Any, start: Any, stride: Any, target: Any, first: Any, step: Any) -> Any:
    """Copies a square of TILE lines between C-ordered arrays of float32, from flat indices on, and transposes it."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def lines(at: int) -> list[Any]:
            data = context.make_array(signature.args[at])(context, builder, arguments[at]).data
            origin, gap = (context.cast(builder, arguments[i], signature.args[i], types.intp) for i in (at + 1, at + 2))
            places = (builder.add(origin, builder.mul(gap, gap.type(line))) for line in range(TILE))
            kind = ir.VectorType(ir.FloatType(), TILE).as_pointer()
            return [builder.bitcast(builder.gep(data, [place], inbounds=True), kind) for place in places]

        values = [builder.load(line, align=4) for line in lines(0)]
        for bit in 1, 2, 4:  # each pass swaps one bit of the line's number with that of the lane's
            masks = [[lane & ~bit | side | TILE * bool(lane & bit) for lane in range(TILE)] for side in (0, bit)]
            masks = [ir.Constant(ir.VectorType(ir.IntType(32), TILE), mask) for mask in masks]
            values = [
                builder.shuffle_vector(values[i & ~bit], values[i | bit], masks[bool(i & bit)]) for i in range(TILE)
            ]
        for value, line in zip(values, lines(3), strict=True):
            builder.store(value, line, align=4)

    return types.void(source, start, stride, target, first, step), code


@inline
def add(array: Any, index: Any, value: Any) -> None:
    put(array, index, get(array, index) + value)


@inline
def clear(array: Any, count: int) -> None:
    for index in range(count):
        put(array, index, 0)


def _define(operation: Any, instruction: str) -> None:
    @_intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        lanes = left if isinstance(left, _Lanes) else right

        def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pair = (_as(context, builder, *each, lanes) for each in zip(arguments, signature.args, strict=True))
            return getattr(builder, instruction)(*pair, flags=("contract",))

        return lanes(left, right), code

    def typer(left, right):  # type: ignore[no-untyped-def]  # numba wants both signatures alike, annotations too
        return (lambda left, right: apply(left, right)) if _Lanes in (type(left), type(right)) else None

    overload(operation)(typer)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, "i" + _name), _instruction)
