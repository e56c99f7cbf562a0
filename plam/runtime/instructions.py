"""Instructions that numba has no words for. LLVM turns them into what each processor has."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

# Numbers that are treated at once: whole vector registers, and whole cache lines, of either float.
VECTOR_WIDTH = 16

# A caller leaves out the first argument, which numba's own annotations deny.
_instruction: Callable[..., Callable[..., None]] = intrinsic  # type: ignore[assignment]


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [index])


def _vector(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    vector = ir.VectorType(context.get_data_type(array_type.dtype), VECTOR_WIDTH)
    return builder.bitcast(_address(context, builder, array_type, array, index), vector.as_pointer())


@_instruction
def copy_vector(typing_context: Any, source: Any, start: Any, target: Any, place: Any) -> Any:
    """Copy the `VECTOR_WIDTH` floats from `start` on to an array of the same type."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        floats = builder.load(_vector(context, builder, source, *arguments[:2]), align=4)
        builder.store(floats, _vector(context, builder, target, *arguments[2:]), align=4)
        return context.get_dummy_value()

    return types.void(source, types.intp, target, types.intp), generate


@_instruction
def prefetch(typing_context: Any, values: Any, index: Any) -> Any:
    """Start to bring `values[index]` into the second cache. The index may lie beyond the array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = builder.bitcast(_address(context, builder, values, *arguments), cgutils.voidptr_t)
        options = [cgutils.int32_t(option) for option in (0, 2, 1)]  # to read, keep near, and of data
        kind = ir.FunctionType(ir.VoidType(), [address.type, *(option.type for option in options)])
        builder.call(
            builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind), [address, *options]
        )
        return context.get_dummy_value()

    return types.void(values, types.intp), generate


@_instruction
def order_pair(typing_context: Any, values: Any, first: Any, second: Any) -> Any:
    """Of the `VECTOR_WIDTH` floats from `first` on and those from `second` on, put each lesser one first."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        places = [_vector(context, builder, values, arguments[0], index) for index in arguments[1:]]
        a, b = (builder.load(place, align=4) for place in places)
        kind, suffix = ir.FunctionType(a.type, [a.type] * 2), f"v{VECTOR_WIDTH}f{values.dtype.bitwidth}"
        for place, name in zip(places, ("minnum", "maxnum"), strict=True):
            extreme = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.{suffix}")
            builder.store(builder.call(extreme, [a, b], fastmath=("nnan", "nsz")), place, align=4)
        return context.get_dummy_value()

    return types.void(values, types.intp, types.intp), generate
