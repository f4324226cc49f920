"""Machine operations that numba does not offer: raw pointers, atomics, prefetching and the like.

numba calls an `@intrinsic` function while it compiles, with a typing context and the types of the
arguments. The function returns the call's signature and `generate`, which builds the LLVM IR from
the arguments' values. Compiled code calls it without the typing context.
"""

import platform
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ..._private_api import import_from_numba

cgutils = import_from_numba("cgutils")

I32 = ir.IntType(32)
I64 = ir.IntType(64)
VECTOR_FLOATS = (
    16  # the floats that `clear_vector`, `add_vector` and `add_positive_vector` handle at once
)
_FLOAT_VECTOR = ir.VectorType(ir.FloatType(), VECTOR_FLOATS)
_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
_FLUSH_TO_ZERO = 0x8000  # a bit of x86's floating-point control register, MXCSR


def call_llvm(builder: Any, name: str, result_type: Any, *args: Any) -> Any:
    """Build a call of an LLVM intrinsic or a C function."""
    function_type = ir.FunctionType(result_type, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, function_type, name), args)


def broadcast(builder: Any, value: Any, lanes: int) -> Any:
    """Build a vector that holds `value` in every lane."""
    vector = builder.insert_element(ir.VectorType(value.type, lanes)(None), value, I32(0))
    return builder.shuffle_vector(vector, vector, ir.VectorType(I32, lanes)(None))


def _element_address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    """Build the address of an element of a contiguous array, indexed as if it were flat."""
    data = context.make_array(array_type)(context, builder, array).data
    return builder.gep(data, [index])


@intrinsic
def pointer(typing_context: Any, address: Any, dtype: Any) -> Any:
    """Convert an address to a pointer, which is indexed without bounds checks or wrap-around."""
    pointer_type = types.CPointer(dtype.instance_type)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(pointer_type))

    return pointer_type(types.int64, dtype), generate


@intrinsic
def pointer_to(typing_context: Any, array: Any, index: Any) -> Any:
    """Return a pointer to an element of a contiguous array, indexed as if it were flat."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _element_address(context, builder, array, *args)

    return types.CPointer(array.dtype)(array, types.int64), generate


@intrinsic
def offset_pointer(typing_context: Any, base: Any, count: Any) -> Any:
    """Return the pointer that is `count` elements after the pointer `base`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.gep(args[0], [args[1]])

    return base(base, types.int64), generate


@intrinsic
def select(typing_context: Any, condition: Any, if_true: Any, if_false: Any) -> Any:
    """Compute `if_true if condition else if_false` without a branch."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(*args)

    return if_true(types.boolean, if_true, if_true), generate


@intrinsic
def reinterpret(typing_context: Any, value: Any, dtype: Any) -> Any:
    """Read the bits of `value` as another type of the same size."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(signature.return_type))

    return dtype.instance_type(value, dtype), generate


@intrinsic
def trailing_zeros(typing_context: Any, bits: Any) -> Any:
    """Return the position of the lowest bit that is set."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        zero_is_undefined = ir.IntType(1)(0)
        return builder.cttz(args[0], zero_is_undefined)

    return bits(bits), generate


@intrinsic
def vectorise_freely(typing_context: Any) -> Any:
    """Promise that the caller's pointer arguments never overlap, and allow it 512-bit vectors."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        for argument in builder.function.args:
            if isinstance(argument.type, ir.PointerType):
                argument.add_attribute("noalias")
        # llvmlite's own `add` rejects any attribute that is not on its list.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return types.void(), generate


@intrinsic
def fetch_and_increment(typing_context: Any, address: Any) -> Any:
    """Atomically add one to the int64 at `address`, and return its old value."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        counter = builder.inttoptr(args[0], I64.as_pointer())
        return builder.atomic_rmw("add", counter, I64(1), "seq_cst")

    return types.int64(types.int64), generate


@intrinsic
def atomic_load(typing_context: Any, address: Any) -> Any:
    """Atomically read the int64 at `address`, which another thread may be changing."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(builder.inttoptr(args[0], I64.as_pointer()), "acquire", align=8)

    return types.int64(types.int64), generate


@intrinsic
def yield_thread(typing_context: Any) -> Any:
    """Let another thread have this core."""
    name = "SwitchToThread" if platform.system() == "Windows" else "sched_yield"

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return call_llvm(builder, name, I32)

    return types.int32(), generate


