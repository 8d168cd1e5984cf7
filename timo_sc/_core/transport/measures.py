"""Measures of how far a coupling can be believed."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from timo_sc._core.arrays import Floats, Ints, group_means
from timo_sc._core.spread import squared_distances

from . import cost

#: Of squared distances: twice as far from any earlier metacell as the usual late cell is.
_TIMES_THE_MEDIAN = 4.0
#: A source that is this far is hardly better than one picked at random.
_SHARE_OF_RANDOM = 0.5
_FAR = 25.0  # times the squared distance from the centre that 95% of the cells stay within


def dependence(coupling: sparse.csr_array, p: Floats) -> float:
    """Average the total variation between each source's descendants and the later time point as a whole.

    It is given as a share of what a one-to-one coupling would reach, which is little if one metacell dominates.
    """
    rows, q = np.repeat(np.arange(len(p)), np.diff(coupling.indptr)), coupling.sum(axis=0)
    forward = coupling.data / coupling.sum(axis=1)[rows]
    attainable = 1 - max(p @ p, q @ q)
    if attainable < 1e-9:
        return np.nan
    return float(min(p[rows] @ np.maximum(forward - q[coupling.indices], 0) / attainable, 1))


def drift_share(centroids: Floats, shares: Floats, growth: Floats, displacement: Floats) -> float:
    """Give the share of the variance of log growth that position along a `displacement` explains, weighted by cells."""
    position, log_growth = (centroids - shares @ centroids) @ displacement, np.log(np.maximum(growth, 1e-30))
    log_growth -= shares @ log_growth
    if shares @ log_growth**2 < 1e-12 or not position.any():
        return 0.0
    return float(min((shares @ (position * log_growth)) ** 2 / (shares @ position**2) / (shares @ log_growth**2), 1))


def effective_ancestors(coupling: sparse.csr_array, source_sizes: Ints, target_shares: sparse.csr_array) -> Floats:
    """Give 1 / Σ w² over the early cells' shares w of each late type's ancestry."""
    ancestry = sparse.csr_array(coupling @ target_shares)
    return np.asarray(ancestry.sum(axis=0) ** 2 / ((1 / source_sizes) @ ancestry.power(2)))


def orphans(source: Floats, target: Floats, drift: Floats, counts: sparse.csr_array) -> tuple[Ints, Floats]:
    """Find groups of late cells that no earlier metacell is close to, and how many times further than usual they are.

    `counts` has the cells of each late metacell by group. Not close means hardly closer than a metacell picked at
    random, and several times further than the other cells are. If all are far, the time point has moved as a whole.
    """
    sizes = counts.sum(axis=0)
    # Many newcomers pass for drift, so the sources stay where they are if some group is closer to them there.
    frames = [source, source + drift] if drift.any() else [source]
    costs = [cost.closest_cost(frame, target) for frame in frames]
    best = int(np.argmin([(closest @ counts / sizes).min() for closest in costs]))
    random_cost, closest = cost.mean_cost(frames[best], target), costs[best]
    by_group = closest @ counts / sizes
    far = by_group > _SHARE_OF_RANDOM * random_cost
    if far.all() or not far.any():
        return np.empty(0, int), np.empty(0)
    # The foremost cells of a continuum are far from the earlier ones too, but other late cells lie on the way.
    on_the_way = cost.closest_cost(target[counts @ ~far > 0], target) @ counts / sizes < _SHARE_OF_RANDOM * random_cost
    others = np.repeat(closest, np.rint(counts @ ~far).astype(int))
    usual = max(float(np.median(others)), 1e-6 * random_cost, cost.rounding(source, target), 1e-300)
    found = np.flatnonzero(far & ~on_the_way & (by_group > _TIMES_THE_MEDIAN * usual))
    return found, by_group[found] / usual


def far_cells(points: Floats) -> Ints:
    """Find the few cells that lie far outside all the others, the farthest first."""
    squared = squared_distances(points, np.median(points[:: max(1, len(points) // 1_000)], axis=0))
    far = np.flatnonzero(squared > _FAR * np.quantile(squared, 0.95, method="lower"))
    return far[np.argsort(-squared[far])]


def centroids_without(points: Floats, metacell: Ints, cells: Ints) -> Floats:
    """Give the centroids that would remain without some cells."""
    kept, codes = np.unique(np.delete(metacell, cells), return_inverse=True)
    return group_means(np.delete(points, cells, axis=0), codes, len(kept))


def is_scattered(points: Floats, metacell: Ints, centroids: Floats) -> bool:
    """Tell whether metacells ignore these coordinates: cells lie far from their own centroid, as in random groups."""
    n, k = len(points), len(centroids)
    if not 1 < k < n / 4:
        return False
    sample = slice(None, None, max(1, n // 500))
    own = squared_distances(points[sample], centroids[metacell[sample]]).mean()
    closest = cost.closest_cost(centroids, points[sample]).mean()
    sizes = np.bincount(metacell)
    between = sizes @ squared_distances(centroids, sizes @ centroids / n) / (k - 1)
    # Random groups differ by as much as the cells within them do.
    return bool(own > 1e-12 * between and (own > 2 * closest + between / (n / k) / 4 or between < 1.5 * own))
