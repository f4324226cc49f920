"""Vector intrinsics that find spikes, add up the weights that they select, and multiply matrices.

They are written in LLVM IR, because numba's loops would not keep the sums in vector registers.
A vector is one SIMD register, and a lane is one of its elements. A tile is the part of a matrix
product that fits in the registers: `TILE_ROWS` rows of `TILE_VECTORS` vectors.

`tail` is the number of elements that are left for the last of several vectors. Lanes beyond it are
neither read nor written. `intrinsics` explains the form of these functions.
"""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic

from .intrinsics import I32, I64, broadcast, call_llvm, cgutils


def _detect_vector_sizes() -> tuple[int, int]:
    """The bytes in a vector, and the most rows of a tile that leave registers for its operands."""
    try:
        features = binding.get_host_cpu_features()
    except RuntimeError:
        features = {}
    if features.get("avx512f"):
        return 64, 8
    if features.get("avx"):
        return 32, 4
    return 16, 4


VECTOR_BYTES, TILE_ROWS = _detect_vector_sizes()
TILE_VECTORS = 3
TAPS = 9  # the weights of a filter that are handled at once; a 3 × 3 filter has this many


class _Vectors:
    """Builds the IR for operations on `count` consecutive vectors of floats."""

    def __init__(self, builder: Any, pointer_type: Any, count: int, tail: Any) -> None:
        bits = pointer_type.dtype.bitwidth
        self.builder = builder
        self.count = count
        self.lanes = 8 * VECTOR_BYTES // bits
        self.type = ir.VectorType(ir.FloatType() if bits == 32 else ir.DoubleType(), self.lanes)
        self.type_name = f"v{self.lanes}f{bits}"  # as in the names of LLVM's intrinsics
        self.zero = self.type(None)
        self.lane_numbers = ir.VectorType(I32, self.lanes)(list(range(self.lanes)))
        self.tail_mask = builder.icmp_signed("<", self.lane_numbers, self.broadcast_int32(tail))

    def broadcast_int32(self, integer: Any) -> Any:
        return broadcast(self.builder, self.builder.trunc(integer, I32), self.lanes)

    def to_bits(self, flags: Any) -> Any:
        """Convert a vector of booleans to an int64 with a bit for each lane."""
        return self.builder.zext(self.builder.bitcast(flags, ir.IntType(self.lanes)), I64)

    def load(self, base: Any, offset: Any, padded: bool = False) -> list[Any]:
        """Load the vectors at `base[offset:]`. If the row is `padded`, the tail needs no mask."""
        addresses = self._addresses(base, offset)
        if padded:
            return [self.builder.load(address, align=4) for address in addresses]
        last = self._call_masked(
            "load", self.type, addresses[-1], I32(4), self.tail_mask, self.zero
        )
        return [self.builder.load(address, align=4) for address in addresses[:-1]] + [last]

    def make_accumulators(self, initial: list[Any] | None = None) -> list[Any]:
        """Make a variable for each vector of a sum. LLVM will keep them in registers."""
        if initial is None:
            initial = [self.zero] * self.count
        return [cgutils.alloca_once_value(self.builder, value) for value in initial]

    def multiply_add(self, accumulators: list[Any], factor: Any, row: list[Any]) -> None:
        """accumulators += factor · row"""
        factors = broadcast(self.builder, factor, self.lanes)
        name = f"llvm.fmuladd.{self.type_name}"
        for accumulator, vector in zip(accumulators, row, strict=True):
            total = self.builder.load(accumulator)
            total = call_llvm(self.builder, name, self.type, factors, vector, total)
            self.builder.store(total, accumulator)

    def store_sum(self, target: Any, source: Any, offset: Any, accumulators: list[Any]) -> None:
        """target[offset:] = source[offset:] + accumulators"""
        sums = []
        for vector, accumulator in zip(self.load(source, offset), accumulators, strict=True):
            sums.append(self.builder.fadd(vector, self.builder.load(accumulator)))
        self.store(target, offset, sums)

    def store(self, target: Any, offset: Any, row: list[Any]) -> None:
        """target[offset:] = row"""
        addresses = self._addresses(target, offset)
        for vector, address in zip(row[:-1], addresses[:-1], strict=True):
            self.builder.store(vector, address, align=4)
        self._call_masked("store", ir.VoidType(), row[-1], addresses[-1], I32(4), self.tail_mask)

    def _addresses(self, base: Any, offset: Any) -> list[Any]:
        addresses = []
        for number in range(self.count):
            element = self.builder.gep(base, [self.builder.add(offset, I64(number * self.lanes))])
            addresses.append(self.builder.bitcast(element, self.type.as_pointer()))
        return addresses

    def _call_masked(self, operation: str, result_type: Any, *args: Any) -> Any:
        name = f"llvm.masked.{operation}.{self.type_name}.p0"
        return call_llvm(self.builder, name, result_type, *args)


