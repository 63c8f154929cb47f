"""The innermost loop of a sweep, as LLVM code: Numba would not keep its sums in vector registers."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

WIDTH = 8  # lanes
_FLAGS = ("contract",)


@intrinsic
def multiply(_: Any, spectrum: Any, start: Any, first: Any, second: Any, lane: Any, out: Any) -> Any:
    """Set `out[n]` to `spectrum[:, start : start + rows] @ table[:, lane : lane + WIDTH]`, for two tables.

    spectrum: [4, any]. first, second: [rows, lanes]. out: [2, 4, WIDTH]. All are contiguous, and of one dtype.
    It also fetches the same lanes of what follows each table in memory.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        weights, *tables, result = (
            context.make_array(signature.args[n])(context, builder, values[n]) for n in (0, 2, 3, 5)
        )
        vector, index = ir.VectorType(context.get_value_type(out.dtype), WIDTH), values[1].type
        (rows, lanes), (_, length) = (cgutils.unpack_tuple(builder, each.shape) for each in (tables[0], weights))
        sums = [[cgutils.alloca_once_value(builder, vector(None)) for _ in range(4)] for _ in tables]
        hint = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        prefetch = cgutils.get_or_insert_function(builder.module, hint, "llvm.prefetch.p0")

        def at(array: Any, offset: Any, kind: Any) -> Any:
            return builder.bitcast(builder.gep(array.data, [offset]), kind)

        with cgutils.for_range(builder, rows) as loop:
            place, factors = builder.add(builder.mul(loop.index, lanes), values[4]), []
            for n in range(4):
                offset = builder.add(builder.mul(length, index(n)), builder.add(values[1], loop.index))
                one = builder.insert_element(vector(None), builder.load(builder.gep(weights.data, [offset])), index(0))
                factors.append(builder.shuffle_vector(one, one, ir.VectorType(cgutils.int32_t, WIDTH)(None)))
            for table, own in zip(tables, sums, strict=True):
                ahead = at(table, builder.add(place, table.nitems), cgutils.voidptr_t)
                builder.call(prefetch, [ahead, *map(cgutils.int32_t, (0, 2, 1))])
                line = builder.load(at(table, place, vector.as_pointer()), align=4)
                for factor, total in zip(factors, own, strict=True):
                    term = builder.fmul(factor, line, flags=_FLAGS)
                    builder.store(builder.fadd(builder.load(total), term, flags=_FLAGS), total)
        for n, total in enumerate(sums[0] + sums[1]):
            builder.store(builder.load(total), at(result, index(n * WIDTH), vector.as_pointer()), 4)

    return types.void(spectrum, types.intp, first, second, types.intp, out), generate
