"""The measures of a solved pair that the diagnostics rest on, in terms of cell types."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial.distance import cdist

from timo_sc._core.arrays import Floats, Ints, Mask, indicator, reciprocal, totals
from timo_sc._core.transport import cost, measures
from timo_sc._core.transport.model import Model
from timo_sc._data.obs import Labels

from .fit import Fit
from .pair import Pair

MOSTLY = 0.5
#: So few cells may all be doublets or mislabelled.
HANDFUL = 10
#: A standard deviation of log growth. Sampling alone makes up to this much among metacells of ten cells.
_NOTABLE_GROWTH = 0.3
#: Of log growth too: about the sampling error of the share of a type of 400 cells.
_HELD_BACK = 0.05
#: A smaller late type would have few ancestors even if nothing grew.
_LEAST_LINEAGE = 20


@dataclass(frozen=True)
class Assessment:
    """A pair, with the cells of its metacells counted by the types that `names` lists, or else by metacell."""

    pair: Pair
    model: Model
    source_counts: sparse.csr_array
    target_counts: sparse.csr_array
    names: pd.Index | None

    @cached_property
    def shares(self) -> Floats:
        """Each source metacell's share of the cells."""
        return np.asarray(self.pair.source_sizes / self.pair.source_sizes.sum())

    @cached_property
    def growth(self) -> Floats:
        """The growth of each source metacell."""
        return np.asarray(self.pair.matrix.sum(axis=1) / self.shares)

    @cached_property
    def drift_share(self) -> float:
        """The share of the variance of log growth that follows the displacement of the mean."""
        return measures.drift_share(self.pair.source_centroids, self.shares, self.growth, self._displacement)

    @property
    def clones_decided(self) -> bool:
        """Whether clones, and not transport, decided most of the ancestry."""
        return self.pair.clone_share > MOSTLY

    @property
    def growth_follows_drift(self) -> bool:
        """Whether movement was taken for growth. True growth moves the mean too, but not the cells."""
        if self.model.remove_drift or self.drift_share <= MOSTLY or len(self.shares) < 3 or self.clones_decided:
            return False
        invented = 2 * self._centred @ self._movement / (self.pair.cost_divisor * self.model.lambda1)
        log_growth = np.log(np.maximum(self.growth, 1e-30))
        spread, invented_spread = (np.sqrt(np.cov(x, aweights=self.shares, ddof=0)) for x in (log_growth, invented))
        return bool(spread > _NOTABLE_GROWTH and invented_spread > MOSTLY * spread)

    @property
    def is_shifted(self) -> bool:
        """Whether the distance between the two time points as wholes makes most of the cost's divisor."""
        if self.model.remove_drift or not isinstance(self.model.scale_cost, str) or min(self.pair.matrix.shape) == 1:
            return False
        source, target = self.pair.source_centroids, self.pair.target_centroids
        gap, total = source.mean(axis=0) - target.mean(axis=0), cost.mean_cost(source, target)
        travelled = min(gap @ gap, 4 * self._movement @ self._movement)  # growth alone moves the mean too
        return bool(total > cost.rounding(source, target) and travelled > MOSTLY * total and not len(self.orphans[0]))

    @property
    def maturation_decided(self) -> bool:
        """Whether the penalty on maturing, and not the data, set the growth within families."""
        if self.pair.maturity is None or self.clones_decided:
            return False
        ahead = self.pair.maturity.within_families(self.pair.source_sizes)
        # Without the penalty, log growth would follow maturity by about its price over that of growth in a family.
        held_back = self.pair.maturity_price * np.sqrt(self.shares @ ahead**2) / self.model.lambda_family
        return bool(held_back > _HELD_BACK)

    @cached_property
    def dependence(self) -> float:
        """From 0 if all metacells have the same descendants, to 1."""
        return measures.dependence(self.pair.matrix, self.pair.source_mass)

    @cached_property
    def population_growth(self) -> tuple[Floats, Floats]:
        """The cells and the growth of each type. A mixed metacell belongs to its commonest."""
        population = self.source_counts.argmax(axis=1)
        sizes = totals(population, self.pair.source_sizes.astype(float))
        return sizes, totals(population, self.pair.source_sizes * self.growth) * reciprocal(sizes)

    @cached_property
    def lineage_counts(self) -> sparse.csr_array:
        """The late cells by type. Without types, metacells that stem mainly from one count as the first of them."""
        if self.names is not None:
            return self.target_counts
        _, first, origin = np.unique(self.pair.matrix.argmax(axis=0), return_index=True, return_inverse=True)
        return sparse.csr_array(indicator(first[origin], len(origin), self.pair.target_sizes.astype(float)).T)

    @cached_property
    def ancestors(self) -> tuple[Ints, Floats]:
        """The lineages that are large enough to ask, and the effective number of each one's ancestors."""
        large = np.flatnonzero(self.lineage_counts.sum(axis=0) >= _LEAST_LINEAGE)
        shares = sparse.csr_array(sparse.diags_array(1 / self.pair.target_sizes) @ self.lineage_counts[:, large])
        return large, measures.effective_ancestors(self.pair.matrix, self.pair.source_sizes, shares)

    @cached_property
    def orphans(self) -> tuple[Ints, Floats]:
        """The late types without a plausible ancestor, and how many times further than usual they are from one."""
        pair, present = self.pair, np.flatnonzero(self.target_counts.sum(axis=0))
        drift = pair.drift[: pair.source_centroids.shape[1]]  # without the dimensions of space
        found, excess = measures.orphans(
            pair.source_centroids, pair.target_centroids, drift, self.target_counts[:, present]
        )
        if self.names is not None and len(found):
            # A type that has given way to its children is a plausible ancestor, however far they have come.
            stranger = ~self._replaces_its_nearest(present, found)
            found, excess = found[stranger], excess[stranger]
        return present[found], excess

    def _replaces_its_nearest(self, late_types: Ints, far: Ints) -> Mask:
        """Tell which `far` ones of some late types lie nearest to an early type that has lost most of its share."""
        early_counts = self.source_counts[:, np.flatnonzero(self.source_counts.sum(axis=0))]
        late_counts = self.target_counts[:, late_types]
        n_early, n_late = early_counts.sum(axis=0), late_counts.sum(axis=0)
        early = early_counts.T @ self.pair.source_centroids / n_early[:, None]
        nearest = cdist(late_counts.T @ self.pair.target_centroids / n_late[:, None], early).argmin(axis=1)
        kept = totals(np.delete(nearest, far), np.delete(n_late, far), len(early)) / n_early
        return np.asarray(kept[nearest[far]] < MOSTLY * kept[n_early >= min(HANDFUL, n_early.max())].max())

    @cached_property
    def _centred(self) -> Floats:
        return np.asarray(self.pair.source_centroids - self.shares @ self.pair.source_centroids)

    @cached_property
    def _displacement(self) -> Floats:
        """From the mean of the earlier cells to that of the later ones."""
        late = np.average(self.pair.target_centroids, axis=0, weights=self.pair.target_sizes)
        return np.asarray(late - self.shares @ self.pair.source_centroids)

    @cached_property
    def _movement(self) -> Floats:
        """The mean step from an ancestor to its descendant."""
        return np.asarray(self._displacement - self.pair.matrix.sum(axis=1) @ self._centred)


def assess(fit: Fit, types: Labels | None) -> list[Assessment]:
    """Assess each pair by the types of the cells; without any, each metacell is one."""
    counts = [
        sparse.diags_array(sizes.astype(float), format="csr") if types is None else fit.counts(types, time)
        for time, sizes in enumerate(fit.sizes)
    ]
    names = None if types is None else types.names
    return [Assessment(pair, fit.model, counts[t], counts[t + 1], names) for t, pair in enumerate(fit.pairs)]
