"""Loading and checking an embedding or positions, of only the cells that are needed."""

from __future__ import annotations

import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from timo_sc._core.arrays import Floats, Ints

from .messages import InputError
from .storage import Dataset, in_memory

_ENTRIES_AT_ONCE = 6_000_000  # 24 MB, and enough to hide the cost of starting a read
_ROWS_IN_CACHE = 2_048  # whose float64 copy stays in the processor's cache

_projections: dict[object, Floats] = {}


class Coordinates:
    """An entry of `obsm` as numbers. Only the `cells` are read and checked.

    An array on disk is loaded in their order, so that a run of them, such as a time point, is taken without a copy.
    """

    def __init__(self, data: Dataset, key: str, cells: Ints, argument: str) -> None:
        array = as_table(data.array(key, argument, cells))
        if len(array.shape) != 2 or array.shape[1] == 0 or array.dtype.kind not in "fiub":
            raise InputError(
                f"The embedding {key!r} must be a table of numbers, cells × dimensions, but has shape "
                f"{array.shape} and type {array.dtype}. Pass another as `{argument}`."
            )
        self.key, self.n_dims = key, int(array.shape[1])
        self._values, self._cells, self._place = array, cells, None
        if not isinstance(array, np.ndarray):
            self._values, self._cells = np.empty((len(cells), self.n_dims), array.dtype), np.empty(0, int)
            self._place = np.full(array.shape[0], -1, np.int32)
            self._place[cells] = np.arange(len(cells))
            for rows in _runs(array):
                if (wanted := self._place[rows] >= 0).any():
                    piece = in_memory(array[rows] if wanted.all() else array[rows][wanted])
                    self._values[self._place[rows][wanted]] = piece.toarray() if sparse.issparse(piece) else piece

    def keep_finite(self, n_dims: int) -> None:
        """Keep the leading dimensions, which must be finite."""
        self._values, self.n_dims = self._values[:, :n_dims], n_dims
        # A row's sum is finite unless one of its values is not, and needs no array as large as the table.
        with np.errstate(invalid="ignore", over="ignore"):
            finite = np.isfinite(np.einsum("ij->i", self._values))
        doubtful = self._cells[~finite[self._cells]] if self._place is None else np.flatnonzero(~finite)
        if n_bad := np.count_nonzero(~np.isfinite(self._values[doubtful]).all(axis=1)):
            raise InputError(
                f"{n_bad} cells have NaN or infinite values in the embedding {self.key!r}. "
                "Remove those cells, or compute the embedding again."
            )

    def of(self, cells: Ints) -> Floats:
        """Take the coordinates of some cells."""
        rows = cells if self._place is None else self._place[cells]
        if self._place is not None and len(rows) and (np.diff(rows) == 1).all():
            points = self._values[rows[0] : rows[-1] + 1]
        else:
            points = self._values.take(rows, axis=0) if self._values.flags.c_contiguous else self._values[rows]
        return np.asarray(points if points.dtype in (np.float32, np.float64) else points.astype(np.float64))


def as_table(array: Any) -> Any:
    """Give an entry of `obsm` a form whose rows can be sliced. What is on disk stays there, unless it has columns."""
    if hasattr(array, "columns"):
        table = in_memory(array)
        if not all(map(pd.api.types.is_numeric_dtype, table.dtypes)):
            return table.to_numpy()
        return table.to_numpy(np.float32 if set(table.dtypes) == {np.dtype("f4")} else float, na_value=np.nan)
    if sparse.issparse(array):
        return array.tocsr()
    array = np.asarray(array) if isinstance(array, np.ndarray) else array  # no view of anndata's, and no np.matrix
    return array[:, None] if len(array.shape) == 1 else array


def projected(table: Any, direction: Floats) -> Floats:
    """Project the leading dimensions of every row on a direction, without holding the table in memory.

    Reading an atlas from disk takes seconds, so a dask array's projection is kept for as long as the array. Any edit
    gives the array another name, and a file that was written anew shows in the first rows, which are always read.
    """
    key = (id(table), table.name, direction.tobytes()) if hasattr(table, "blocks") else None
    out = np.empty(table.shape[0])
    for rows in _runs(table):
        piece, into = in_memory(table[rows])[:, : len(direction)], out[rows]
        with np.errstate(invalid="ignore", over="ignore"):  # cells that are not in use may hold anything
            for start in range(0, len(into), _ROWS_IN_CACHE):
                into[start : start + _ROWS_IN_CACHE] = piece[start : start + _ROWS_IN_CACHE] @ direction
        if rows.start == 0 and key in _projections and np.array_equal(into, _projections[key][rows], equal_nan=True):
            return _projections[key]
    if key is not None:
        _projections[key] = out
        weakref.finalize(table, _projections.pop, key, None)
    return out


def _runs(table: Any) -> Iterator[slice]:
    """Cut the rows into runs to read at once, between the chunks of a dask array."""
    (n_rows, n_dims), start = table.shape, 0
    step = max(1, _ENTRIES_AT_ONCE // n_dims)
    for end in (
        np.cumsum(table.chunks[0]).tolist() if hasattr(table, "blocks") else [*range(step, n_rows, step), n_rows]
    ):
        if end - start >= step or end == n_rows:
            yield slice(start, end)
            start = end
