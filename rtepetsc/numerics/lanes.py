"""Explicit SIMD for numba: a value of LANES single-precision numbers that lives in registers.

`get` and `put` treat a flat array as one of numbers, and a C-ordered array (n, LANES) as one of such values. They
mix with numbers in arithmetic. So a kernel is written once, and numba compiles it for one plane or for LANES planes
at a time. LLVM's own vectoriser would keep the sums in memory, and test the trip count and aliasing on every use.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model
from numpy.typing import NDArray

from .compiled import inline

LANES = 16
_intrinsic: Any = intrinsic  # callers leave out the first argument, which the type of this decorator does not say
_VECTOR = ir.VectorType(ir.FloatType(), LANES)


class _Lanes(types.Type):
    """The type of such a value."""


_lanes = _Lanes(f"float32x{LANES}")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def aligned(shape: tuple[int, ...]) -> NDArray[np.float32]:
    """Zeros that start on a cache line, so that no value of LANES numbers straddles two."""
    size = int(np.prod(shape))
    room = np.zeros(size + LANES, dtype=np.float32)
    start = -room.ctypes.data % (4 * LANES) // 4
    return room[start : start + size].reshape(shape)


def padded(values: NDArray[Any]) -> NDArray[np.float32]:
    """An aligned copy whose last axis is filled up to LANES with zeros."""
    lanes = aligned((*values.shape[:-1], LANES))
    lanes[..., : values.shape[-1]] = values
    return lanes


def in_lanes(values: NDArray[Any]) -> NDArray[np.float32]:
    """The same, with the first axis moved to the end."""
    return padded(np.moveaxis(values, 0, -1))


def _kind(array: Any) -> Any:
    """The type of an array's entries."""
    if isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C":
        return {1: types.float32, 2: _lanes}[array.ndim]
    raise TypeError(f"lanes need a C-ordered array of float32, not {array}")


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    entries = builder.bitcast(data, context.get_value_type(_kind(signature.args[0])).as_pointer())
    return builder.gep(entries, [context.cast(builder, arguments[1], signature.args[1], types.intp)], inbounds=True)


def _as(context: Any, builder: Any, value: Any, given: Any, wanted: Any) -> Any:
    """The value in single precision, and in every lane if lanes are wanted."""
    if given == _lanes:
        return value
    number = context.cast(builder, value, given, types.float32)
    if wanted != _lanes:
        return number
    first = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))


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
        def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pair = (_as(context, builder, *each, _lanes) for each in zip(arguments, signature.args, strict=True))
            return getattr(builder, instruction)(*pair, flags=("contract",))

        return _lanes(left, right), code

    def typer(left, right):  # type: ignore[no-untyped-def]  # numba wants both signatures alike, annotations too
        return (lambda left, right: apply(left, right)) if _lanes in (left, right) else None

    overload(operation)(typer)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, "i" + _name), _instruction)
