"""Replicates to first order: draws by metacell, the coupling's response to them, and the tables that follow."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from operator import matmul

import numpy as np
from scipy import sparse

from timo_sc._core.arrays import Floats, indicator, reciprocal, totals
from timo_sc._core.transport.response import Change
from timo_sc._data.timeline import Span
from timo_sc._model.pair import Pair, PairProblem
from timo_sc._model.snapshot import Snapshot

from .draws import Census
from .estimates import STEP, Estimates

#: Added to the diagonal of a covariance, as a share of it: that of fewer cells than axes is singular.
_JITTER = 1e-9


@dataclass(frozen=True)
class _Varied:
    """A sparse matrix and the `changes` of its entries in each replicate (columns)."""

    matrix: sparse.coo_array
    changes: Floats

    def __matmul__(self, other: _Varied) -> _Varied:
        """Apply the product rule to every path through an entry of this matrix and one of the other."""
        left, right = self.matrix, other.matrix
        paths = (indicator(left.col, left.shape[1]).T @ indicator(right.row, right.shape[0]).tocsr()).tocoo()
        ends = left.row[paths.row].astype(np.int64) * right.shape[1] + right.col[paths.col]
        ends, end = np.unique(ends, return_inverse=True)
        first, second = left.data[paths.row], right.data[paths.col]
        changes = sparse.csr_array((second, (end, paths.row)), shape=(len(ends), left.nnz)) @ self.changes
        changes += sparse.csr_array((first, (end, paths.col)), shape=(len(ends), right.nnz)) @ other.changes
        product = totals(end, first * second), np.divmod(ends, right.shape[1])
        return _Varied(sparse.coo_array(product, shape=(left.shape[0], right.shape[1])), changes)


class _Sums:
    """All that a draw changes in a snapshot: each metacell's cells of each type, its centroid and its prior.

    The sums of a metacell are nearly normal. So a few random numbers and a root of their covariance replace a
    weight for every cell.
    """

    def __init__(self, side: Snapshot, census: Census) -> None:
        assert side.points is not None
        self._side, self._census = side, census
        self._place = np.arange(len(census.metacell)) - np.searchsorted(census.metacell, census.metacell)
        n_parts = int(self._place.max()) + 1
        self._parts, self._axes = slice(n_parts), slice(n_parts, n_parts + side.points.shape[1])
        self._values = np.zeros((len(side.cells), self._axes.stop + (side.prior is not None)), np.float32)
        self._values[np.arange(len(side.cells)), self._place[census.part]] = 1
        if side.prior is not None:
            self._values[:, -1] = side.prior * reciprocal(totals(side.metacell, side.prior))[side.metacell]
        bounds = np.searchsorted(side.metacell, np.arange(side.n_metacells + 1))
        products = np.empty((side.n_metacells, self._values.shape[1], self._values.shape[1]))
        for metacell, (start, stop) in enumerate(pairwise(bounds.tolist())):
            offsets = (side.points[start:stop] - side.centroids[metacell]) / max(stop - start, 1)
            self._values[start:stop, self._axes] = offsets
            values = self._values[start:stop].astype(float)
            products[metacell] = values.T @ values
        if (samples := census.units.groups) is None:
            np.einsum("kii->ki", products)[:] += _JITTER * np.einsum("kii->ki", products) + 1e-100
            self._roots = np.linalg.cholesky(products).astype(np.float32)
        else:
            by_sample = [self._weighted(samples.of_cell == sample) for sample in range(samples.n)]
            self._roots = np.stack(by_sample, axis=-1)

    def drawn(self, numbers: range, *, by_cell: bool) -> tuple[Change, Floats]:
        """Give what some replicates change: the marginal, and the number of cells in each part of the census."""
        units, (n_metacells, _, rank) = self._census.units, self._roots.shape
        if by_cell:
            sums = np.stack([self._weighted(units.weights(number) - 1) for number in numbers], axis=-1)
        else:
            sums = self._roots @ units.deviates(numbers, n_metacells, rank)
        sizes = sums[:, self._parts].sum(axis=1, dtype=float)
        log_shares = sizes * reciprocal(self._side.sizes)[:, None] - sizes.sum(axis=0) / self._side.sizes.sum()
        log_mass = log_shares if self._side.prior is None else sums[:, -1].astype(float)
        change = Change(log_mass, log_shares, np.ascontiguousarray(sums[:, self._axes]))
        return change, sums[self._census.metacell, self._place]

    def _weighted(self, weights: Floats) -> Floats:
        side = self._side
        return np.asarray(indicator(side.metacell, side.n_metacells, weights.astype(np.float32)) @ self._values)


class FirstOrder:
    """Predicts the replicates of some spans over consecutive solved `steps`, between these `times`."""

    def __init__(self, times: list[Census], steps: list[tuple[PairProblem, Pair]], spans: list[Span]) -> None:
        self._times, self._spans = times, spans
        self._responses = [problem.response(solution) for problem, solution in steps]
        self._sums = [
            (_Sums(problem.source, early), _Sums(problem.target, late))
            for (problem, _), (early, late) in zip(steps, pairwise(times), strict=True)
        ]

    def predict(self, numbers: range, *, by_cell: bool = False) -> list[Estimates]:
        """Give each span's estimates a `STEP` towards some replicates: `by_cell`, those that full solves would draw."""
        couplings, counts = [], {}
        for time, ((entries, respond), sums) in enumerate(zip(self._responses, self._sums, strict=True)):
            (early, counts[time]), (late, counts[time + 1]) = (side.drawn(numbers, by_cell=by_cell) for side in sums)
            couplings.append(_Varied(entries, respond(early, late) * entries.data[:, None]))
        return [self._tabulate(couplings[a:b], self._times[a : b + 1], counts, a) for a, b in self._spans]

    @staticmethod
    def _tabulate(couplings: list[_Varied], times: list[Census], counts: dict[int, Floats], first: int) -> Estimates:
        shares = [_Shares(census, counts[time]) for time, census in enumerate(times, first)]
        factors = [shares[0].composition(transposed=True), couplings[0]]
        for between, coupling in zip(shares[1:], couplings[1:], strict=False):
            factors += [between.reciprocals(), coupling]
        joint = reduce(matmul, [*factors, shares[-1].composition(transposed=False)])
        growth: Floats = np.empty((joint.changes.shape[1], 0))
        if len(couplings) == 1:
            entries, by_row = couplings[0].matrix, indicator(couplings[0].matrix.row, couplings[0].matrix.shape[0])
            rows = (by_row @ entries.data)[:, None] + STEP * (by_row @ couplings[0].changes)
            growth = (rows * reciprocal(shares[0].of_metacells)[:, None] * (1 - STEP * shares[0].log_changes)).T
        return Estimates.of(joint.matrix, joint.matrix.data + STEP * joint.changes.T, shares[0].of_types(), growth)


