"""Moving `Lanes` to and from arrays, whose last axis runs over series or samples."""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.np.arrayobj import populate_array

from dlfm.kernels.lanes import WIDTH, LanesType, call_llvm, llvm_suffix, primitive, splat

_CACHE_LINE = 64


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array of zeros that starts on a cache line, so that no vector is loaded from two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _CACHE_LINE, np.uint8)
    return memory[-memory.ctypes.data % _CACHE_LINE :][:size].view(dtype).reshape(shape)


def copy_records(records: np.ndarray) -> np.ndarray:
    """A copy of a structured array. numpy's own goes field by field, which takes six times as long.

    For the same reason, records are picked with `take` or `compress`, and placed with `put`.
    """
    return records.repeat(1)


@primitive
def scratch(_: Any, shape: Any, dtype: Any) -> Any:
    """A new array of the given shape whose elements are `Lanes`, all zero."""
    result = types.Array(LanesType(dtype.instance_type), len(shape), "C", aligned=False)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sizes = cgutils.unpack_tuple(builder, values[0])
        steps = [context.get_constant(types.intp, WIDTH * dtype.instance_type.bitwidth // 8)]
        for size in reversed(sizes):
            steps.insert(0, builder.mul(steps[0], size))
        memory = context.nrt.meminfo_alloc_aligned(builder, size=steps[0], align=_CACHE_LINE)
        data = context.nrt.meminfo_data(builder, memory)
        cgutils.memset(builder, data, steps[0], 0)
        array = context.make_array(result)(context, builder)
        data = builder.bitcast(data, array.data.type)
        populate_array(array, data, sizes, steps[1:], steps[-1], memory)
        return array._getvalue()

    return result(types.UniTuple(types.intp, len(shape)), dtype), lower


def _locate(context: Any, builder: Any, signature: Any, values: Any) -> tuple[Any, Any, Any]:
    """The address of array[index], whether all lanes are inside the array, and which are."""
    kind = signature.args[0]
    array = context.make_array(kind)(context, builder, values[0])
    index = cgutils.unpack_tuple(builder, values[1])
    pointer = cgutils.get_item_pointer(context, builder, kind, array, index)
    vector = context.get_value_type(LanesType(kind.dtype))
    room = builder.sub(cgutils.unpack_tuple(builder, array.shape)[-1], index[-1])
    numbers = ir.Constant(ir.VectorType(room.type, WIDTH), list(range(WIDTH)))
    return (
        builder.bitcast(pointer, vector.as_pointer()),
        builder.icmp_signed(">=", room, room.type(WIDTH)),
        builder.icmp_signed("<", numbers, splat(builder, room)),
    )


def _index_type(array: Any) -> Any:
    if array.layout != "C":
        raise TypeError("kernels need C-contiguous arrays")
    return types.UniTuple(types.intp, array.ndim)


@primitive
def load(_: Any, array: Any, index: Any) -> Any:
    """Read a `Lanes`: array[index] and the elements after it, with zeros past the last axis."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer, whole, inside = _locate(context, builder, signature, values)
        vector = context.get_value_type(signature.return_type)
        result = cgutils.alloca_once(builder, vector)
        with builder.if_else(whole, likely=True) as (all_lanes, some_lanes):
            with all_lanes:
                builder.store(builder.load(pointer, align=1), result)
            with some_lanes:
                name, one = f"masked.load.{llvm_suffix(vector)}.p0", cgutils.int32_t(1)
                part = call_llvm(builder, name, vector, pointer, one, inside, vector(None))
                builder.store(part, result)
        return builder.load(result)

    return LanesType(array.dtype)(array, _index_type(array)), lower


@primitive
def load_whole(_: Any, array: Any, index: Any) -> Any:
    """Like `load` but faster, where the caller knows that all lanes are inside the array."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_locate(context, builder, signature, values)[0], align=1)

    return LanesType(array.dtype)(array, _index_type(array)), lower


@primitive
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start fetching the `Lanes` at array[index] into the cache. It may lie outside the array.

    The processor does not foresee a walk down the steps, whose rows are far apart.
    """

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = builder.bitcast(_locate(context, builder, signature, values)[0], cgutils.voidptr_t)
        size = WIDTH * array.dtype.bitwidth // 8
        for offset in (*range(0, size, _CACHE_LINE), size - 1):
            line = builder.gep(start, [cgutils.int32_t(offset)])
            call_llvm(builder, "prefetch.p0", ir.VoidType(), line, *map(cgutils.int32_t, (0, 3, 1)))
        return context.get_dummy_value()

    return types.none(array, _index_type(array)), lower


@primitive
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write a `Lanes` to array[index] and the elements after it, up to the end of the last axis."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer, whole, inside = _locate(context, builder, signature, values)
        with builder.if_else(whole, likely=True) as (all_lanes, some_lanes):
            with all_lanes:
                builder.store(values[2], pointer, align=1)
            with some_lanes:
                name, one = f"masked.store.{llvm_suffix(values[2].type)}.p0", cgutils.int32_t(1)
                call_llvm(builder, name, ir.VoidType(), values[2], pointer, one, inside)
        return context.get_dummy_value()

    return types.none(array, _index_type(array), LanesType(array.dtype)), lower


@primitive
def gather(_: Any, array: Any, positions: Any, offset: Any) -> Any:
    """Read a `Lanes` from scattered places: array.flat[positions + offset].

    The positions are int32, and the caller keeps them in bounds.
    """
    _index_type(array)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        data = builder.gep(data, [values[2]])
        result = context.get_value_type(signature.return_type)(ir.Undefined)
        for lane in map(cgutils.int32_t, range(WIDTH)):
            element = builder.load(builder.gep(data, [builder.extract_element(values[1], lane)]))
            result = builder.insert_element(result, element, lane)
        return result

    return LanesType(array.dtype)(array, LanesType(types.int32), types.intp), lower
