"""Expression, read in slices so that a backed matrix is never loaded whole."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from timo_sc._core.arrays import Floats, Ints, indicator
from timo_sc._core.statistics.shuffling import Histograms

from . import arguments
from .genes import Genes
from .messages import InputError, NotFoundError, listing, warn
from .storage import Data, Dataset, in_memory, matrix_of

_ENTRIES_AT_ONCE = 20_000_000  # about 20 MB of a matrix that is a tenth full
_SLICES_PER_READ = 2  # a matrix stored by gene must be read whole for any rows, so more are kept at a time
_LARGEST_LOGGED = 30  # log2 of a million is 20


def has_expression(adata: Data, layer: str | None) -> bool:
    """Tell whether there is anything to read. A layer that was asked for counts, and is checked on reading."""
    data = Dataset.of(adata)
    return layer is not None or any(matrix_of(part) is not None for part in (data.source, *data.modalities.values()))


class Expression:
    """`X`, a layer or `.raw`; dense or sparse; in memory or on disk."""

    def __init__(
        self, adata: Data, layer: str | None, use_raw: bool | None = False, gene_symbols: str | None = None
    ) -> None:
        data = Dataset.of(adata)
        modality, layer = data.gene_modality(layer)
        self._owner, self._row_of = data.part(modality), data.rows(modality)
        self._path = f"adata[{modality!r}]" if modality else "adata"
        if use_raw is None:  # scanpy's "if there is one"
            use_raw = layer is None and self._owner.raw is not None
        use_raw = arguments.switch("use_raw", use_raw)
        self._matrix, self._name = self._raw(layer) if use_raw else self._layer(layer)
        if getattr(self._matrix, "format", "csr") not in ("csr", "csc"):
            self._matrix = self._matrix.tocsr()
        self.genes = Genes(self._owner, self._path, gene_symbols, use_raw=use_raw)

    def sample(self, cells: Ints) -> sparse.csr_array:
        """Load a slice of the first of these cells, to see what kind of values they hold."""
        _, _, block = next(self.blocks(cells[:500], self.genes.find(None)))
        return sparse.csr_array(block, dtype=float)

    def warn_if_unlogged(self, sample: sparse.csr_array, consequence: str) -> bool:
        """Warn if a `sample` seems to hold counts, raw or scaled, and tell whether it does."""
        values, totals = sample.data, sample.sum(axis=1)
        if not len(values) or values.min() < 0 or values.max() <= 1:
            return False
        totals = totals[totals > 0]
        scaled_to_one_total = len(totals) > 2 and totals.std() < 1e-4 * totals.mean()
        unlogged = scaled_to_one_total or values.max() > _LARGEST_LOGGED or np.array_equal(values, np.round(values))
        if unlogged:
            warn(
                f"{self._name} looks like raw counts, or counts that are not logged. It should be normalised and "
                f"logged first (`scanpy.pp.normalize_total`, `scanpy.pp.log1p`), or {consequence}."
            )
        return bool(unlogged)

    def sums(self, labels: Ints, n_labels: int, genes: Ints) -> Floats:
        """Sum genes over the cells of each label. Label -1 is left out."""
        out = np.zeros((n_labels, len(genes)), np.result_type(self._matrix.dtype, np.float32))
        for cells, columns, block in self.blocks(np.flatnonzero(labels >= 0), genes):
            used, codes = np.unique(labels[cells], return_inverse=True)
            part = indicator(codes, len(used)).tocsr() @ block
            out[np.ix_(used, columns)] += part.toarray() if sparse.issparse(part) else part
        return out

    def histograms(self, strata: Ints, genes: Ints) -> Histograms:
        """Summarise the distribution of genes over the cells of each stratum. Stratum -1 is left out."""
        return Histograms.of(lambda: self.blocks(np.flatnonzero(strata >= 0), genes), strata, len(genes))

    def take(self, cells: Ints, genes: Ints) -> sparse.csc_array:
        """Load some genes of some cells, which must be in increasing order."""
        read = [(rows, columns, sparse.csr_array(block)) for rows, columns, block in self.blocks(cells, genes)]
        rows, columns, blocks = zip(*read, strict=True)
        if self._by_column:
            values, order = sparse.hstack(blocks).tocsc()[:, np.argsort(np.concatenate(columns))], rows[0]
        else:
            values, order = sparse.vstack(blocks), np.concatenate(rows)
        return values.tocsc() if self._row_of is None else values.tocsr()[np.argsort(order)].tocsc()

    def rows(self, cells: Ints, genes: Ints) -> Iterator[tuple[Ints, Any]]:
        """Yield some of the cells at a time, with their values of all the `genes`."""
        if not self._by_column:
            yield from ((rows, block) for rows, _, block in self.blocks(cells, genes))
            return
        cells = np.sort(cells)
        step = max(1, _SLICES_PER_READ * _ENTRIES_AT_ONCE // len(genes))
        for start in range(0, len(cells), step):
            yield cells[start : start + step], self.take(cells[start : start + step], genes).tocsr()

    def batches(self, cells: Ints, genes: Ints, n_values: int) -> Iterator[sparse.csc_array]:
        """Load the genes of some cells in turn, about `n_values` that are not zero at a time."""
        _, _, first = next(self.blocks(cells[:500], genes))
        density = max((first != 0).sum() / np.prod(first.shape), 0.01)
        width = max(1, int(n_values / (len(cells) * density)))
        for start in range(0, len(genes), width):
            yield self.take(cells, genes[start : start + width])

    @cached_property
    def _by_column(self) -> bool:
        """Whether each gene's values are stored together."""
        return getattr(getattr(self._matrix, "_meta", self._matrix), "format", None) == "csc"

    def blocks(self, cells: Ints, genes: Ints) -> Iterator[tuple[Ints, Ints, Any]]:
        """Yield cells, positions in `genes` and their values, slicing along the axis that is stored together."""
        cells, rows = self._rows(cells)
        n_rows, n_genes = self._matrix.shape
        every_gene = np.array_equal(genes, np.arange(n_genes))
        step = max(1, self._entries_at_once // (n_rows if self._by_column else n_genes))
        for start in map(int, np.unique((genes if self._by_column else rows) // step) * step):
            stop = start + step
            if self._by_column:
                chosen, columns = slice(None), np.flatnonzero((genes >= start) & (genes < stop))
                block = in_memory(self._matrix[:, start:stop])[:, genes[columns] - start][rows]
            else:
                chosen, columns = slice(*np.searchsorted(rows, [start, stop])), np.arange(len(genes))
                block = in_memory(self._matrix[start:stop])[rows[chosen] - start]
                block = block if every_gene else block[:, genes]
            block = block if sparse.issparse(block) else np.asarray(block, np.result_type(block.dtype, np.float32))
            if not np.isfinite(block.data if sparse.issparse(block) else block).all():
                raise InputError(f"{self._name} has NaN or infinite values. Replace or remove them.")
            yield cells[chosen], columns, block

    @cached_property
    def _entries_at_once(self) -> int:
        """Fewer of a dense matrix, whose zeros take room too. Slicing a dask array is slow, so it gets the most."""
        is_dense = not hasattr(self._matrix, "format") and not hasattr(self._matrix, "dask")
        return _ENTRIES_AT_ONCE // 10 if is_dense else _ENTRIES_AT_ONCE

    def _rows(self, cells: Ints) -> tuple[Ints, Ints]:
        """Give the cells in the order in which the matrix holds them, and their rows in it."""
        rows = cells if self._row_of is None else self._row_of[cells]
        if n_lacking := np.count_nonzero(rows < 0):
            raise InputError(
                f"{n_lacking} cells lack the modality `{self._path}`, so they have no expression. Keep only the cells "
                "that have every modality (`muon.pp.intersect_obs`), and run `tm.tl.timo` on those."
            )
        order = np.argsort(rows, kind="stable")
        return cells[order], rows[order]

    def _raw(self, layer: str | None) -> tuple[Any, str]:
        if layer is not None:
            raise InputError(f"`use_raw=True` and `layer={layer!r}` name two matrices. Pass only one of them.")
        if self._owner.raw is None:
            raise NotFoundError(f"`use_raw=True`, but there is no `{self._path}.raw`. Leave it out to read `X`.")
        return self._owner.raw.X, f"`{self._path}.raw.X`"

    def _layer(self, layer: str | None) -> tuple[Any, str]:
        layers = [name for name in self._owner.layers if name is not None]
        if layer is not None:
            if layer not in layers:
                raise NotFoundError(f"`layer={layer!r}` is not in `{self._path}.layers`, which has {listing(layers)}.")
            return self._owner.layers[layer], f"layers[{layer!r}]"
        if (matrix := matrix_of(self._owner)) is None:
            others = [f", or pass `layer={name!r}`" for name in layers[:1]]
            others += [] if self._owner.raw is None else [", or pass `use_raw=True`"]
            raise InputError(f"This needs gene expression, but there is no `{self._path}.X`. Add it{''.join(others)}.")
        return matrix, f"`{self._path}.X`"
