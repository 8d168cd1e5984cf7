"""How often a random shuffle of the cells would tie a gene to a quantity as strongly as it is tied.

The statistic is Σ a_i y_i, with the quantity a and the gene y both centred within strata. Its far tail under
shuffling, which drawing shuffles could not reach, comes from a saddlepoint approximation: each cell draws its a
from its stratum, so the cumulant generating function is K(t) = Σ κ(t y_i), with κ that of a. Unlike a t test,
this knows that a few expressing cells can fall into a few extreme metacells by chance.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse, special

from timo_sc._core.arrays import Floats, Ints, totals

# So many bins of a gene and of the quantity keep the shape of their tails.
_GENE_BINS = 16
_QUANTITY_BINS = 512
# With a and y scaled to at most 1, t is sought between these bounds, and κ is tabulated as far.
_LEAST_TILT, _MOST_TILT = 1e-4, 1e3
_HALVINGS = 14  # find t to 0.1%
_TILTS = np.geomspace(1e-7, _MOST_TILT, 600)
_GRID = np.r_[-_TILTS[::-1], 0, _TILTS]


@dataclass(frozen=True)
class Histograms:
    """The distribution of each gene in each stratum: centred `levels` and their `counts`, strata × genes × bins."""

    levels: Floats
    counts: Floats

    @classmethod
    def of(cls, blocks: Callable[[], Iterable[tuple[Ints, Ints, Any]]], strata: Ints, n_genes: int) -> Histograms:
        """Summarise a matrix in two passes over its `blocks` of (cells, genes, values). Stratum -1 is not in them."""
        n_cells = totals(strata[strata >= 0], None)
        n_rows = len(n_cells) * n_genes

        def entries() -> Iterator[tuple[Ints, Floats]]:
            for cells, genes, block in blocks():
                stored = sparse.coo_array(block)
                yield strata[cells][stored.row] * n_genes + genes[stored.col], stored.data.astype(float)

        low, high = np.full(n_rows, np.inf), np.full(n_rows, -np.inf)
        for rows, values in entries():
            np.minimum.at(low, rows, values)
            np.maximum.at(high, rows, values)
        width = np.where(high > low, high - low, 1) / _GENE_BINS
        # Bin 0 is for the entries that are not stored.
        counts, sums = np.zeros((2, n_rows * (_GENE_BINS + 1)))
        squares = np.zeros(n_rows)
        for rows, values in entries():
            bins = np.minimum((values - low[rows]) / width[rows], _GENE_BINS - 1).astype(np.int64)
            places = rows * (_GENE_BINS + 1) + 1 + bins
            np.add.at(counts, places, 1.0)
            np.add.at(sums, places, values)
            squares += totals(rows, values**2, n_rows)

        shape = (len(n_cells), n_genes, _GENE_BINS + 1)
        counts, sums = counts.reshape(shape), sums.reshape(shape)
        counts[..., 0] = n_cells[:, None] - counts.sum(axis=2)
        means = sums.sum(axis=2) / n_cells[:, None]
        levels = np.where(counts > 0, sums / np.maximum(counts, 1) - means[..., None], 0)
        # Binning loses the variance within bins, so the levels are stretched to have it all again.
        spread = squares.reshape(means.shape) - n_cells[:, None] * means**2
        binned = (counts * levels**2).sum(axis=2)
        stretch = np.sqrt(np.maximum(spread, binned) / np.where(binned > 0, binned, 1))
        return cls(levels * stretch[..., None], counts)

    def pvalues(self, genes: Ints, statistics: Floats, quantity: Floats, sizes: Floats, strata: Ints) -> Floats:
        """Give two-sided p-values for some genes. Groups of cells, of `sizes`, each share a value of `quantity`."""
        levels, counts = self.levels[:, genes], self.counts[:, genes]
        gene_scale, quantity_scale = np.abs(levels).max(axis=(0, 2)), np.abs(quantity).max()
        gene_scale[gene_scale == 0] = 1
        observed = np.abs(statistics) / (gene_scale * quantity_scale)
        levels = levels * (np.sign(statistics) / gene_scale)[:, None]
        terms = []
        for stratum in range(len(levels)):
            within = strata == stratum
            gene, level = np.nonzero(counts[stratum])
            tables = _cumulant_tables(quantity[within] / quantity_scale, sizes[within])
            terms.append((tables, gene, levels[stratum, gene, level], counts[stratum, gene, level]))

        def derivative(order: int, tilt: Floats) -> Floats:
            """Evaluate K, K' or K'' of each gene."""
            out = np.zeros(len(genes))
            for tables, gene, y, count in terms:
                out += totals(gene, count * y**order * np.interp(tilt[gene] * y, _GRID, tables[order]), len(genes))
            return out

        low, high = np.full(len(genes), _LEAST_TILT), np.full(len(genes), _MOST_TILT)
        for _ in range(_HALVINGS):
            middle = np.sqrt(low * high)
            beyond = derivative(1, middle) > observed
            low, high = np.where(beyond, low, middle), np.where(beyond, middle, high)
        # Chernoff's bound, times twice the share of it that is attained if the tilted statistic is normal.
        bound = np.exp(np.minimum(derivative(0, low) - low * observed, 0))
        return np.asarray(bound * special.erfcx(low * np.sqrt(derivative(2, low) / 2)))


def _cumulant_tables(quantity: Floats, sizes: Floats) -> tuple[Floats, Floats, Floats]:
    """Tabulate κ, κ' and κ'' of the value that a random cell has."""
    _, bins = np.unique(np.round(quantity * _QUANTITY_BINS / 2), return_inverse=True)
    counts, n = totals(bins, sizes), sizes.sum()
    values = totals(bins, sizes * quantity) / counts
    values *= np.sqrt(n / max(n - 1, 1))  # a shuffle varies that much more than independent draws do
    exponents = np.outer(_GRID, values)
    largest = exponents.max(axis=1)
    tilted = np.exp(exponents - largest[:, None]) * (counts / n)
    total = tilted.sum(axis=1)
    mean = tilted @ values / total
    return largest + np.log(total), mean, np.maximum(tilted @ values**2 / total - mean**2, 0)
