"""Correlation of many genes with one quantity.

Each test starts from the usual t approximation. Where that gives a small p-value, stricter tests may raise it.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import sparse, stats

from timo_sc._core.arrays import Floats, Ints, composition, divide, indicator, members, reciprocal

from .shuffling import Histograms

_CHECKED_BELOW = 0.05  # larger p-values claim nothing, and most genes have one
_VALUES_AT_ONCE = 1_000_000  # a test makes some ten temporary arrays of this length
_N_SHUFFLES = 400  # if no gene goes with the quantity, the best beats every shuffle in one run of 400
_ROUNDING = 1e-12  # a sum of squares that is this share of the values' own comes from arithmetic, not from data


def slices(n_rows: int, n_genes: int) -> list[slice]:
    """Divide the genes of a dense table into parts that take little memory to test."""
    step = max(1, _VALUES_AT_ONCE // n_rows)
    return [slice(start, start + step) for start in range(0, n_genes, step)]


def ranked(genes: Any) -> sparse.csc_array:
    """Rank the values of each column, less the rank of 0, so that only the stored entries are sorted and kept."""
    genes = sparse.csc_array(genes, copy=True)
    genes.sum_duplicates()
    genes.eliminate_zeros()
    n, n_genes = genes.shape
    gene = np.repeat(np.arange(n_genes, dtype=np.min_scalar_type(n_genes)), np.diff(genes.indptr))
    order = np.argsort(genes.data)
    order = order[np.argsort(gene[order], kind="stable")]
    level, n_zero = genes.data[order], n - np.diff(genes.indptr).astype(float)

    starts = np.flatnonzero(np.r_[True, (level[1:] != level[:-1]) | (gene[1:] != gene[:-1])][: len(level)])
    ties = np.diff(np.r_[starts, len(level)])
    zero_rank = np.bincount(gene, level < 0, n_genes) + (n_zero + 1) / 2
    ranks = np.empty(len(level))
    ranks[order] = np.repeat(starts + (ties + 1) / 2, ties) - (genes.indptr[:-1] + zero_rank)[gene]
    ranks[order] += np.where(level > 0, n_zero[gene], 0)
    return sparse.csc_array((ranks, genes.indices, genes.indptr), shape=genes.shape)


def centred_ranks(values: Floats) -> Floats:
    """Rank values around 0. Those that differ only by the solver's rounding all get 0."""
    varies = np.ptp(values) > math.sqrt(_ROUNDING) * np.abs(values).max()
    return np.asarray((stats.rankdata(values) - (len(values) + 1) / 2) * varies)


def spearman(ranks: sparse.csc_array, x: Floats) -> tuple[Floats, Floats]:
    """Give the correlation of `ranked` genes with `centred_ranks`, and its p-value if the rows are independent."""
    n, covariance = len(x), x @ ranks
    correlation = divide(covariance, np.sqrt(scatter(ranks, np.ones(n)) * (x @ x))).clip(-1, 1)
    # The t approximation gives a perfect order p = 0, though chance gives one in 2 of n! arrangements.
    pvalue = np.maximum(_pvalue(correlation, n - 2), 2 / math.factorial(min(n, 170)))
    # It also fails where both sides are mostly ties.
    one_stratum = np.zeros(n, int)
    cells = Histograms.of(lambda: [(np.arange(n), np.arange(len(pvalue)), ranks)], one_stratum, len(pvalue))
    return correlation, shuffled(pvalue, cells, covariance, x, np.ones(n), one_stratum)


def clustered_pvalue(ranks: sparse.csc_array, x: Floats, clusters: Ints) -> Floats:
    """Test the same correlation where the rows of a cluster resemble each other.

    The part of `x` that varies between clusters is set against the genes' variance between them, and the rest against
    that within them. So a quantity that a cluster's rows share has only as many observations as there are clusters.
    """
    sizes, averaging = np.bincount(clusters).astype(float), composition(clusters, np.arange(len(x)))
    mean_x, means = averaging @ x, averaging @ ranks
    between_x, between_y = sizes @ mean_x**2, scatter(means, sizes)
    within = max(x @ x - between_x, 0) * np.maximum(scatter(ranks, np.ones(len(x))) - between_y, 0)
    explained = ((sizes * mean_x) @ means) ** 2 if len(sizes) > 2 else 0  # any line fits two clusters
    freedom = np.maximum([[len(sizes) - 2], [len(x) - len(sizes)]], 1)
    parts = np.array([np.maximum(between_x * between_y - explained, _ROUNDING), within]) / freedom
    variance = parts.sum(axis=0)
    satterthwaite = variance**2 / (parts**2 / freedom).sum(axis=0)
    return np.asarray(2 * stats.t.sf(np.abs(x @ ranks) / np.sqrt(variance), satterthwaite))


