"""The first-order response of a solved coupling to the masses and the centroids of its metacells.

With log π = f + g - C / ε, the columns fix δg, and the rows must change as the penalty wants. That is one linear
system for δf, whatever the change: a sparse matrix, plus a low rank for populations, maturity and drift.
Arrays have a column for each of many changes.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from timo_sc._core.arrays import Floats, Ints, indicator, totals

from .model import Model
from .solver import Marginal, penalty_of

#: Entries below this share of the largest of both their row and their column hold about 1% of the mass.
_SLIGHT = 3e-3
#: Stands in for an infinite price of growth, which no finite gain could move.
_DEAREST = 1e4


@dataclass(frozen=True)
class Change:
    """Small changes of a `Marginal`. The `centroids` are metacells × axes × changes."""

    log_mass: Floats
    log_shares: Floats
    centroids: Floats

    def take(self, rows: Ints) -> Change:
        """Keep some metacells."""
        return self if len(rows) == len(self.log_mass) else Change(*(part[rows] for part in vars(self).values()))


def main_entries(coupling: sparse.csr_array) -> sparse.coo_array:
    """Leave out the entries that matter to neither their source nor their target."""
    entries = coupling.tocoo()
    by_row, by_column = (coupling.max(axis=axis).toarray().ravel() for axis in (1, 0))
    kept = entries.data > _SLIGHT * np.minimum(by_row[entries.row], by_column[entries.col])
    return sparse.coo_array((entries.data[kept], (entries.row[kept], entries.col[kept])), shape=coupling.shape)


class Response:
    """The factorised optimality conditions of a solution, on its `entries`. The sources are already translated."""

    def __init__(
        self,
        source: Marginal,
        target: Marginal,
        model: Model,
        entries: sparse.coo_array,
        potential: Floats,
        divisor: float,
    ) -> None:
        (n, m), self._row, self._column = entries.shape, entries.row, entries.col
        self._source, self._target = source, target
        self._to_rows, self._to_columns = _means(entries.row, entries.data, n), _means(entries.col, entries.data, m)
        self._forward = self._to_rows @ indicator(entries.col, m).T
        self._backward = self._to_columns @ indicator(entries.row, n).T
        steepness = 2 / (model.epsilon * divisor)
        slopes = (steepness * (source.centroids[entries.row] - target.centroids[entries.col])).astype(np.float32)
        self._by_source, self._by_target = _by_axis(slopes, entries.row, n), _by_axis(slopes, entries.col, m)

        model = replace(model, lambda1=min(model.lambda1, _DEAREST), lambda2=min(model.lambda2, _DEAREST))
        self._penalty = penalty_of(source, model, model.epsilon)
        self._wanted = self._penalty.optimum(-potential / model.epsilon)
        self._axes = slice(None if model.remove_drift else 0)
        early = (source.centroids - self._wanted.mass @ source.centroids)[:, self._axes]
        self._moment, self._pull = early.T * self._wanted.mass, steepness * self._wanted.response(early)

        level = self._penalty.growth.metacells
        matrix = sparse.csc_array((1 + 1 / level.rho) * sparse.eye_array(n) - self._forward @ self._backward)
        # The diagonal dominates, so the order of elimination is free to keep the factors sparse.
        self._factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        relief = [] if self._wanted.relief is None else [self._wanted.relief]
        self._basis = self._factors.solve(np.column_stack([np.eye(level.n_groups)[level.group], self._pull, *relief]))
        self._mix = np.linalg.pinv(self._imbalance(self._basis), rcond=1e-11)

    def __call__(self, early: Change, late: Change) -> Floats:
        """Give the change of the log of each entry."""
        source, target, n_changes = self._source, self._target, late.log_mass.shape[1]
        exponents = self._by_target @ late.centroids.reshape(-1, n_changes)
        exponents -= self._by_source @ early.centroids.reshape(-1, n_changes)
        log_q = late.log_mass - target.mass @ late.log_mass
        g = log_q - self._to_columns @ exponents
        rows = self._to_rows @ exponents + self._forward @ g

        drift = (target.centroids.T * target.mass) @ log_q
        for mass, moves in ((target.mass, late.centroids), (-self._wanted.mass, early.centroids)):
            drift += np.tensordot(mass.astype(np.float32), moves, 1)
        wanted = self._penalty.shift(self._wanted, source.mass, early.log_mass, self._log_caps(early))
        needed = wanted - rows - self._pull @ (drift[self._axes] - self._moment @ rows)
        f = self._factors.solve(needed)
        f += self._basis @ (self._mix @ (needed - self._imbalance(f)))
        exponents += f.astype(np.float32)[self._row]
        exponents += (g - self._backward @ f).astype(np.float32)[self._column]
        return np.asarray(exponents)

    def _imbalance(self, f: Floats) -> Floats:
        """Give how far a change of f moves the log of the row sums from what the penalty then wants."""
        rows = f - self._forward @ (self._backward @ f)
        anchor = self._wanted.mass @ f  # a constant added to f would otherwise change nothing
        return np.asarray(rows + self._wanted.response(f) - self._pull @ (self._moment @ rows) + anchor)

    def _log_caps(self, early: Change) -> Floats:
        level = self._penalty.growth.metacells
        return np.asarray(_means(level.group, self._source.shares, level.n_groups) @ early.log_shares)


def _means(labels: Ints, weights: Floats, n_labels: int) -> sparse.csr_array:
    """Build the matrix that averages items by label."""
    return sparse.csr_array(indicator(labels, n_labels, weights / totals(labels, weights)[labels]))


def _by_axis(slopes: Floats, metacell: Ints, n_metacells: int) -> sparse.csr_array:
    """Build the matrix that multiplies each entry's slopes with the move of one of its two metacells."""
    n_entries, n_axes = slopes.shape
    indices = (metacell[:, None] * n_axes + np.arange(n_axes, dtype=np.int32)).ravel()
    indptr = np.arange(n_entries + 1, dtype=np.int32) * n_axes
    return sparse.csr_array((slopes.ravel(), indices, indptr), shape=(n_entries, n_metacells * n_axes))
