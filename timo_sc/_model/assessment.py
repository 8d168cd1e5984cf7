"""The diagnostics of a solved pair, in terms of cell types."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from timo_sc._core.arrays import Floats, Ints, reciprocal, sparse_counts, totals
from timo_sc._core.transport import cost, measures
from timo_sc._core.transport.model import Model

from .fit import Pair

MOSTLY = 0.5

_NOTABLE_GROWTH = 0.3  # a standard deviation of log growth


@dataclass(frozen=True)
class Assessment:
    """A pair, with the cells of each metacell of both sides counted by group: type, population or metacell.

    `lineage_counts` is `target_counts`, except that where metacells are the groups, those that stem mainly from one
    earlier metacell count as the first of them.
    """

    pair: Pair
    source_counts: sparse.csr_array
    target_counts: sparse.csr_array
    lineage_counts: sparse.csr_array

    @cached_property
    def shares(self) -> Floats:
        """Each source metacell's share of the cells."""
        return np.asarray(self.pair.source_sizes / self.pair.source_sizes.sum())

    @cached_property
    def growth(self) -> Floats:
        """The growth of each source metacell."""
        return np.asarray(self.pair.matrix.sum(axis=1) / self.shares)

    @cached_property
    def displacement(self) -> Floats:
        """From the mean of the earlier cells to that of the later ones."""
        late = np.average(self.pair.target_centroids, axis=0, weights=self.pair.target_sizes)
        return np.asarray(late - self.shares @ self.pair.source_centroids)

    @cached_property
    def drift_share(self) -> float:
        """The share of the variance of log growth that follows the displacement."""
        return measures.drift_share(self.pair.source_centroids, self.shares, self.growth, self.displacement)

    @property
    def clones_decided(self) -> bool:
        """Whether clones, and not transport, decided most of the ancestry."""
        return self.pair.clone_share > MOSTLY

    def invents_growth(self, model: Model) -> bool:
        """Tell whether growth mostly follows drift. True growth moves the mean too, but not the cells."""
        pair = self.pair
        if model.remove_drift or self.drift_share <= MOSTLY or len(self.shares) < 3 or self.clones_decided:
            return False
        centred = pair.source_centroids - self.shares @ pair.source_centroids
        invented = 2 * centred @ self._movement / (pair.cost_divisor * model.lambda1)
        log_growth = np.log(np.maximum(self.growth, 1e-30))
        spread, invented_spread = (np.sqrt(np.cov(x, aweights=self.shares, ddof=0)) for x in (log_growth, invented))
        return bool(spread > _NOTABLE_GROWTH and invented_spread > MOSTLY * spread)

    @property
    def shift_share(self) -> float:
        """The share of the mean cost that is the distance between the two time points as wholes, if cells travel it."""
        source, target = self.pair.source_centroids + self._drift, self.pair.target_centroids
        gap, total = source.mean(axis=0) - target.mean(axis=0), cost.mean_cost(source, target)
        travelled = min(gap @ gap, 4 * np.square(self._movement - self._drift).sum())  # growth alone moves the mean too
        return float(travelled / total) if total > cost.rounding(source, target) else 0.0

    @property
    def dependence(self) -> float:
        """From 0 if all metacells have the same descendants, to 1."""
        return measures.dependence(self.pair.matrix, self.pair.source_mass)

    @cached_property
    def population_growth(self) -> tuple[Floats, Floats]:
        """The cells and the growth of each population. A mixed metacell belongs to its commonest."""
        population = self.source_counts.argmax(axis=1)
        sizes = totals(population, self.pair.source_sizes.astype(float))
        return sizes, totals(population, self.pair.source_sizes * self.growth) * reciprocal(sizes)

    @cached_property
    def ancestors(self) -> tuple[Ints, Floats]:
        """The lineages that are large enough to ask, and the effective number of each one's ancestors."""
        large = np.flatnonzero(self.lineage_counts.sum(axis=0) >= measures.LEAST_LINEAGE)
        shares = sparse.csr_array(sparse.diags_array(1 / self.pair.target_sizes) @ self.lineage_counts[:, large])
        return large, measures.effective_ancestors(self.pair.matrix, self.pair.source_sizes, shares)

    @cached_property
    def orphans(self) -> tuple[Ints, Floats]:
        """The late groups without a plausible ancestor, and how many times further than usual they are from one."""
        present = np.flatnonzero(self.target_counts.sum(axis=0))
        found, excess = measures.orphans(
            self.pair.source_centroids, self.pair.target_centroids, self._drift, self.target_counts[:, present]
        )
        return present[found], excess

    @property
    def _movement(self) -> Floats:
        """The mean step from an ancestor to its descendant."""
        centred = self.pair.source_centroids - self.shares @ self.pair.source_centroids
        return np.asarray(self.displacement - self.pair.matrix.sum(axis=1) @ centred)

    @property
    def _drift(self) -> Floats:
        return self.pair.drift[: self.pair.source_centroids.shape[1]]  # without the dimensions of space


def assess(pairs: list[Pair], codes: list[Ints], cells: list[Ints], groups: Ints | None) -> list[Assessment]:
    """Assess each pair by the `groups` of the cells; without any, each metacell is one."""
    counts = [
        sparse_counts(own, own if groups is None else groups[rows]) for own, rows in zip(codes, cells, strict=True)
    ]
    return [
        Assessment(pair, counts[i], counts[i + 1], _by_origin(pair, codes[i + 1]) if groups is None else counts[i + 1])
        for i, pair in enumerate(pairs)
    ]


def _by_origin(pair: Pair, codes: Ints) -> sparse.csr_array:
    _, first, origin = np.unique(pair.matrix.argmax(axis=0), return_index=True, return_inverse=True)
    return sparse_counts(codes, first[origin][codes])
