"""A 4×4×4 block of float32 as one vector value in compiled code.

LLVM splits the 64 lanes over whatever vector registers the processor has, so code written with
cubes is vectorised by construction. Lane 16z + 4y + x holds voxel (z, y, x). Cubes support
`+ - * /` with cubes or numbers, and `>`, which gives 1 or 0 in each lane.

Arrays must be C-contiguous float32. Positions index the flattened array and are not checked.
"""

import math
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

SIDE = 4
LANES = SIDE**3

_FLOAT, _INT = ir.FloatType(), ir.IntType(32)
_VECTOR, _ROW = ir.VectorType(_FLOAT, LANES), ir.VectorType(_FLOAT, SIDE)
_ZEROS = _VECTOR([0.0] * LANES)
_TRUTH = _VECTOR([1.0] * LANES), _ZEROS
_FUSE = ["contract"]  # allows fused multiply-add
# Each Haar step pairs lanes this far apart, and skips the detail lanes of the step before it.
_HAAR_STEPS = [(1, 0), (2, 1), (4, 0), (8, 4), (16, 0), (32, 16)]


class Cube(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Cube")


_cube = Cube()
register_model(Cube)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def aligned(shape: tuple[int, ...]) -> np.ndarray:
    """An empty array whose cubes start at the bounds of the processor's cache lines."""
    spare = np.empty(math.prod(shape) + LANES, np.float32)
    return spare[-spare.ctypes.data % 64 // 4 :][: math.prod(shape)].reshape(shape)


def _shuffle(builder: Any, first: Any, second: Any, lanes: Iterable[int]) -> Any:
    order = list(lanes)
    return builder.shuffle_vector(first, second, ir.VectorType(_INT, len(order))(order))


def _broadcast(builder: Any, number: Any) -> Any:
    single = builder.insert_element(_VECTOR(ir.Undefined), number, _INT(0))
    return _shuffle(builder, single, single, [0] * LANES)


def _as_vector(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _cube:
        return value
    return _broadcast(builder, context.cast(builder, value, kind, types.float32))


def _define(operation: Any, emit: Callable[[Any, Any, Any], Any]) -> None:
    type_callable(operation)(lambda _: lambda a, b: _cube if _cube in (a, b) else None)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        return emit(builder, *(_as_vector(context, builder, *pair) for pair in pairs))

    for kinds in (Cube, Cube), (Cube, types.Number), (types.Number, Cube):
        lower_builtin(operation, *kinds)(lower)


_define(operator.add, lambda builder, a, b: builder.fadd(a, b, flags=_FUSE))
_define(operator.sub, lambda builder, a, b: builder.fsub(a, b, flags=_FUSE))
_define(operator.mul, lambda builder, a, b: builder.fmul(a, b, flags=_FUSE))
_define(operator.truediv, lambda builder, a, b: builder.fdiv(a, b))
_define(operator.gt, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), *_TRUTH))


def _instruction(result: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make `emit(builder, *arguments)` callable from compiled code; arrays arrive as structures."""

    def decorate(emit: Callable[..., Any]) -> Any:
        def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            values = [
                context.make_array(kind)(context, builder, value)
                if isinstance(kind, types.Array)
                else value
                for kind, value in zip(
                    signature.args[0], cgutils.unpack_tuple(builder, args[0]), strict=True
                )
            ]
            return emit(builder, *values)

        def typer(_: Any, *args: Any) -> Any:
            return result(types.StarArgTuple.from_types(args)), lower

        typer.__name__ = typer.__qualname__ = emit.__name__
        return intrinsic(typer)

    return decorate


def _pointer(builder: Any, array: Any, at: Any, kind: Any) -> Any:
    return builder.bitcast(builder.gep(array.data, [at]), kind.as_pointer())


def _rows(builder: Any, volume: Any, corner: Any) -> Iterator[Any]:
    """Pointers to the 16 rows of a block, in an array whose last axes are (z, y, x)."""
    height, width = cgutils.unpack_tuple(builder, volume.shape)[-2:]
    for z in range(SIDE):
        for y in range(SIDE):
            row = builder.add(builder.mul(height, height.type(z)), height.type(y))
            yield _pointer(builder, volume, builder.add(corner, builder.mul(row, width)), _ROW)


@_instruction(_cube)
def load(builder: Any, array: Any, at: Any) -> Any:
    """The 64 consecutive values from `at`."""
    return builder.load(_pointer(builder, array, at, _VECTOR), align=4)


@_instruction(types.none)
def store(builder: Any, array: Any, at: Any, cube: Any) -> None:
    """Overwrite the 64 consecutive values from `at`."""
    builder.store(cube, _pointer(builder, array, at, _VECTOR), align=4)


@_instruction(_cube)
def cut(builder: Any, volume: Any, corner: Any) -> Any:
    """The block of `volume` whose first voxel is at `corner`."""
    parts = [builder.load(row, align=4) for row in _rows(builder, volume, corner)]
    while len(parts) > 1:
        lanes = range(2 * parts[0].type.count)
        parts = [
            _shuffle(builder, a, b, lanes) for a, b in zip(parts[::2], parts[1::2], strict=True)
        ]
    return parts[0]


@_instruction(types.none)
def deposit(builder: Any, volume: Any, corner: Any, cube: Any) -> None:
    """Add `cube` to the block of `volume` whose first voxel is at `corner`."""
    for i, row in enumerate(_rows(builder, volume, corner)):
        part = _shuffle(builder, cube, cube, range(SIDE * i, SIDE * (i + 1)))
        builder.store(builder.fadd(builder.load(row, align=4), part), row, align=4)


@_instruction(_cube)
def zeros(_: Any) -> Any:
    """A cube of zeros."""
    return _ZEROS


@_instruction(_cube)
def larger(builder: Any, a: Any, b: Any) -> Any:
    """The lane-wise maximum."""
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@_instruction(_cube)
def insert_sorted(builder: Any, cube: Any, value: Any) -> Any:
    """Insert a positive float32 among ascending lanes, without branching. The last drops out."""
    new = _broadcast(builder, value)
    before = _shuffle(builder, cube, _ZEROS, [LANES, *range(LANES - 1)])
    new = builder.select(builder.fcmp_ordered(">", before, new), before, new)
    return builder.select(builder.fcmp_ordered("<", new, cube), new, cube)


@_instruction(types.float32)
def total(builder: Any, cube: Any) -> Any:
    """The sum of the lanes."""
    while (half := cube.type.count // 2) > 0:
        low, high = (_shuffle(builder, cube, cube, range(i, i + half)) for i in (0, half))
        cube = builder.fadd(low, high)
    return builder.extract_element(cube, _INT(0))


def _butterflies(builder: Any, cube: Any, steps: Iterable[tuple[int, int]]) -> Any:
    root = 0.5**0.5
    for gap, skip in steps:
        own = _VECTOR([1.0 if i & skip else -root if i & gap else root for i in range(LANES)])
        other = _VECTOR([0.0 if i & skip else root for i in range(LANES)])
        partner = _shuffle(builder, cube, cube, (i ^ gap for i in range(LANES)))
        terms = builder.fmul(cube, own, flags=_FUSE), builder.fmul(partner, other, flags=_FUSE)
        cube = builder.fadd(*terms, flags=_FUSE)
    return cube


@_instruction(_cube)
def haar(builder: Any, cube: Any) -> Any:
    """The separable orthonormal Haar transform; lane 0 is 8 times the block's mean."""
    return _butterflies(builder, cube, _HAAR_STEPS)


@_instruction(_cube)
def inverse_haar(builder: Any, cube: Any) -> Any:
    """Undo `haar`: each of its steps is its own inverse."""
    return _butterflies(builder, cube, reversed(_HAAR_STEPS))