class _Shares:
    """The shares of the metacells and the types of a time point, when the counts of its census change."""

    def __init__(self, census: Census, changes: Floats) -> None:
        self._census, self._changes = census, changes
        by_metacell = indicator(census.metacell, census.n_metacells)
        self._sizes = by_metacell @ census.counts
        self._log_sizes = (by_metacell @ changes) * reciprocal(self._sizes)[:, None]
        self.of_metacells = self._sizes / self._sizes.sum()
        self.log_changes = self._log_sizes - self.of_metacells @ self._log_sizes

    def of_types(self) -> Floats:
        census = self._census
        counts = indicator(census.type, len(census.n_cells)) @ (
            census.counts[:, None] + STEP * self._changes.astype(float)
        )
        return np.asarray(counts / counts.sum(axis=0)).T

    def composition(self, *, transposed: bool) -> _Varied:
        census, sizes = self._census, self._sizes[self._census.metacell]
        shares = census.counts / sizes
        changes = self._changes / sizes[:, None] - shares[:, None] * self._log_sizes[census.metacell]
        matrix = sparse.coo_array((shares, (census.metacell, census.type)), (census.n_metacells, len(census.n_cells)))
        return _Varied(matrix.T if transposed else matrix, changes)

    def reciprocals(self) -> _Varied:
        values, each = reciprocal(self.of_metacells), np.arange(len(self._sizes))
        return _Varied(sparse.coo_array((values, (each, each))), -values[:, None] * self.log_changes)
