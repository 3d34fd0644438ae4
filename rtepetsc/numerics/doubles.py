"""Explicit SIMD for numba in double precision: a value of WIDTH consecutive numbers that lives in a register.

Arrays are flat, of single or double precision, and no index is checked. Where a `count` is given, only so many of the
numbers are read or written, and the others are read as zero. lanes.py does the like in single precision, across planes.
"""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.extending import intrinsic, models, register_model

WIDTH = 8 if "+avx512f" in binding.get_host_cpu_features().flatten() else 4
_intrinsic: Any = intrinsic  # callers leave out the first argument, which the type of this decorator does not say
_VECTOR, _INDEX = ir.VectorType(ir.DoubleType(), WIDTH), ir.IntType(32)


class _Doubles(types.Type):
    """The type of such a value."""


@register_model(_Doubles)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_DOUBLES = _Doubles(f"float64x{WIDTH}")


def _repeated(builder: Any, number: Any) -> Any:
    first = builder.insert_element(ir.Constant(ir.VectorType(number.type, WIDTH), ir.Undefined), number, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_INDEX, WIDTH), None))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, Any]:
    """That of array[index], which are the first two arguments, and the type of the vector that lies there."""
    array, index = signature.args[:2]
    data = context.make_array(array)(context, builder, arguments[0]).data
    stored = ir.VectorType(context.get_value_type(array.dtype), WIDTH)
    entry = builder.gep(data, [context.cast(builder, arguments[1], index, types.intp)])
    return builder.bitcast(entry, stored.as_pointer()), stored


def _masked(builder: Any, name: str, stored: Any, result: Any, arguments: list[Any]) -> Any:
    """A call of LLVM's masked load or store."""
    kind = f"v{WIDTH}f{64 if stored == _VECTOR else 32}"
    signature = ir.FunctionType(result, [each.type for each in arguments])
    return builder.call(
        get_or_insert_function(builder.module, signature, f"llvm.masked.{name}.{kind}.p0{kind}"), arguments
    )


def _first(context: Any, builder: Any, count: Any, kind: Any) -> Any:
    """The mask of the first `count` numbers."""
    limit = _repeated(builder, context.cast(builder, count, kind, types.int32))
    return builder.icmp_signed("<", ir.Constant(limit.type, list(range(WIDTH))), limit)


@_intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """array[index : index + WIDTH]."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, stored = _address(context, builder, signature, arguments)
        value = builder.load(address, align=4)
        return value if stored == _VECTOR else builder.fpext(value, _VECTOR)

    return _DOUBLES(array, index), code


@_intrinsic
def load_first(_: Any, array: Any, index: Any, count: Any) -> Any:
    """array[index : index + count], and zeros after that."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, stored = _address(context, builder, signature, arguments)
        mask = _first(context, builder, arguments[2], count)
        value = _masked(builder, "load", stored, stored, [address, _INDEX(4), mask, ir.Constant(stored, None)])
        return value if stored == _VECTOR else builder.fpext(value, _VECTOR)

    return _DOUBLES(array, index, count), code


@_intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """array[index : index + WIDTH] = value."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address, stored = _address(context, builder, signature, arguments)
        builder.store(arguments[2] if stored == _VECTOR else builder.fptrunc(arguments[2], stored), address, align=4)

    return types.void(array, index, value), code


@_intrinsic
def store_first(_: Any, array: Any, index: Any, count: Any, value: Any) -> Any:
    """array[index : index + count] = value[:count]."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address, stored = _address(context, builder, signature, arguments)
        values = arguments[3] if stored == _VECTOR else builder.fptrunc(arguments[3], stored)
        mask = _first(context, builder, arguments[2], count)
        _masked(builder, "store", stored, ir.VoidType(), [values, address, _INDEX(4), mask])

    return types.void(array, index, count, value), code


@_intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Asks for the cache line of array[index], which need not exist. Processors do not foresee masked accesses."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = builder.bitcast(_address(context, builder, signature, arguments)[0], ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
        builder.call(
            get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"), [address, *map(_INDEX, (0, 3, 1))]
        )

    return types.void(array, index), code


@_intrinsic
def repeat(_: Any, number: Any) -> Any:
    """The number, WIDTH times."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _repeated(builder, context.cast(builder, arguments[0], number, types.float64))

    return _DOUBLES(number), code


@_intrinsic
def less_product(_: Any, value: Any, left: Any, right: Any) -> Any:
    """value - left * right, as one fused operation."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fsub(arguments[0], builder.fmul(*arguments[1:], flags=("contract",)), flags=("contract",))

    return _DOUBLES(value, left, right), code


@_intrinsic
def plus(_: Any, left: Any, right: Any) -> Any:
    return _DOUBLES(left, right), lambda context, builder, signature, arguments: builder.fadd(*arguments)


@_intrinsic
def times(_: Any, left: Any, right: Any) -> Any:
    return _DOUBLES(left, right), lambda context, builder, signature, arguments: builder.fmul(*arguments)


@_intrinsic
def flushed(_: Any, value: Any) -> Any:
    """With zero for the numbers that would be subnormal in single precision, since those are slow."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        tiny = builder.fcmp_ordered("<", builder.fmul(*arguments * 2), ir.Constant(_VECTOR, [1e-60] * WIDTH))
        return builder.select(tiny, ir.Constant(_VECTOR, None), arguments[0])

    return _DOUBLES(value), code


@_intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of the numbers."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums, half = arguments[0], WIDTH // 2
        while half:
            partners = ir.Constant(ir.VectorType(_INDEX, WIDTH), [place ^ half for place in range(WIDTH)])
            sums, half = builder.fadd(sums, builder.shuffle_vector(sums, sums, partners)), half // 2
        return builder.extract_element(sums, _INDEX(0))

    return types.float64(value), code
