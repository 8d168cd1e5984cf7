"""Lineage barcodes, from a column of `obs` or a cells × clones matrix."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from timo_sc._core.arrays import Mask

from . import obs
from .messages import InputError, NotFoundError, listing
from .storage import Dataset, in_memory, is_stored, obsm_keys
from .timeline import Timeline

#: What a missing barcode becomes when a column is turned into text.
_NO_BARCODE = {"", "nan", "na", "n/a", "<na>", "none", "null", "unassigned"}
#: A matrix that is fuller than this holds scores or coordinates.
_FULLEST = 0.75
#: Ambient molecules are seldom more of a cell's commonest barcode than this, and a second barcode seldom less.
_STRAY_SHARE = 0.25
#: Ambient molecules of one barcode seldom come more than twice.
_STRAY_COUNT = 2
#: Where clones grow by chance, the largest of this many others is rarely this many times smaller.
_DWARFS = 10


def has_clones(adata: AnnData, key: str | None) -> bool:
    """Tell whether `key` names a column or a matrix that is there."""
    return key is not None and (obs.has_column(adata, key) or is_stored(adata, key))


def read_clones(
    adata: AnnData, key: str, timeline: Timeline | None = None, *, strays: bool = False
) -> sparse.csr_array:
    """Mark each cell's clones with 1, as cells × clones. With a `timeline`, refuse clones that only restate it.

    Stray molecules in a matrix of counts are dropped. Results of version 0.2.0 rest on the `strays` too.
    """
    if obs.has_column(adata, key):
        clones = _from_labels(obs.column(adata, key, "clone_key"), key)
    elif isinstance(key, str) and is_stored(adata, key):
        clones = _from_matrix(in_memory(Dataset.of(adata).array(key, "clone_key")), key)
    else:
        raise NotFoundError(
            f"`clone_key={key!r}` is neither a column of `adata.obs`, which has {listing(obs.column_names(adata))}, "
            f"nor in `adata.obsm`, which has {listing(obsm_keys(adata))}."
        )
    clones.data = np.ones(clones.nnz) if strays else 1.0 - _is_stray(clones)
    clones.eliminate_zeros()
    sizes = clones.sum(axis=0)
    if not sizes.all():
        clones, sizes = clones[:, np.flatnonzero(sizes)], sizes[sizes > 0]
    if not len(sizes):
        raise _not_clones(key, "no cell has a barcode")
    if sizes.max() == 1:
        raise _not_clones(key, "no two cells share a value, as with the barcodes that name cells")
    if sizes.min() == adata.n_obs:
        raise _not_clones(key, "all cells have the same value")
    if timeline is not None and _restates(timeline, clones):
        raise _not_clones(key, "it has one value for each time point")
    return clones


def dominant_clone(clones: sparse.csr_array, timeline: Timeline) -> tuple[int, str] | None:
    """Find a clone that dwarfs all others at every time point, as a label for "no barcode" would, and describe it."""
    counts = np.array([np.bincount(cells, minlength=clones.shape[0]) @ clones for cells in timeline.cells])
    clone = int(counts.sum(axis=0).argmax())
    own, others = counts[:, clone], np.delete(counts, clone, axis=1)
    if others.shape[1] < _DWARFS or (own < _DWARFS * others.max(axis=1)).any() or own.sum() < counts.sum() / 10:
        return None
    return clone, (
        f"One clone has {own.sum() / counts.sum():.0%} of the barcoded cells, and over {_DWARFS} times those of any "
        "other at each time point. If its label means no barcode, make it a missing value."
    )


def _from_labels(values: pd.Series, key: str) -> sparse.csr_array:
    """Read a clone's name for each cell, or a list of names."""
    n_cells = len(values)
    if values.dtype == object:
        values = values.explode()
    codes, names = pd.factorize(values)
    is_clone = names >= 0 if names.dtype.kind in "iu" else [_names_a_clone(name, key) for name in names]
    barcoded = np.append(np.asarray(is_clone, bool), False)[codes]  # code -1 is a missing value
    return _marks(values.index.to_numpy()[barcoded], codes[barcoded], (n_cells, len(names)))


