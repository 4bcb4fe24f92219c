"""Asking the processor for memory ahead of its use, in compiled loops that jump about in it."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def _prefetch(_: Any, array: Any, at: Any) -> Any:
    """Start loading the flat position `at` of a C-contiguous array. One outside it is harmless."""

    def lower(context: Any, builder: Any, _: Any, args: Any) -> None:
        data = context.make_array(array)(context, builder, args[0]).data
        pointer, flag = (
            builder.bitcast(builder.gep(data, args[1:]), cgutils.voidptr_t),
            ir.IntType(32),
        )
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, flag, flag, flag])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [pointer, flag(0), flag(3), flag(1)])  # to read data, and to keep it

    return types.none(array, at), lower


# Its callers give no first argument, which no annotation can say.
prefetch: Any = intrinsic(_prefetch)
