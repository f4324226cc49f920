"""The few machine operations that numba has no words for."""

import platform
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ..._private_api import import_from_numba

cgutils = import_from_numba("cgutils")

_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
_FLUSH_TO_ZERO = 0x8000  # a bit of x86's MXCSR register
_I32, _I64 = ir.IntType(32), ir.IntType(64)


def call_llvm(builder: Any, name: str, result: Any, *args: Any) -> Any:
    signature = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)


@intrinsic
def pointer(_: Any, address: Any, dtype: Any) -> Any:
    """An integer address as a pointer, which is indexed without checks or wrap-around."""
    result = types.CPointer(dtype.instance_type)

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(result))

    return result(types.int64, dtype), generate


@intrinsic
def pointer_to(_: Any, array: Any, at: Any) -> Any:
    """`pointer` for an element of a contiguous array, counted as if that were flat."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.gep(context.make_array(array)(context, builder, args[0]).data, [args[1]])

    return types.CPointer(array.dtype)(array, types.int64), generate


@intrinsic
def moved(_: Any, base: Any, count: Any) -> Any:
    """A pointer, `count` elements on."""
    return base(base, types.int64), lambda _, builder, __, args: builder.gep(args[0], [args[1]])


@intrinsic
def select(_: Any, condition: Any, chosen: Any, other: Any) -> Any:
    """`chosen if condition else other`, with no branch."""
    return chosen(types.boolean, chosen, chosen), lambda _, builder, __, args: builder.select(*args)


@intrinsic
def reinterpret(_: Any, value: Any, dtype: Any) -> Any:
    """The same bits as another type of that size."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(signature.return_type))

    return dtype.instance_type(value, dtype), generate


@intrinsic
def vectorise_freely(_: Any) -> Any:
    """Promise that this function's pointer arguments never overlap; allow 512-bit vectors."""

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        for argument in builder.function.args:
            if isinstance(argument.type, ir.PointerType):
                argument.add_attribute("noalias")
        # llvmlite's own `add` admits only the attributes on its list.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return types.void(), generate


@intrinsic
def fetch_and_increment(_: Any, address: Any) -> Any:
    """Add one, atomically, to the int64 at `address`, and return what it was."""

    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        counter = builder.inttoptr(args[0], _I64.as_pointer())
        return builder.atomic_rmw("add", counter, _I64(1), "seq_cst")

    return types.int64(types.int64), generate


@intrinsic
def atomic_load(_: Any, address: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return builder.load_atomic(builder.inttoptr(args[0], _I64.as_pointer()), "acquire", 8)

    return types.int64(types.int64), generate


@intrinsic
def yield_thread(_: Any) -> Any:
    """Let another thread have this core."""
    name = "SwitchToThread" if platform.system() == "Windows" else "sched_yield"
    return types.int32(), lambda _, builder, *__: call_llvm(builder, name, _I32)


@intrinsic
def copy_bytes(_: Any, target: Any, source: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        target, source = (builder.inttoptr(address, cgutils.voidptr_t) for address in args[:2])
        cgutils.raw_memcpy(builder, target, source, args[2], 1)
        return context.get_dummy_value()

    return types.void(*[types.int64] * 3), generate


@intrinsic
def prefetch(_: Any, base: Any, index: Any) -> Any:
    """Start moving `base[index]` to the second-level cache. Any index is safe."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        address = builder.bitcast(builder.gep(args[0], [args[1]]), cgutils.voidptr_t)
        call_llvm(builder, "llvm.prefetch.p0", ir.VoidType(), address, _I32(0), _I32(2), _I32(1))
        return context.get_dummy_value()

    return types.void(base, types.int64), generate


@intrinsic
def trailing_zeros(_: Any, bits: Any) -> Any:
    return bits(bits), lambda _, builder, __, args: builder.cttz(args[0], ir.IntType(1)(0))


@intrinsic
def call_native(_: Any, address: Any, arguments: Any) -> Any:
    """Call a `jit.native` function by its address, so that its callers compile only once."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(cgutils.unpack_tuple(builder, args[1]), signature.args[1], strict=True)
        values = [context.cast(builder, value, kind, types.int64) for value, kind in pairs]
        function = ir.FunctionType(ir.VoidType(), [_I64] * len(values)).as_pointer()
        builder.call(builder.inttoptr(args[0], function), values)
        return context.get_dummy_value()

    return types.void(types.int64, arguments), generate


def _control_register(builder: Any, instruction: str, slot: Any) -> None:
    if _IS_X86:  # an LLVM with typed pointers wants one to bytes
        address = builder.bitcast(slot, cgutils.voidptr_t)
        call_llvm(builder, f"llvm.x86.sse.{instruction}", ir.VoidType(), address)


@intrinsic
def flush_denormals(_: Any) -> Any:
    """Round denormal results to zero in this thread, and return the mode to restore.

    Every decaying trace reaches them, and x86 takes a hundred times as long over each.
    """

    def generate(_: Any, builder: Any, *__: Any) -> Any:
        slot = cgutils.alloca_once_value(builder, _I32(0))
        _control_register(builder, "stmxcsr", slot)
        mode = builder.load(slot)
        builder.store(builder.or_(mode, _I32(_FLUSH_TO_ZERO)), slot)
        _control_register(builder, "ldmxcsr", slot)
        return mode

    return types.int32(), generate


@intrinsic
def restore_denormals(_: Any, mode: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        _control_register(builder, "ldmxcsr", cgutils.alloca_once_value(builder, args[0]))
        return context.get_dummy_value()

    return types.void(types.int32), generate


VECTOR = 16
_FLOATS = ir.VectorType(ir.FloatType(), VECTOR)


def _vector_at(context: Any, builder: Any, signature: Any, args: Any, number: int) -> Any:
    """The address of 16 floats in the array `args[number]`, at the index that follows it."""
    data = context.make_array(signature.args[number])(context, builder, args[number]).data
    return builder.bitcast(builder.gep(data, [args[number + 1]]), _FLOATS.as_pointer())


@intrinsic
def clear_vector(_: Any, target: Any, at: Any) -> Any:
    """target[at : at + 16] = 0, on a flat float32 array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(_FLOATS(0.0), _vector_at(context, builder, signature, args, 0), align=4)
        return context.get_dummy_value()

    return types.void(target, types.int64), generate


def _vector_sum(rectify: bool) -> Any:
    @intrinsic
    def add(_: Any, target: Any, at: Any, source: Any, start: Any, scale: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            addresses = [_vector_at(context, builder, signature, args, i) for i in (0, 2)]
            total, term = (builder.load(address, align=4) for address in addresses)
            if rectify:
                term = builder.select(
                    builder.fcmp_ordered(">", term, _FLOATS(0.0)), term, _FLOATS(0.0)
                )
            factor = builder.insert_element(_FLOATS(None), args[4], _I32(0))
            factor = builder.shuffle_vector(factor, factor, ir.VectorType(_I32, VECTOR)(None))
            builder.store(builder.fadd(total, builder.fmul(factor, term)), addresses[0], align=4)
            return context.get_dummy_value()

        return types.void(target, types.int64, source, types.int64, types.float32), generate

    return add


# target[at : at + 16] += scale * source[start : start + 16], on flat float32 arrays, as one vector.
add_vector = _vector_sum(rectify=False)
# The same, with the source's negative values taken as zero.
add_positive_vector = _vector_sum(rectify=True)
