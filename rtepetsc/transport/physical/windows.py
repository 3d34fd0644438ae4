"""Lanes that start at any entry of a flat array of float32. Those of numerics/lanes.py start at whole values."""

from typing import Any

from numba import types
from numba.extending import intrinsic

_intrinsic: Any = intrinsic


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    entry = builder.gep(data, [context.cast(builder, arguments[1], signature.args[1], types.intp)], inbounds=True)
    return builder.bitcast(entry, context.get_value_type(signature.args[2]).as_pointer())


@_intrinsic
def window(_: Any, array: Any, start: Any, like: Any) -> Any:
    """array[start:], in as many lanes as `like` has, with no check of the bounds."""
    return like(array, start, like), lambda *call: call[1].load(_address(*call), align=4)


@_intrinsic
def add_to_window(_: Any, array: Any, start: Any, value: Any) -> Any:
    """array[start:] += value, in as many lanes as that has."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments)
        builder.store(builder.fadd(builder.load(address, align=4), arguments[2], flags=("contract",)), address, align=4)

    return types.void(array, start, value), code
