"""Sums of a matrix's rows, held in vector registers, where numba's loops would not keep them."""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic

from .intrinsics import call_llvm, cgutils

_I32, _I64 = ir.IntType(32), ir.IntType(64)


def _registers() -> tuple[int, int]:
    """The bytes in a vector, and the rows of a tile that leave registers for its operands."""
    try:
        features = binding.get_host_cpu_features()
    except RuntimeError:
        return 16, 4
    return (64, 8) if features.get("avx512f") else (32, 4) if features.get("avx") else (16, 4)


VECTOR_BYTES, TILE_ROWS = _registers()
TILE_VECTORS = 3


class _Vectors:
    """Builds operations on a run of vectors, of whose last only `tail` elements exist."""

    def __init__(self, builder: Any, pointer: Any, count: int, tail: Any) -> None:
        self.builder, self.count = builder, count
        element = ir.FloatType() if pointer.dtype.bitwidth == 32 else ir.DoubleType()
        self.lanes = 8 * VECTOR_BYTES // pointer.dtype.bitwidth
        self.type, self.name = (
            ir.VectorType(element, self.lanes),
            f"v{self.lanes}f{pointer.dtype.bitwidth}",
        )
        numbers = ir.Constant(ir.VectorType(_I32, self.lanes), list(range(self.lanes)))
        self.mask = builder.icmp_signed("<", numbers, self.spread(builder.trunc(tail, _I32)))

    def spread(self, value: Any) -> Any:
        one = self.builder.insert_element(
            ir.VectorType(value.type, self.lanes)(None), value, _I32(0)
        )
        return self.builder.shuffle_vector(one, one, ir.VectorType(_I32, self.lanes)(None))

    def load(self, base: Any, offset: Any, padded: bool = False) -> list[Any]:
        *whole, last = places = self._places(base, offset)
        if padded:
            return [self.builder.load(place, align=4) for place in places]
        rest = self._masked("load", self.type, last, _I32(4), self.mask, self.type(None))
        return [*(self.builder.load(place, align=4) for place in whole), rest]

    def add_into(self, target: Any, source: Any, offset: Any, sums: list[Any]) -> None:
        terms = zip(self.load(source, offset), sums, strict=True)
        values = [self.builder.fadd(term, self.builder.load(total)) for term, total in terms]
        *whole, last = self._places(target, offset)
        for value, place in zip(values, whole, strict=False):
            self.builder.store(value, place, align=4)
        self._masked("store", ir.VoidType(), values[-1], last, _I32(4), self.mask)

    def sums(self, first: list[Any]) -> list[Any]:
        return [cgutils.alloca_once_value(self.builder, value) for value in first]

    def accumulate(self, sums: list[Any], factor: Any, row: list[Any]) -> None:
        factor = self.spread(factor)
        for total, term in zip(sums, row, strict=True):
            arguments = factor, term, self.builder.load(total)
            self.builder.store(
                call_llvm(self.builder, f"llvm.fmuladd.{self.name}", self.type, *arguments), total
            )

    def _places(self, base: Any, offset: Any) -> list[Any]:
        starts = (self.builder.add(offset, _I64(n * self.lanes)) for n in range(self.count))
        return [
            self.builder.bitcast(self.builder.gep(base, [at]), self.type.as_pointer())
            for at in starts
        ]

    def _masked(self, action: str, result: Any, *arguments: Any) -> Any:
        return call_llvm(self.builder, f"llvm.masked.{action}.{self.name}.p0", result, *arguments)


@intrinsic
def nonzero_bits(_: Any, values: Any, at: Any, count: Any) -> Any:
    """A bit for each of `values[at : at + count]` that is not zero, for at most one vector."""

    def generate(_: Any, builder: Any, signature: Any, args: Any) -> Any:
        vectors = _Vectors(builder, values, 1, args[2])
        flags = builder.fcmp_unordered("!=", vectors.load(args[0], args[1])[0], vectors.type(None))
        return builder.zext(builder.bitcast(flags, ir.IntType(vectors.lanes)), _I64)

    return types.uint64(values, types.int64, types.int64), generate


