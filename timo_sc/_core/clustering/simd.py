"""The vector instructions of the neighbour search, k-means and the archetype fit.

numba's own vectoriser spends ten times as many instructions on these steps. Each function says what
it does in NumPy; compiled code gets the LLVM vectors above it instead, which suit any processor.
numba's cache does not notice a change to this file: delete the folder's `__pycache__` after one.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from timo_sc._core.arrays import Floats, Ints

F = TypeVar("F", bound=Callable[..., Any])

#: The number of references that a query is compared with at once.
PANEL = 64
#: So many queries and one panel stay in the processor's nearest cache together.
QUERIES_AT_ONCE = 64
#: The number of places that one insertion shifts.
PLACES = 16

_FLOATS = ir.VectorType(ir.FloatType(), PANEL)
_ENTRIES = ir.VectorType(ir.IntType(64), PLACES)
_INT, _ROW, _TABLE, _PANELS = types.intp, types.float32[::1], types.float32[:, ::1], types.float32[:, :, ::1]


def panels(references: Floats, ids: Ints) -> Floats:
    """Lay out `references[ids]` for `score_panel`, in whole panels. An id of -1 is a gap that nothing is near."""
    chosen = references.take(ids, axis=0)
    out = aligned_zeros(len(ids) // PANEL, references.shape[1] + 1, PANEL)
    out[:, :-1] = -2 * chosen.reshape(len(out), PANEL, -1).transpose(0, 2, 1)
    out[:, -1] = np.where(ids < 0, np.inf, np.einsum("ij,ij->i", chosen, chosen)).reshape(len(out), PANEL)
    return out


def in_whole_panels(ids: Ints) -> Ints:
    """Append as many gaps as fill the last panel."""
    return np.concatenate([ids, np.full(-len(ids) % PANEL, -1)])


def aligned_zeros(*shape: int) -> Floats:
    """Make a float32 array that starts on a cache line: a vector that straddles two takes twice as long to load."""
    size = math.prod(shape)
    room = np.zeros(size + 16, np.float32)
    start = -room.ctypes.data % 64 // room.itemsize
    return room[start : start + size].reshape(shape)


def _compiled_as(emit: Callable[..., Any], result: Any, *arguments: Any) -> Callable[[F], F]:
    """Have compiled callers of a function get the instructions that `emit` builds, with these types."""

    def register(function: F) -> F:
        @functools.wraps(function)  # numba reads the names of the arguments
        def typed(*_: Any) -> Any:
            return result(*arguments)

        def lowered(context: Any, builder: Any, _: Any, values: Any) -> Any:
            unpacked = [
                context.make_array(kind)(context, builder, value) if isinstance(kind, types.Array) else value
                for kind, value in zip(arguments, values, strict=True)
            ]
            return emit(builder, *unpacked)

        type_callable(function)(lambda _: typed)
        lower_builtin(function, *arguments)(lowered)
        return function

    return register


def _row(builder: Any, array: Any, index: Any) -> Any:
    """Point to the start of `array[index]`."""
    return cgutils.pointer_add(builder, array.data, builder.mul(index, builder.extract_value(array.strides, 0)))


def _vector_at(builder: Any, start: Any, index: Any, vector: Any) -> Any:
    return builder.gep(builder.bitcast(start, vector.as_pointer()), [index])


def _repeated(builder: Any, value: Any, vector: Any) -> Any:
    first = builder.insert_element(vector(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), vector.count)(None))


def _add_product(builder: Any, total: Any, number: Any, vector: Any) -> None:
    """Add number × vector to a total. All three are pointers."""
    factors = _repeated(builder, builder.load(number), _FLOATS), builder.load(vector, align=4)
    product = builder.fmul(*factors, flags=["contract"])
    builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)


def _emit_score_panel(builder: Any, queries: Any, query: Any, panels: Any, panel: Any, bound: Any, out: Any) -> Any:
    point, factors = _row(builder, queries, query), _row(builder, panels, panel)
    dims = builder.extract_value(queries.shape, 1)
    total = cgutils.alloca_once_value(builder, builder.load(_vector_at(builder, factors, dims, _FLOATS), align=4))
    with cgutils.for_range(builder, dims) as loop:
        coordinate = builder.gep(point, [loop.index])
        _add_product(builder, total, coordinate, _vector_at(builder, factors, loop.index, _FLOATS))
    scores = builder.load(total)
    builder.store(scores, builder.bitcast(out.data, _FLOATS.as_pointer()), align=4)
    return builder.bitcast(builder.fcmp_ordered("<", scores, _repeated(builder, bound, _FLOATS)), ir.IntType(PANEL))


@_compiled_as(_emit_score_panel, types.uint64, _TABLE, _INT, _PANELS, _INT, types.float32, _ROW)
def score_panel(queries: Floats, query: int, panels: Floats, panel: int, bound: float, out: Floats) -> np.uint64:
    """Write |x - y|² - |x|² for a query x and each y of a panel. Returns a bit for each score below `bound`."""
    out[:] = queries[query] @ panels[panel, :-1] + panels[panel, -1]
    return np.uint64(sum(1 << int(lane) for lane in np.flatnonzero(out < bound)))


def _emit_sum_rows(
    builder: Any, table: Any, idx: Any, val: Any, start: Any, end: Any, out: Any, row: Any, column: Any
) -> None:
    total = cgutils.alloca_once_value(builder, _FLOATS(None))
    with cgutils.for_range(builder, end, start) as loop:
        chosen = builder.zext(builder.load(builder.gep(idx.data, [loop.index])), start.type)
        weight = builder.gep(val.data, [loop.index])
        _add_product(builder, total, weight, _vector_at(builder, table.data, chosen, _FLOATS))
    where = builder.gep(_row(builder, out, row), [column])
    builder.store(builder.load(total), builder.bitcast(where, _FLOATS.as_pointer()), align=4)


@_compiled_as(_emit_sum_rows, types.void, _TABLE, types.uint32[::1], _ROW, _INT, _INT, _TABLE, _INT, _INT)
def sum_rows(table: Floats, idx: Ints, val: Floats, start: int, end: int, out: Floats, row: int, column: int) -> None:
    """Multiply one sparse row with a table that is `PANEL` wide, and write the result from `out[row, column]` on."""
    out[row, column : column + PANEL] = val[start:end] @ table[idx[start:end]]


def _emit_insert(builder: Any, lists: Any, row: Any, part: Any, entry: Any) -> Any:
    def larger(a: Any, b: Any) -> Any:
        return builder.select(builder.icmp_signed(">", a, b), a, b)

    where = _vector_at(builder, _row(builder, lists, row), part, _ENTRIES)
    held, new = builder.load(where, align=8), _repeated(builder, entry, _ENTRIES)
    before = builder.shuffle_vector(held, new, ir.VectorType(ir.IntType(32), PLACES)([PLACES, *range(PLACES - 1)]))
    arriving = larger(before, new)
    builder.store(builder.select(builder.icmp_signed("<", held, arriving), held, arriving), where, align=8)
    return larger(builder.extract_element(held, ir.IntType(32)(PLACES - 1)), entry)


@_compiled_as(_emit_insert, types.int64, types.int64[:, ::1], _INT, _INT, types.int64)
def insert(lists: Ints, row: int, part: int, entry: np.int64) -> np.int64:
    """Put an entry in order into one part, `PLACES` long, of a sorted row. Returns the entry that drops out."""
    places = lists[row, part * PLACES : (part + 1) * PLACES]
    merged = np.sort(np.append(places, entry))
    places[:] = merged[:-1]
    return np.int64(merged[-1])


@_compiled_as(lambda builder, bits: builder.cttz(bits, ir.IntType(1)(0)), types.uint64, types.uint64)
def lowest_bit(bits: np.uint64) -> np.uint64:
    """Give the position of the lowest bit that is set."""
    return np.uint64((int(bits) & -int(bits)).bit_length() - 1)
