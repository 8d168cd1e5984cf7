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
from scipy.special import softmax

from timo_sc._core.arrays import Floats, Ints, Mask, reciprocal, totals

#: A clone with more early cells counts only as much as one with this many, so that a giant does not drown the others.
MOST_SISTERS = 20
#: Transport's account of a late type's ancestors is worth this many clones, times the root of the type's share.
#: Like the next three, it was chosen on the tuning trees, where half or twice as much adds 0.005 at most.
_TRANSPORT_WORTH = 35.0
#: With this few clones it counts double, since how sisters differ is then a guess too.
_FEW_CLONES = 30
#: That worth is halved once the clones have paid this much log likelihood per late type to leave transport. With
#: less, chance overrules transport; with more, dozens of clones that agree cannot.
_PATIENCE = 4.0
#: The share of the prior that goes to the pairs of types that clones link, since transport gives most of them nothing.
_OPENNESS = 0.005
#: The likelihood is smooth between the two ends, so a coarse grid averages it well.
_N_PRIORS = 5
#: Enough to balance related types, and too few to draw on a pair to which transport gives next to nothing.
_BALANCING_STEPS = 20
#: Further steps change no error on the tuning trees by 0.001.
_STEPS, _MOMENTUM = 60, 0.8
#: Keeps the logs and ratios of empty entries finite.
_TINY = 1e-100


@dataclass(frozen=True)
class Barcoded:
    """One time point's `clones` as cells × clones, each cell's type or metacell, and how often each counts."""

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

    @cached_property
    def distinct(self) -> sparse.csr_array:
        """The same, with each cell counted once and undivided."""
        return self.counts if (self.marks.data == 1).all() else self.summed(np.ones(self.marks.nnz))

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
        squares = np.square(weights) @ counts.multiply(self.late.distinct)
        return np.asarray(np.square(weights @ counts) * reciprocal(squares))

    def corrected(self, transport: Floats, possible: Mask) -> tuple[Floats, Floats]:
        """Estimate Π, with the columns of `transport`. Also give how far the clones decided each column.

        This maximises the multinomial likelihood of each column of T, less a penalty on KL(Π | prior) that
        flattens as it grows. Growth is what transport knows least, so the prior lies between transport with and
        without it, where the clones find it likely. Entries that are not `possible` stay 0.
        """
        shares, n = transport.sum(axis=0), self.n_clones
        seen, kernel = _columns(self.links) * n, self._kernel()
        visible = kernel.sum(axis=0)[:, None]
        full_worth = _TRANSPORT_WORTH * (1 + _FEW_CLONES / n.sum()) * np.sqrt(shares) + _TINY
        # With no clones, the prior is transport itself.
        evidence = n / (n + full_worth)
        opened = _columns(transport) + _OPENNESS * evidence * _columns(self.links * possible)
        shift = evidence * (_columns(self._without_growth(transport)) - _columns(transport))
        candidates = np.array([_columns(opened + way * shift) for way in np.linspace(0, 1, _N_PRIORS)])
        likelihoods = [(seen * np.log(_columns(kernel @ each) + _TINY)).sum() for each in candidates]
        prior = np.tensordot(softmax(likelihoods), candidates, 1)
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

    def _without_growth(self, joint: Floats) -> Floats:
        """Scale the rows of a table towards the shares of the early types, as far as the pairs that it has allow."""
        rows, columns = totals(self.early.types, self.early.weights, self.early.n_types), joint.sum(axis=0)
        for _ in range(_BALANCING_STEPS):
            joint = _columns(_columns(joint.T).T * rows[:, None]) * columns
        return joint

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
