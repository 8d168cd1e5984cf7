"""The squared Euclidean cost between two sets of centroids, without storing the matrix."""

from __future__ import annotations

from typing import Literal, TypeAlias

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from timo_sc._core.arrays import Floats

Scaling: TypeAlias = Literal["mean", "median"] | float | None

_MEDIAN_SIDE = 5_000  # the costs then take 200 MB


def cost_divisor(source: Floats, target: Floats, scaling: Scaling) -> float:
    """Work out what the cost is divided by."""
    if not isinstance(scaling, str):
        return 1.0 if scaling is None else float(scaling)
    divisor = mean_cost(source, target)
    floor = rounding(source, target)
    if scaling == "median":
        median = float(np.median(cdist(_thinned(source), _thinned(target), "sqeuclidean"), overwrite_input=True))
        divisor = median if median > floor else divisor
    # With identical cells the cost is rounding error, which must not be blown up to a signal.
    return divisor if divisor > floor else 1.0


def rounding(source: Floats, target: Floats) -> float:
    """Bound the cost that rounding alone can put between equal centroids."""
    return float(1e-13 * max(np.abs(source).max(), np.abs(target).max())) ** 2


def mean_cost(source: Floats, target: Floats) -> float:
    """Average the cost over all pairs."""
    gap = source.mean(axis=0) - target.mean(axis=0)
    return float(source.var(axis=0).sum() + target.var(axis=0).sum() + gap @ gap)


def arrival_cost(coupling: sparse.csr_array, source: Floats, target: Floats) -> Floats:
    """Average, for each target, the cost of the mass that it receives."""
    centre = np.median(target, axis=0)
    source, target = source - centre, target - centre
    moments = coupling.T @ np.column_stack([source, np.square(source).sum(axis=1)]) / coupling.sum(axis=0)[:, None]
    return np.maximum(moments[:, -1] + ((target - 2 * moments[:, :-1]) * target).sum(axis=1), 0)


def closest_cost(source: Floats, target: Floats) -> Floats:
    """Give each target's cost to its closest source."""
    centre = np.median(target, axis=0)
    source, target = source - centre, target - centre
    factors = np.vstack([-2 * source.T, np.square(source).sum(axis=1)])
    queries = np.column_stack([target, np.ones(len(target))])
    closest = [(queries[start : start + 64] @ factors).min(axis=1) for start in range(0, len(target), 64)]
    return np.maximum(np.concatenate(closest) + np.square(target).sum(axis=1), 0)


def _thinned(points: Floats) -> Floats:
    """Keep at most `_MEDIAN_SIDE` points, evenly spaced by their distance from the centre."""
    if len(points) <= _MEDIAN_SIDE:
        return points
    order = np.argsort(np.square(points - points.mean(axis=0)).sum(axis=1))
    return points[order[np.linspace(0, len(points) - 1, _MEDIAN_SIDE).astype(int)]]
