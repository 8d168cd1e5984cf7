"""Loading and checking an embedding or positions, of only the cells that are needed."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from timo_sc._core.arrays import Floats, Ints

from .messages import InputError
from .storage import in_memory

_ROWS_AT_ONCE = 200_000


class Coordinates:
    """An entry of `obsm` as numbers. Only the `cells` are read and checked.

    A dask array is loaded in their order, so that a run of them, such as a time point, can be taken without a copy.
    """

    def __init__(self, array: Any, row_of: Ints | None, key: str, cells: Ints, argument: str) -> None:
        rows = cells
        if row_of is not None:
            if n_lacking := np.count_nonzero(row_of[cells] < 0):
                raise InputError(
                    f"{n_lacking} cells lack the modality of {key!r}. Keep only the cells that have every "
                    f"modality (`muon.pp.intersect_obs`), or leave it out of `{argument}`."
                )
            rows = row_of[cells]
        self._row_of = row_of
        self._values, self._place = _load(array, rows)
        self._rows = rows if self._place is None else None
        if self._values.ndim != 2 or self._values.shape[1] == 0 or self._values.dtype.kind not in "fiub":
            raise InputError(
                f"The embedding {key!r} must be a table of numbers, cells × dimensions, but has shape "
                f"{self._values.shape} and type {self._values.dtype}. Pass another as `{argument}`."
            )
        self.key = key
        self.n_dims: int = self._values.shape[1]

    def keep_finite(self, n_dims: int) -> None:
        """Keep the leading dimensions, which must be finite."""
        self._values, self.n_dims = self._values[:, :n_dims], n_dims
        # A row's sum is finite unless one of its values is not, and needs no array as large as the table.
        with np.errstate(invalid="ignore", over="ignore"):
            finite = np.isfinite(np.einsum("ij->i", self._values))
        doubtful = np.flatnonzero(~finite) if self._rows is None else self._rows[~finite[self._rows]]
        if n_bad := np.count_nonzero(~np.isfinite(self._values[doubtful]).all(axis=1)):
            raise InputError(
                f"{n_bad} cells have NaN or infinite values in the embedding {self.key!r}. "
                "Remove those cells, or compute the embedding again."
            )

    def of(self, cells: Ints) -> Floats:
        """Take the coordinates of some cells."""
        rows = cells if self._row_of is None else self._row_of[cells]
        if self._place is not None:
            rows = self._place[rows]
        if self._place is not None and len(rows) and (np.diff(rows) == 1).all():
            points = self._values[rows[0] : rows[-1] + 1]
        else:
            points = self._values.take(rows, axis=0) if self._values.flags.c_contiguous else self._values[rows]
        return points if points.dtype in (np.float32, np.float64) else points.astype(np.float64)


def _load(array: Any, rows: Ints) -> tuple[Floats, Ints | None]:
    """Give a dense array and, unless it holds all rows as they are stored, the place of each row in it."""
    place = None
    if hasattr(array, "columns"):
        table = in_memory(array)
        if all(pd.api.types.is_numeric_dtype(dtype) for dtype in table.dtypes):
            array = table.to_numpy(np.float32 if set(table.dtypes) == {np.dtype("f4")} else float, na_value=np.nan)
        else:
            array = table.to_numpy()
    elif not isinstance(array, np.ndarray):
        place = np.full(array.shape[0], -1, np.int32)
        if hasattr(array, "blocks"):
            place[rows] = np.arange(len(rows))
            array = _load_in_pieces(array, place)
        else:
            rows = np.sort(rows)
            place[rows] = np.arange(len(rows))
            array = array.tocsr() if sparse.issparse(array) else array
            array = in_memory(array[:] if len(rows) == array.shape[0] else array[rows])
    values = np.asarray(array.toarray() if sparse.issparse(array) else array)
    return (values[:, None] if values.ndim == 1 else values), place


def _load_in_pieces(array: Any, place: Ints) -> Floats:
    """Load the rows of a dask array that have a place. `compute` would hold them twice, as chunks and joined."""
    out, start = np.empty((place.max() + 1, *array.shape[1:]), array.dtype), 0
    for end in np.cumsum(array.chunks[0]):
        if end - start >= _ROWS_AT_ONCE or end == len(place):
            if (wanted := place[start:end] >= 0).any():
                piece = (array[start:end] if wanted.all() else array[start:end][wanted]).compute()
                out[place[start:end][wanted]] = piece.toarray() if sparse.issparse(piece) else piece
            start = end
    return out