@intrinsic
def nonzero_bits(typing_context: Any, values: Any, start: Any, count: Any) -> Any:
    """Set a bit for each of `values[start : start + count]` that is not 0, up to one vector."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values, start, count = args
        vectors = _Vectors(builder, signature.args[0], 1, count)
        (vector,) = vectors.load(values, start)
        return vectors.to_bits(builder.fcmp_unordered("!=", vector, vectors.zero))

    return types.uint64(values, types.int64, types.int64), generate


@intrinsic
def list_nonzeros(typing_context: Any, target: Any, values: Any, start: Any, count: Any) -> Any:
    """Write the index of each of `values[start : start + count]` that is not 0, up to one vector.

    It may overwrite a whole vector of the int32 `target`. Returns the number of indices.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        target, values, start, count = args
        vectors = _Vectors(builder, signature.args[1], 1, count)
        (vector,) = vectors.load(values, start)
        is_nonzero = builder.fcmp_unordered("!=", vector, vectors.zero)
        indices = builder.add(vectors.broadcast_int32(start), vectors.lane_numbers)
        bits = vectors.to_bits(is_nonzero)
        if VECTOR_BYTES == 64:
            name = "llvm.x86.avx512.mask.compress.v16i32"
            packed = call_llvm(builder, name, indices.type, indices, indices.type(None), is_nonzero)
            builder.store(packed, builder.bitcast(target, indices.type.as_pointer()), align=4)
        else:
            # To avoid branches, every lane is stored. The next lane overwrites one that is 0.
            for lane in range(vectors.lanes):
                found_before = builder.ctpop(builder.and_(bits, I64((1 << lane) - 1)))
                index = builder.extract_element(indices, I32(lane))
                builder.store(index, builder.gep(target, [found_before]))
        return builder.ctpop(bits)

    return types.int64(target, values, types.int64, types.int64), generate