@intrinsic
def list_ones(_: Any, target: Any, values: Any, count: Any, first: Any, step: Any) -> Any:
    """Write first + n · step for each n at which one vector of `values[:count]` holds a 1.

    Returns how many there are, and whether all the others are 0. A whole vector may be written.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vectors = _Vectors(builder, values, 1, args[2])
        (found,), whole = vectors.load(args[1], _I64(0)), ir.VectorType(_I32, vectors.lanes)
        flags = builder.fcmp_ordered("==", found, vectors.type(1.0))
        first, step = (vectors.spread(builder.trunc(arg, _I32)) for arg in args[3:])
        numbers = builder.add(first, builder.mul(step, whole(list(range(vectors.lanes)))))
        bits, nonzero = (
            builder.zext(builder.bitcast(mask, ir.IntType(vectors.lanes)), _I64)
            for mask in (flags, builder.fcmp_unordered("!=", found, vectors.type(None)))
        )
        if VECTOR_BYTES == 64:
            name = "llvm.x86.avx512.mask.compress.v16i32"
            packed = call_llvm(builder, name, whole, numbers, whole(None), flags)
            builder.store(packed, builder.bitcast(args[0], whole.as_pointer()), align=4)
        else:  # with no branch: one that is not wanted is overwritten by the next
            for lane in range(vectors.lanes):
                at = builder.ctpop(builder.and_(bits, _I64((1 << lane) - 1)))
                builder.store(
                    builder.extract_element(numbers, _I32(lane)), builder.gep(args[0], [at])
                )
        results = builder.ctpop(bits), builder.icmp_unsigned("==", bits, nonzero)
        return context.make_tuple(builder, signature.return_type, results)

    return types.Tuple((types.int64, types.boolean))(target, values, *[types.int64] * 3), generate


def summing(count: int) -> Any:
    """target[c] = bias[c] + Σ_k matrix[starts[k] + c], for `count` vectors of padded rows."""
    chains = max(1, 4 // count)  # so that a sum need not wait for the one before it

    @intrinsic
    def add(_: Any, target: Any, bias: Any, matrix: Any, starts: Any, terms: Any, tail: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
            vectors = _Vectors(builder, target, count, args[5])
            sums = [vectors.sums([vectors.type(None)] * count) for _ in range(chains)]
            blank = cgutils.alloca_once_value(builder, ir.ArrayType(vectors.type, count)(None))
            zeros = builder.bitcast(blank, args[2].type)

            def add_row(own: list[Any], number: Any, is_real: Any = None) -> None:
                start = builder.sext(builder.load(builder.gep(args[3], [number])), _I64)
                row = builder.gep(args[2], [start])
                if is_real is not None:
                    row = builder.select(is_real, row, zeros)
                for total, term in zip(own, vectors.load(row, _I64(0), padded=True), strict=True):
                    builder.store(builder.fadd(builder.load(total), term), total)

            rounds = builder.udiv(args[4], _I64(chains))
            with cgutils.for_range(builder, rounds) as loop:
                for chain, own in enumerate(sums):
                    add_row(own, builder.add(builder.mul(loop.index, _I64(chains)), _I64(chain)))
            for chain, own in enumerate(sums[:-1]):
                number = builder.add(builder.mul(rounds, _I64(chains)), _I64(chain))
                add_row(own, number, builder.icmp_signed("<", number, args[4]))
            for own in sums[1:]:
                for total, other in zip(sums[0], own, strict=True):
                    builder.store(builder.fadd(builder.load(total), builder.load(other)), total)
            vectors.add_into(args[0], args[1], _I64(0), sums[0])
            return context.get_dummy_value()

        return types.void(target, bias, matrix, starts, types.int64, types.int64), generate

    return add


def gathering(count: int) -> Any:
    """target[c] = source[c] + Σ_k factors[k] · matrix[rows[k], c], for `count` vectors of c."""

    @intrinsic
    def gather(
        _: Any, target: Any, source: Any, matrix: Any, rows: Any, factors: Any, sizes: Any
    ) -> Any:
        def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
            column, tail, stride, terms = cgutils.unpack_tuple(builder, args[5])
            vectors = _Vectors(builder, target, count, tail)
            sums = vectors.sums([vectors.type(None)] * count)
            with cgutils.for_range(builder, terms) as loop:
                row, factor = (builder.load(builder.gep(args[n], [loop.index])) for n in (3, 4))
                at = builder.add(builder.mul(builder.sext(row, _I64), stride), column)
                vectors.accumulate(sums, factor, vectors.load(args[2], at))
            vectors.add_into(args[0], args[1], column, sums)
            return context.get_dummy_value()

        return types.void(
            target, source, matrix, rows, factors, types.UniTuple(types.int64, 4)
        ), generate

    return gather


def multiplying(height: int, count: int) -> Any:
    """target = source + left · panel, for `height` rows and `count` vectors of a square matrix.

    A panel is [size + 1, TILE_VECTORS] vectors, and its last row is the bias.
    """

    @intrinsic
    def multiply(_: Any, target: Any, source: Any, left: Any, panel: Any, sizes: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
            column, tail, size, first, last = cgutils.unpack_tuple(builder, args[4])
            vectors = _Vectors(builder, target, count, tail)
            width = _I64(TILE_VECTORS * vectors.lanes)
            starts = []
            for number in range(height):  # rows past the last repeat it
                row = builder.add(first, _I64(number))
                starts.append(
                    builder.mul(
                        builder.select(builder.icmp_signed("<", row, last), row, last), size
                    )
                )
            bias = vectors.load(args[3], builder.mul(size, width), padded=True)
            sums = [vectors.sums(bias) for _ in starts]
            with cgutils.for_range(builder, size) as loop:
                terms = vectors.load(args[3], builder.mul(loop.index, width), padded=True)
                for start, own in zip(starts, sums, strict=True):
                    factor = builder.load(builder.gep(args[2], [builder.add(start, loop.index)]))
                    vectors.accumulate(own, factor, terms)
            for start, own in zip(starts, sums, strict=True):
                vectors.add_into(args[0], args[1], builder.add(start, column), own)
            return context.get_dummy_value()

        return types.void(target, source, left, panel, types.UniTuple(types.int64, 5)), generate

    return multiply