def _names_a_clone(name: Any, key: str) -> bool:
    if isinstance(name, bytes):
        name = name.decode(errors="replace")
    if isinstance(name, str):
        text = name.strip().lower()
        is_negative = text.startswith("-") and text[1:].replace(".", "", 1).isdigit()
        return text not in _NO_BARCODE and not is_negative
    if isinstance(name, bool) or not isinstance(name, Real) or not float(name).is_integer():
        raise _not_clones(key, f"it has values such as {name}, which are neither names nor whole numbers")
    return float(name) >= 0


def _from_matrix(matrix: Any, key: str) -> sparse.csr_array:
    """Keep the positive entries of a matrix. A missing one is no barcode."""
    if not sparse.issparse(matrix):
        if isinstance(matrix, pd.DataFrame) and all(map(pd.api.types.is_numeric_dtype, matrix.dtypes)):
            matrix = matrix.astype(np.float32)
        matrix = np.asarray(matrix)
        if matrix.size == len(matrix) and matrix.dtype != bool and not np.isin(matrix, (0, 1)).all():
            return _from_labels(pd.Series(matrix.ravel()), key)
        if matrix.ndim != 2 or matrix.dtype.kind not in "fiub":
            raise _not_clones(key, f"it has shape {matrix.shape} and type {matrix.dtype}")
        cells, clones = np.nonzero(matrix)
        values = matrix[cells, clones]
    else:
        entries = sparse.coo_array(matrix)
        cells, clones, values = entries.row, entries.col, entries.data
    if n_negative := np.count_nonzero(values < 0):
        raise _not_clones(key, f"{n_negative:,} of its entries are negative")
    kept = values > 0
    marks = sparse.csr_array((values[kept].astype(float), (cells[kept], clones[kept])), shape=matrix.shape)
    n_barcoded, n_clones = np.count_nonzero(marks.sum(axis=1)), np.count_nonzero(marks.sum(axis=0))
    if n_clones > 1 and marks.nnz > _FULLEST * n_barcoded * n_clones:
        raise _not_clones(key, "most of its entries are above 0, which would put each cell in most clones")
    return marks


def _is_stray(counts: sparse.csr_array) -> Mask:
    """Mark counts far below their cell's highest; and if there are any, the like in cells that have no other."""
    values, per_cell = counts.data, np.diff(counts.indptr)
    if not len(values) or values.min() == values.max():
        return np.zeros(len(values), bool)
    highest = np.repeat(np.maximum.reduceat(values, counts.indptr[:-1][per_cell > 0]), per_cell[per_cell > 0])
    stray = values <= _STRAY_SHARE * highest
    usual = np.average(values, weights=values)  # the count that a molecule is part of, so strays hardly lower it
    return np.asarray(stray | (stray.any() & (values <= min(_STRAY_COUNT, _STRAY_SHARE * usual))))


def _marks(cells: Any, clones: Any, shape: tuple[int, int]) -> sparse.csr_array:
    marks = sparse.csr_array((np.ones(len(cells)), (cells.astype(np.int32), clones.astype(np.int32))), shape=shape)
    marks.data[:] = 1  # repeated entries were summed
    return marks


def _restates(timeline: Timeline, clones: sparse.csr_array) -> bool:
    """Tell whether each time point is one clone of its own."""
    seen = set()
    for cells in timeline.cells:
        own = clones[cells].indices
        if len(own) != len(cells) or own.min() != own.max():
            return False
        seen.add(own[0])
    return len(seen) == len(timeline.cells)


def _not_clones(key: str, why: str) -> InputError:
    return InputError(
        f"`clone_key={key!r}` cannot be clones: {why}. Pass an obs column that names each cell's clone "
        "(missing, '' or a negative number for none), or the obsm key of a cells × clones matrix of 0 and 1."
    )
