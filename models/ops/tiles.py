"""One tile of a matrix product, with its running sums held in vector registers.

BLAS first copies its operands into a packed layout, which on matrices of a few dozen rows takes as long as the
arithmetic. Numba's loops do not keep sums in registers, so the inner loop is written as portable LLVM code.
"""

from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, codegen
from numba.extending import intrinsic

_FEATURES = codegen.get_host_cpu_features() if numba.config.CPU_FEATURES is None else numba.config.CPU_FEATURES
# The rows of a tile, and the numbers in a vector. A wide tile's sums take three quarters of the registers.
SIDE = 8 if "+avx512f" in _FEATURES else 4
WIDE = 3 * SIDE
_VECTOR, _INDEX = ir.VectorType(ir.DoubleType(), SIDE), ir.IntType(32)


def _tile(width: int) -> Any:
    """Return code for C += scale · A B on `rows` ≤ `SIDE` rows and `width` columns, or fewer `columns` if it is narrow.

    Each matrix is its address and its bytes from row to row, and A also has those from column to column. If `divides`,
    the tile is then divided by the lower triangle that follows A's first `depth` columns.
    """

    @intrinsic
    def tile(typing: Any, C: Any, A: Any, B: Any, rows: Any, columns: Any, depth: Any, scale: Any, divides: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            (C, A, B), (rows, columns, depth, scale, divides) = (
                [cgutils.unpack_tuple(builder, each) for each in arguments[:3]],
                arguments[3:],
            )
            number = rows.type

            def call(name: str, result: Any, *given: Any) -> Any:
                kind = ir.FunctionType(result, [each.type for each in given])
                return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}"), given)

            def repeated(value: Any) -> Any:
                blank = ir.VectorType(value.type, SIDE)(None)
                lane = builder.insert_element(blank, value, _INDEX(0))
                return builder.shuffle_vector(lane, lane, ir.VectorType(_INDEX, SIDE)(None))

            def at(matrix: Any, i: Any, offset: Any, kind: Any) -> Any:
                start = builder.inttoptr(matrix[0], ir.IntType(8).as_pointer())
                return builder.bitcast(builder.gep(builder.gep(start, [offset]), [builder.mul(i, matrix[1])]), kind)

            def entry(i: Any, k: Any) -> Any:
                return builder.load(at(A, i, builder.mul(k, A[2]), _VECTOR.element.as_pointer()))

            def load(matrix: Any, i: Any, j: int) -> Any:
                where = at(matrix, i, number(8 * j), _VECTOR.as_pointer())
                return call(f"masked.load.v{SIDE}f64.p0", _VECTOR, where, _INDEX(8), mask, _VECTOR(None))

            def add(total: Any, left: Any, right: Any) -> None:
                builder.store(call(f"fmuladd.v{SIDE}f64", _VECTOR, left, right, builder.load(total)), total)

            lanes = ir.VectorType(number, SIDE)(list(range(SIDE)))
            mask = builder.icmp_signed("<", lanes, repeated(columns if width == SIDE else number(SIDE)))
            # Rows past the end repeat the last one. The rows are stored backwards, so its own sums are those that stay.
            row = [call("smin.i64", number, number(i), builder.sub(rows, number(1))) for i in range(SIDE)]
            starts = range(0, width, SIDE)
            sums = {(i, j): cgutils.alloca_once_value(builder, _VECTOR(None)) for i in range(SIDE) for j in starts}
            with cgutils.for_range(builder, depth) as loop:
                right = {j: load(B, loop.index, j) for j in starts}
                for (i, j), total in sums.items():
                    add(total, repeated(entry(row[i], loop.index)), right[j])
            for (i, j), total in sums.items():
                product = builder.load(total)
                builder.store(load(C, row[i], j), total)
                add(total, repeated(scale), product)
            with builder.if_then(divides):
                for k in range(SIDE):
                    factors = [entry(row[i], builder.add(depth, row[k])) for i in range(k, SIDE)]
                    for j in starts:
                        done = builder.fmul(builder.load(sums[k, j]), repeated(builder.fdiv(scale.type(1), factors[0])))
                        builder.store(done, sums[k, j])
                        for i, factor in enumerate(factors[1:], k + 1):
                            add(sums[i, j], builder.fneg(repeated(factor)), done)
            for (i, j), total in reversed(sums.items()):
                where = at(C, row[i], number(8 * j), _VECTOR.as_pointer())
                call(f"masked.store.v{SIDE}f64.p0", ir.VoidType(), builder.load(total), where, _INDEX(8), mask)

        return numba.void(C, A, B, numba.int64, numba.int64, numba.int64, numba.float64, numba.boolean), emit

    return tile


wide, narrow = _tile(WIDE), _tile(SIDE)