@intrinsic
def copy_bytes(typing_context: Any, target: Any, source: Any, count: Any) -> Any:
    """Copy `count` bytes from the address `source` to the address `target`, like `memcpy`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        target, source, count = args
        target = builder.inttoptr(target, cgutils.voidptr_t)
        source = builder.inttoptr(source, cgutils.voidptr_t)
        cgutils.raw_memcpy(builder, target, source, count, itemsize=1)
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, types.int64), generate


@intrinsic
def prefetch(typing_context: Any, base: Any, index: Any) -> Any:
    """Start loading `base[index]` into the L2 cache. Any index is safe."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        base, index = args
        address = builder.bitcast(builder.gep(base, [index]), cgutils.voidptr_t)
        for_reading, into_l2, as_data = I32(0), I32(2), I32(1)
        name = "llvm.prefetch.p0"
        call_llvm(builder, name, ir.VoidType(), address, for_reading, into_l2, as_data)
        return context.get_dummy_value()

    return types.void(base, types.int64), generate


@intrinsic
def call_native(typing_context: Any, address: Any, arguments: Any) -> Any:
    """Call a `jit.native` function through its address, with a tuple of integers.

    The caller then compiles only once, whichever function it is given.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address, packed = args
        values = []
        for value, value_type in zip(cgutils.unpack_tuple(builder, packed), arguments, strict=True):
            values.append(context.cast(builder, value, value_type, types.int64))
        function_type = ir.FunctionType(ir.VoidType(), [I64] * len(values))
        builder.call(builder.inttoptr(address, function_type.as_pointer()), values)
        return context.get_dummy_value()

    return types.void(types.int64, arguments), generate


def _access_mxcsr(builder: Any, instruction: str, variable: Any) -> None:
    """Build "stmxcsr", which saves the register to `variable`, or "ldmxcsr", which sets it."""
    if _IS_X86:
        # An LLVM version with typed pointers expects a pointer to bytes.
        address = builder.bitcast(variable, cgutils.voidptr_t)
        call_llvm(builder, f"llvm.x86.sse.{instruction}", ir.VoidType(), address)


@intrinsic
def flush_denormals(typing_context: Any) -> Any:
    """Make this thread round denormal results to zero on x86, and return the previous mode.

    Every decaying trace ends up among the denormals, which x86 handles a hundred times slower.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        variable = cgutils.alloca_once_value(builder, I32(0))
        _access_mxcsr(builder, "stmxcsr", variable)
        previous_mode = builder.load(variable)
        builder.store(builder.or_(previous_mode, I32(_FLUSH_TO_ZERO)), variable)
        _access_mxcsr(builder, "ldmxcsr", variable)
        return previous_mode

    return types.int32(), generate


@intrinsic
def restore_denormals(typing_context: Any, mode: Any) -> Any:
    """Go back to the mode that `flush_denormals` returned."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        _access_mxcsr(builder, "ldmxcsr", cgutils.alloca_once_value(builder, args[0]))
        return context.get_dummy_value()

    return types.void(types.int32), generate


def _vector_address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    element = _element_address(context, builder, array_type, array, index)
    return builder.bitcast(element, _FLOAT_VECTOR.as_pointer())


@intrinsic
def clear_vector(typing_context: Any, target: Any, index: Any) -> Any:
    """Set `target[index : index + 16]` to zero, in a flat float32 array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(_FLOAT_VECTOR(0.0), _vector_address(context, builder, target, *args), align=4)
        return context.get_dummy_value()

    return types.void(target, types.int64), generate


def _make_vector_add(rectify: bool) -> Any:
    @intrinsic
    def add(typing_context: Any, target: Any, i: Any, source: Any, j: Any, scale: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            target_array, i, source_array, j, scale = args
            target_address = _vector_address(context, builder, target, target_array, i)
            source_address = _vector_address(context, builder, source, source_array, j)
            total = builder.load(target_address, align=4)
            term = builder.load(source_address, align=4)
            if rectify:
                zero = _FLOAT_VECTOR(0.0)
                term = builder.select(builder.fcmp_ordered(">", term, zero), term, zero)
            scaled = builder.fmul(broadcast(builder, scale, VECTOR_FLOATS), term)
            builder.store(builder.fadd(total, scaled), target_address, align=4)
            return context.get_dummy_value()

        return types.void(target, types.int64, source, types.int64, types.float32), generate

    return add


# add_vector(target, i, source, j, scale) does target[i : i + 16] += scale * source[j : j + 16], on
# flat float32 arrays. add_positive_vector does the same, but treats negative source values as zero.
add_vector = _make_vector_add(rectify=False)
add_positive_vector = _make_vector_add(rectify=True)
