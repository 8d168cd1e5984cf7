"""What clones say about ancestry by type, given that a sequenced cell is only the sister of an ancestor.

With n the early cells of a clone and Π the true joint table of types,

    T[a, b]  = Σ_clones (early cells of a) (late cells of b) / n
    B[a, a'] = Σ_clones (ordered pairs of distinct early cells, of a and of a') / (n - 1)
    T ∝ B diag(1 / P) Π

because an early cell that was sequenced, and one that stayed to leave descendants, have the same kind of sisters.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from timo_sc._core.arrays import Floats, Ints, Mask, reciprocal, totals

#: A clone with more early cells counts only as much as one with this many, so that a giant does not drown the others.
MOST_SISTERS = 20
#: Transport's account of a late type's ancestors is worth this many clones, times the root of the type's share.
#: Like the next two, it was chosen on the tuning trees, where half or twice as much does nearly as well.
_TRANSPORT_WORTH = 35.0
#: That worth is halved once the clones have paid this much log likelihood per late type to leave transport. With
#: less, chance overrules transport; with more, dozens of clones that agree cannot.
_PATIENCE = 4.0
#: The share of the prior that goes to the pairs of types that clones link, since transport gives most of them nothing.
_OPENNESS = 0.005
#: Further steps change no error on the tuning trees by 0.001.
_STEPS, _MOMENTUM = 60, 0.8
#: Keeps the logs and ratios of empty entries finite.
_TINY = 1e-100


@dataclass(frozen=True)
class Barcoded:
    """The cells of one time point: their `clones` as cells × clones, their `types`, and how often each counts."""

    clones: sparse.csr_array
    types: Ints
    n_types: int
    weights: Floats | None = None

    @cached_property
    def marks(self) -> sparse.coo_array:
        """Each cell's weight, divided among its clones."""
        per_cell = np.diff(self.clones.indptr)
        cells = np.repeat(np.arange(len(per_cell), dtype=np.int32), per_cell)
        weights = (reciprocal(per_cell) * (1 if self.weights is None else self.weights))[cells]
        marks = sparse.coo_array((weights, (cells, self.clones.indices)), shape=self.clones.shape)
        marks.eliminate_zeros()
        return marks

    @cached_property
    def counts(self) -> sparse.csr_array:
        """The cells, as clones × types."""
        return self.summed(self.marks.data)

    def summed(self, values: Floats) -> sparse.csr_array:
        """Add up a value of each mark, as clones × types."""
        places = self.marks.col, self.types[self.marks.row]
        return sparse.csr_array((values, places), shape=(self.clones.shape[1], self.n_types))


@dataclass(frozen=True)
class Sisters:
    """The clones of two time points, by type. A clone counts for less once it has over `most` early cells."""

    early: Barcoded
    late: Barcoded
    most: float = MOST_SISTERS

    @cached_property
    def links(self) -> Floats:
        """T: the late cells of each type (columns), divided among the types of their clone's early cells."""
        weights = self._weight(self._n_early) * reciprocal(self.early.counts.sum(axis=1))
        return np.asarray((self.early.counts.T @ self.late.counts.multiply(weights[:, None])).toarray())

    @cached_property
    def pairs(self) -> Floats:
        """B: the early cells of each type (columns), divided among the types of their early sisters."""
        marks, counts = self.early.marks, self.early.counts
        others = counts.sum(axis=1)[marks.col] - marks.data
        scaled = marks.data * self._weight(self._n_early - 1)[marks.col] * reciprocal(others)
        own = totals(self.early.types[marks.row], scaled * marks.data, self.early.n_types)
        return np.maximum((counts.T @ self.early.summed(scaled)).toarray() - np.diag(own), 0)

    @cached_property
    def n_clones(self) -> Floats:
        """The clones behind each column of `links`: effectively, so that one that dominates is one."""
        weights, counts = self._weight(self._n_early), self.late.counts
        # A clone that a resample has drawn twice is two clones, and not one of twice the size.
        distinct = self.late.summed(np.ones(self.late.marks.nnz))
        return np.asarray(np.square(weights @ counts) * reciprocal(np.square(weights) @ counts.multiply(distinct)))

    def corrected(self, transport: Floats, possible: Mask) -> tuple[Floats, Floats]:
        """Estimate Π, with the columns of `transport`. Also give how far the clones decided each column.

        This maximises the multinomial likelihood of each column of T, less a penalty on KL(Π | transport) that
        flattens as it grows. Entries that are not `possible` stay 0.
        """
        shares, n = transport.sum(axis=0), self.n_clones
        seen, kernel = _columns(self.links) * n, self._kernel()
        visible = kernel.sum(axis=0)[:, None]
        full_worth = _TRANSPORT_WORTH * np.sqrt(shares) + _TINY
        prior = _columns(_columns(transport) + _OPENNESS * n / (n + full_worth) * _columns(self.links * possible))
        table, step = prior, np.zeros(prior.shape)
        for _ in range(_STEPS):
            moved = np.log((table + _TINY) / (prior + _TINY))
            worth = full_worth / (1 + (full_worth * table * moved).sum() / np.count_nonzero(shares) / _PATIENCE)
            observed = kernel.T @ (seen / (kernel @ table + _TINY))
            expected = visible * n / ((visible * table).sum(axis=0) + _TINY)
            # In log Π: the gradient, over a bound on the curvature.
            step = _MOMENTUM * step + (observed - expected - worth * moved) / (worth + np.maximum(observed, expected))
            table = _columns(table * np.exp(step))
        return table * shares, n / (n + worth)

    def _kernel(self) -> Floats:
        """Give B diag(1 / P), with one more cell of each type whose sister is like it, for types of few pairs."""
        early = self.early
        barcoded, cells = early.counts.sum(axis=0), totals(early.types, early.weights, early.n_types)
        expected = barcoded * self.pairs.sum() / barcoded.sum()
        return np.asarray((self.pairs + np.eye(early.n_types)) / (expected + 1) * barcoded * reciprocal(cells))

    @cached_property
    def _n_early(self) -> Floats:
        """The distinct early cells of each clone."""
        return totals(self.early.marks.col, None, self.early.clones.shape[1])

    def _weight(self, n_cells: Floats) -> Floats:
        return np.asarray((n_cells > 0) / np.maximum(n_cells / self.most, 1))


def _columns(table: Floats) -> Floats:
    """Make each column that is not empty sum to 1."""
    return np.asarray(table / (table.sum(axis=0) + _TINY))