def regress(genes: Floats, x: Floats, weights: Floats, strata: Ints) -> dict[str, Floats]:
    """Fit the columns of `genes` on `x`, which is `centred`, by weighted least squares with an intercept per stratum.

    Each row counts as one observation. `effect` is the slope, and `score` the slope over its standard error
    plus the median one: with few rows, barely expressed genes would otherwise lead by their tiny variance.
    """
    x_squares, products, y_squares = weights @ x**2, *np.empty((2, genes.shape[1]))
    for columns in slices(*genes.shape):
        y = centred(genes[:, columns].astype(float), weights, strata)
        products[columns], y_squares[columns] = (weights * x) @ y, weights @ y**2
    correlation = divide(products, np.sqrt(x_squares * y_squares)).clip(-1, 1)
    slope, freedom = divide(products, x_squares), len(x) - int(strata.max()) - 2
    error = np.sqrt(divide(y_squares * (1 - correlation**2), x_squares * max(freedom, 0)))
    typical = np.nanmedian(error) if np.isfinite(error).any() else np.nan
    score = divide(slope, error + typical)
    return {"score": score, "effect": slope, "correlation": correlation, "pvalue": _pvalue(correlation, freedom)}


def permuted(genes: Floats, x: Floats, weights: Floats, strata: Ints, correlations: Floats) -> Floats:
    """Give the share of all genes that reach each of the `correlations` when `x` is shuffled among a stratum's rows.

    A few dozen rows have too few arrangements to give one gene a p-value that would survive the correction for
    thousands. That correction needs only the expected number of genes beyond a limit, so the genes share one null.
    """
    rng, shuffles = np.random.default_rng(0), np.tile(x[:, None], _N_SHUFFLES)
    for rows in members(strata, int(strata.max()) + 1):
        shuffles[rows] = rng.permuted(shuffles[rows], axis=0)
    shuffles = centred(shuffles, weights, strata)
    shuffles *= weights[:, None] * reciprocal(np.sqrt(weights @ shuffles**2))
    limits, reached, n_null = np.abs(correlations) - 1e-6, np.zeros(len(correlations)), 0  # a tie reaches its limit
    for columns in slices(max(len(x), _N_SHUFFLES), genes.shape[1]):
        y = centred(genes[:, columns].astype(float), weights, strata)
        lengths = np.sqrt(weights @ y**2)
        null = np.sort(np.abs(shuffles.T @ y[:, lengths > 0]) / lengths[lengths > 0], axis=None)
        reached, n_null = reached + len(null) - np.searchsorted(null, limits), n_null + len(null)
    return reached / max(n_null, 1)


def centred(values: Floats, weights: Floats, strata: Ints) -> Floats:
    """Subtract the weighted mean of each stratum. A column that is left with only rounding becomes 0."""
    averaging = indicator(strata, int(strata.max()) + 1, weights / np.bincount(strata, weights)[strata])
    offsets = values - (averaging @ values)[strata]
    return np.asarray(offsets * (weights @ offsets**2 > _ROUNDING * (weights @ values**2)))


def scatter(genes: Any, weights: Floats) -> Floats:
    """Give each column's weighted sum of squares about its mean. The table may be sparse."""
    squares = weights @ genes**2
    about_mean = squares - (weights @ genes) ** 2 / weights.sum()
    return np.where(about_mean > _ROUNDING * squares, about_mean, 0)


def raised(pvalues: Floats, *stricter: Floats) -> Floats:
    """Raise small p-values to those of stricter tests, wherever these are larger."""
    return np.where(pvalues < _CHECKED_BELOW, np.max([pvalues, *stricter], axis=0), pvalues)


def shuffled(pvalues: Floats, cells: Histograms, products: Floats, x: Floats, sizes: Floats, strata: Ints) -> Floats:
    """Raise small p-values to those of shuffling the `cells` within strata, wherever these are larger."""
    out, small = pvalues.copy(), np.flatnonzero(pvalues < _CHECKED_BELOW)
    if len(small):
        out[small] = np.maximum(pvalues[small], cells.pvalues(small, products[small], x, sizes, strata))
    return out


def _pvalue(correlation: Floats, freedom: int) -> Floats:
    if freedom < 1:
        return np.full(len(correlation), np.nan)
    t = np.abs(correlation) * np.sqrt(freedom / np.maximum(1 - correlation**2, 1e-300))
    return np.asarray(2 * stats.t.sf(t, freedom))
