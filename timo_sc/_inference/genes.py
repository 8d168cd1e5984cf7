"""Tests of genes against fates and growth, each at the level at which that quantity varies."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse, stats

from timo_sc._core.arrays import Floats, Ints, commonest, composition, divide
from timo_sc._core.statistics import association
from timo_sc._data.expression import Expression

#: A perfect order of five has p = 0.017, which survives no correction for many genes.
FEWEST_UNITS = 6
#: A fate that in effect sets one metacell apart cannot be told from whatever else marks that metacell.
_FEWEST_CARRIERS = 1.5


def drivers(expression: Expression, genes: Ints, labels: Ints, times: Ints, fates: Floats) -> list[dict[str, Floats]]:
    """Regress the means of metacells on each fate. `labels` gives each cell's row in `times` and `fates`, or -1."""
    sizes = np.bincount(labels[labels >= 0]).astype(float)
    means = expression.sums(labels, len(sizes), genes)
    means /= sizes[:, None]
    _, strata = np.unique(times, return_inverse=True)
    cells = expression.histograms(np.where(labels >= 0, strata[labels], -1), genes)
    fits = []
    for x in association.centred(fates, sizes, strata).T:
        fit = association.regress(means, x, sizes, strata)
        products = fit["effect"] * (sizes @ x**2)
        # A t test overrates a rare fate, whose few cells or metacells can have a gene's few high values by chance.
        pvalue = association.shuffled(fit["pvalue"], cells, products, x, sizes, strata)
        pvalue = association.raised(pvalue, association.permuted(means, x, sizes, strata, fit["correlation"]))
        squares = sizes * x**2
        carriers = divide(squares.sum() ** 2, squares @ squares)  # Kish's effective number
        fits.append(fit | {"pvalue": np.where(carriers >= _FEWEST_CARRIERS, pvalue, np.nan)})
    return fits


@dataclass(frozen=True)
class Growth:
    """The growth rates of some cells of one time point, with each one's metacell and type."""

    cells: Ints
    rates: Floats
    metacells: Ints
    types: Ints
    #: The number of cells at the next time point, if the rates were estimated from them.
    n_later: int | None

    def by_cell(self, values: sparse.csc_array) -> tuple[Floats, Floats]:
        """Correlate the rates with the cells' `values` of some genes. Gives correlations and p-values."""
        ranks, x = association.ranked(values), association.centred_ranks(self.rates)
        correlation, pvalue = association.spearman(ranks, x)
        clustered = association.clustered_pvalue(ranks, x, self.metacells)
        return correlation, association.raised(pvalue, clustered, self._sampling(_averaging(self.metacells) @ ranks))

    def by_metacell(self, expression: Expression, genes: Ints, n_cells: int) -> tuple[Floats, Floats]:
        """Correlate the means of metacells instead. The p-values are NaN if there are too few units."""
        labels, sizes = np.full(n_cells, -1), np.bincount(self.metacells).astype(float)
        labels[self.cells] = self.metacells
        sums, x = expression.sums(labels, len(sizes), genes), association.centred_ranks(self._metacell_rates)
        one_stratum = np.zeros(len(sizes), int)
        by_size = association.centred(x, sizes, one_stratum)
        correlation, pvalue, products = np.empty((3, len(genes)))
        for columns in association.slices(*sums.shape):
            means = sums[:, columns] / sizes[:, None]
            ranks = association.ranked(means)
            correlation[columns], pvalue[columns] = association.spearman(ranks, x)
            nested = self._by_type(means, ranks.toarray(), x, np.sign(correlation[columns]))
            pvalue[columns] = association.raised(pvalue[columns], nested, self._sampling(means))
            products[columns] = (sizes * by_size) @ means
        if self.too_few_units:
            return correlation, np.full(len(genes), np.nan)
        # Metacells are not exchangeable: a sparse gene is more often seen in a large one, and size can go with growth.
        cells = expression.histograms(np.where(labels >= 0, 0, -1), genes)
        return correlation, association.shuffled(pvalue, cells, products, by_size, sizes, one_stratum)

    @property
    def too_few_units(self) -> str | None:
        """Name the units between which growth mostly varies, if they are too few for a test."""
        x = association.centred_ranks(self._metacell_rates)
        n_types = self._metacell_types.max() + 1
        if not x.any():
            return None
        if len(x) < FEWEST_UNITS:
            return "metacells"
        return "types" if n_types < FEWEST_UNITS and self._share_between_types(x) > 0.5 else None

    @cached_property
    def _metacell_rates(self) -> Floats:
        return _means(self.rates, self.metacells)

    @cached_property
    def _metacell_types(self) -> Ints:
        return np.unique(commonest(self.metacells, self.types, self.metacells.max() + 1), return_inverse=True)[1]

    def _share_between_types(self, x: Floats) -> float:
        within = association.centred(x, np.ones(len(x)), self._metacell_types)
        return float(1 - divide(within @ within, x @ x))

    def _by_type(self, means: Floats, ranks: Floats, x: Floats, sign: Floats) -> Floats:
        """Test between types, each counting once, and within them. A gene that only marks a type passes neither.

        Either test will do if it agrees in `sign`. They divide the level as they divide the variance of growth.
        """
        types, ones, share = self._metacell_types, np.ones(len(x)), self._share_between_types(x)
        within = association.regress(ranks, association.centred(x, ones, types), ones, types)
        tests = [(within["correlation"], within["pvalue"], 1 - share)]
        if types.max() + 1 >= FEWEST_UNITS:
            by_type = association.centred_ranks(_means(self._metacell_rates, types))
            tests.append((*association.spearman(association.ranked(_averaging(types) @ means), by_type), share))
        passed = [np.where(r * sign > 0, divide(pvalue, max(weight, 0)), 1) for r, pvalue, weight in tests]
        return np.asarray(np.fmin.reduce([*passed, np.ones(len(sign))]))

    def _sampling(self, means: Any) -> Floats:
        """Give the chance that drawing the two time points' cells would shift a gene's mean as far as growth does.

        Estimated growth weighs the cells so that they resemble the later sample. So even if nothing grows, it goes
        with each gene by which the samples happen to differ. This is the z test of that difference, on metacell means.
        """
        if self.n_later is None:
            return np.zeros(means.shape[1])
        before = np.bincount(self.metacells).astype(float)
        after = before * self._metacell_rates * self.n_later / max(self.rates.sum(), np.finfo(float).tiny)
        shift = (after / self.n_later - before / len(self.cells)) @ means
        variance = association.scatter(means, before + after) / (len(self.cells) * self.n_later)
        return np.asarray(2 * stats.norm.sf(np.nan_to_num(divide(np.abs(shift), np.sqrt(variance)))))


def _averaging(groups: Ints) -> sparse.csr_array:
    return composition(groups, np.arange(len(groups)))


def _means(values: Floats, groups: Ints) -> Floats:
    """Average by group. Averaging offsets keeps equal values tied, whatever the sizes."""
    base = values[np.unique(groups, return_index=True)[1]]
    return np.asarray(base + np.bincount(groups, values - base[groups]) / np.bincount(groups))