@intrinsic
def copy_lanes(typing_context: Any, target: Any, source: Any, count: Any) -> Any:
    """Copy `source[:count]` to `target`, up to one vector."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        target, source, count = args
        vectors = _Vectors(builder, signature.args[0], 1, count)
        vectors.store(target, I64(0), vectors.load(source, I64(0)))
        return context.get_dummy_value()

    return types.void(target, source, types.int64), generate


def _make_tap_sum(onto_window: bool) -> Any:
    @intrinsic
    def tap_sum(
        typing_context: Any,
        target: Any,
        source: Any,
        taps: Any,
        places: Any,
        values: Any,
        count: Any,
    ) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            target, source, taps, places, values, count = args
            vector = _Vectors(builder, signature.args[0], 1, I64(VECTOR_BYTES))
            in_window = [builder.load(builder.gep(taps, [I64(tap)])) for tap in range(TAPS)]
            in_row = [I64(tap * vector.lanes) for tap in range(TAPS)]
            target_offsets, source_offsets = (
                (in_window, in_row) if onto_window else (in_row, in_window)
            )
            totals = [vector.make_accumulators() for _ in range(TAPS)]
            with cgutils.for_range(builder, count) as loop:
                place = builder.sext(builder.load(builder.gep(places, [loop.index])), I64)
                value = builder.load(builder.gep(values, [loop.index]))
                start = builder.gep(source, [place])
                for total, offset in zip(totals, source_offsets, strict=True):
                    vector.multiply_add(total, value, vector.load(start, offset, padded=True))
            for total, offset in zip(totals, target_offsets, strict=True):
                vector.store_sum(target, target, offset, total)
            return context.get_dummy_value()

        return types.void(target, source, taps, places, values, types.int64), generate

    return tap_sum


# Both take (target, source, taps, places, values, count). For each of `TAPS` vectors k, they do
#     target[k] += Σ values[i] · (source + places[i])[k], summed over i < count.
# In a row, these vectors follow each other. In a window, vector k starts at the offset taps[k].
add_rows_to_window = _make_tap_sum(onto_window=True)
add_windows_to_row = _make_tap_sum(onto_window=False)


def make_weighted_row_sum(vector_count: int) -> Any:
    """Make an intrinsic for target[c] = source[c] + Σ_k factors[k] · matrix[rows[k], c].

    It covers `vector_count` vectors of columns c. Its `sizes` are the first column, the tail, the
    stride of the matrix's rows, and the number of rows to add.
    """

    @intrinsic
    def weighted_row_sum(
        typing_context: Any,
        target: Any,
        source: Any,
        matrix: Any,
        rows: Any,
        factors: Any,
        sizes: Any,
    ) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            target, source, matrix, rows, factors, sizes = args
            column, tail, row_stride, row_count = cgutils.unpack_tuple(builder, sizes)
            vectors = _Vectors(builder, signature.args[0], vector_count, tail)
            total = vectors.make_accumulators()
            with cgutils.for_range(builder, row_count) as loop:
                row = builder.load(builder.gep(rows, [loop.index]))
                factor = builder.load(builder.gep(factors, [loop.index]))
                offset = builder.add(builder.mul(builder.sext(row, I64), row_stride), column)
                vectors.multiply_add(total, factor, vectors.load(matrix, offset))
            vectors.store_sum(target, source, column, total)
            return context.get_dummy_value()

        sizes_type = types.UniTuple(types.int64, 4)
        return types.void(target, source, matrix, rows, factors, sizes_type), generate

    return weighted_row_sum


def make_tile_product(row_count: int, vector_count: int) -> Any:
    """Make an intrinsic for one tile of target = source + left · matrix + bias.

    The tile has `row_count` rows and `vector_count` vectors of columns. The `panel` holds those
    columns of the square matrix, and then of the bias: size + 1 rows of `TILE_VECTORS` vectors.
    The `sizes` are the first column, the tail, the size, the tile's first row, and the last row
    of `left`.
    """

    @intrinsic
    def tile_product(
        typing_context: Any, target: Any, source: Any, left: Any, panel: Any, sizes: Any
    ) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            target, source, left, panel, sizes = args
            column, tail, size, first_row, last_row = cgutils.unpack_tuple(builder, sizes)
            vectors = _Vectors(builder, signature.args[0], vector_count, tail)
            panel_width = I64(TILE_VECTORS * vectors.lanes)
            row_starts = []
            for number in range(row_count):  # a tile that reaches past the last row repeats it
                row = builder.add(first_row, I64(number))
                row = builder.select(builder.icmp_signed("<", row, last_row), row, last_row)
                row_starts.append(builder.mul(row, size))
            bias = vectors.load(panel, builder.mul(size, panel_width), padded=True)
            totals = [vectors.make_accumulators(bias) for _ in row_starts]
            with cgutils.for_range(builder, size) as loop:
                weights = vectors.load(panel, builder.mul(loop.index, panel_width), padded=True)
                for row_start, total in zip(row_starts, totals, strict=True):
                    factor = builder.load(builder.gep(left, [builder.add(row_start, loop.index)]))
                    vectors.multiply_add(total, factor, weights)
            for row_start, total in zip(row_starts, totals, strict=True):
                vectors.store_sum(target, source, builder.add(row_start, column), total)
            return context.get_dummy_value()

        return types.void(target, source, left, panel, types.UniTuple(types.int64, 5)), generate

    return tile_product
