"""The machine code of the `native` functions in `blas`, which says what each does."""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from stream_adjust.linalg.routines import ROUTINES, address

# Kernels call the routines by name, because code with an address in it cannot be cached.
for _name in ROUTINES:
    binding.add_symbol(f"stream_adjust_{_name}", address(_name))


def _at(typing_context: Any, base: Any, offset: Any) -> Any:
    is_array = isinstance(base, types.Array)
    if is_array and base.layout != "C":
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start = context.make_array(base)(context, builder, args[0]).data if is_array else args[0]
        return builder.gep(start, [args[1]], inbounds=True)

    # Numba cannot branch on a boolean that it read through a pointer.
    element = types.uint8 if base.dtype == types.boolean else base.dtype
    return types.CPointer(element)(base, types.intp), generate


def _local(typing_context: Any, unrolled: Any, work: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if len(unrolled):
            room = cgutils.alloca_once(builder, ir.ArrayType(ir.DoubleType(), len(unrolled) ** 2))
            return builder.bitcast(room, ir.DoubleType().as_pointer())
        return builder.gep(context.make_array(work)(context, builder, args[1]).data, [args[2]])

    return types.CPointer(types.float64)(unrolled, work, types.intp), generate


def _call(typing_context: Any, name: Any, arguments: Any) -> Any:
    if not isinstance(name, types.StringLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        references = []
        for kind, value in zip(arguments, cgutils.unpack_tuple(builder, args[1]), strict=True):
            if not isinstance(kind, types.CPointer):
                value = cgutils.alloca_once_value(builder, value)
            references.append(builder.bitcast(value, cgutils.voidptr_t))
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(references))
        symbol = f"stream_adjust_{name.literal_value}"
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbol), references)
        return context.get_dummy_value()

    return types.none(name, arguments), generate


def _eliminate(
    typing_context: Any,
    x: Any,
    own: Any,
    r: Any,
    count: Any,
    weights: Any,
    step: Any,
    rows: Any,
    scale: Any,
) -> Any:
    """Work on four numbers at a time, which the compiler does not attempt on such short rows."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        x, own, r, count, weights, step, rows, scale = args
        in_fours = builder.and_(r, r.type(-4))
        for lanes, start, stop in ((4, r.type(0), in_fours), (1, in_fours, r)):
            with cgutils.for_range_slice(builder, start, stop, r.type(lanes)) as (column, _):
                target = _lanes_at(builder, x, column, lanes)
                total = cgutils.alloca_once(builder, ir.VectorType(scale.type, lanes))
                kept = builder.fmul(builder.load(target, align=8), _spread(builder, own, lanes))
                builder.store(kept, total)
                with cgutils.for_range(builder, count) as loop:
                    weight = builder.load(builder.gep(weights, [builder.mul(loop.index, step)]))
                    offset = builder.add(builder.mul(loop.index, r), column)
                    row = builder.load(_lanes_at(builder, rows, offset, lanes), align=8)
                    product = builder.fmul(_spread(builder, weight, lanes), row)
                    builder.store(builder.fsub(builder.load(total), product), total)
                result = builder.fmul(builder.load(total), _spread(builder, scale, lanes))
                builder.store(result, target, align=8)
        return context.get_dummy_value()

    size = types.intp
    return types.none(x, types.float64, size, size, weights, size, rows, types.float64), generate


def _lanes_at(builder: Any, start: Any, offset: Any, lanes: int) -> Any:
    vector = ir.VectorType(ir.DoubleType(), lanes)
    return builder.bitcast(builder.gep(start, [offset]), vector.as_pointer())


def _spread(builder: Any, value: Any, lanes: int) -> Any:
    vector = ir.VectorType(value.type, lanes)(None)
    for lane in range(lanes):
        vector = builder.insert_element(vector, value, ir.IntType(32)(lane))
    return vector


eliminate: Any = intrinsic(_eliminate)
at: Any = intrinsic(_at)
local: Any = intrinsic(_local)
call: Any = intrinsic(prefer_literal=True)(_call)
