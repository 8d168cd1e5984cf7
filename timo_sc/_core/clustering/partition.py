"""Dividing one group of cells into metacells."""

from __future__ import annotations

import math
from typing import Literal, TypeAlias

import numpy as np

from timo_sc._core.arrays import Floats, Ints, canonical_order, members, standardised

from . import archetypes
from .kmeans import bisect, kmeans
from .neighbors import adaptive_kernel
from .seacells import MAX_CELLS, MIN_CELLS, seacells_labels

Method: TypeAlias = Literal["archetypes", "seacells", "kmeans"]

# A block is one task. The time per cell grows with its size, while the borders between blocks of 3,000 cells cost
# under 1% of the objective (`approximation` in the benchmarks).
_BLOCK_CELLS = {"archetypes": 3_000, "kmeans": 3_000, "seacells": MAX_CELLS}
_BLOCK_METACELLS = 500
_SPARE = 1.25  # k-means cuts unevenly, so a few more blocks spare most of them a second cut

KMEANS_ROUNDS = 5  # more would lower the scatter by about 1%

_SCHEDULE = ((100, 10), (1_000, 20), (10_000, 30), (100_000, 50), (math.inf, 75))


def scheduled_graining(n_cells: int) -> int:
    """Give the paper's number of cells per metacell for a time point of this size."""
    return next(graining for below, graining in _SCHEDULE if n_cells < below)


def apportion(sizes: Ints, total: int) -> Ints:
    """Share `total` metacells among groups by size, with at least one each, even if that exceeds `total`."""
    counts = np.ones(len(sizes), np.int64)
    free = np.ones(len(sizes), bool)
    while free.any():
        quota = sizes * (total - np.count_nonzero(~free)) / sizes[free].sum()
        if not (free & (quota < 1)).any():
            counts[free] = np.floor(quota[free])
            remainder = np.where(free, quota - counts, -1)
            counts[np.argsort(-remainder, kind="stable")[: total - counts.sum()]] += 1
            break
        free &= quota >= 1
    return counts


def needs_blocks(n_cells: int, k: int, method: Method) -> bool:
    """Tell whether a group is too large to be one task."""
    return 1 < k < n_cells and (n_cells > _BLOCK_CELLS[method] or k > _BLOCK_METACELLS)


def blocks(points: Floats, k: int, method: Method, seed: int) -> list[tuple[Ints, int]]:
    """Cut a group into compact blocks: the positions of each, and its share of the `k` metacells."""
    if not needs_blocks(len(points), k, method):
        return [(np.arange(len(points)), k)]
    n_blocks = min(k, math.ceil(_SPARE * max(len(points) / _BLOCK_CELLS[method], k / _BLOCK_METACELLS)))
    order = canonical_order(points)
    labels = kmeans(standardised(points[order]), n_blocks, np.random.default_rng(seed), rounds=3)
    parts = [order[part] for part in members(labels, n_blocks)]
    shares = apportion(np.bincount(labels), k)
    return [
        (part[inner], count)
        for part, share in zip(parts, shares, strict=True)
        for inner, count in blocks(points[part], int(share), method, seed)
    ]


def partition(points: Floats, k: int, method: Method, seed: int) -> Ints:
    """Label the cells of one block with exactly `k` non-empty metacells."""
    n = len(points)
    labels = np.zeros(n, np.int32)
    if k == 1:
        return labels
    order = canonical_order(points)
    if k == n:
        labels[order] = np.arange(n)
        return labels
    rng = np.random.default_rng(seed)
    points = standardised(points[order])
    if method == "kmeans":
        labels[order] = kmeans(points, k, rng, KMEANS_ROUNDS)
    elif method == "seacells" and n >= MIN_CELLS and np.ptp(points, axis=0).any():
        labels[order] = _split_to(points, seacells_labels(points, k, seed), k, rng)
    else:
        labels[order] = archetypes.fit(adaptive_kernel(points, rng), kmeans(points, k, rng, KMEANS_ROUNDS), k).labels
    return labels


def _split_to(points: Floats, labels: Ints, k: int, rng: np.random.Generator) -> Ints:
    """Fill each empty metacell with one half of the largest."""
    for empty in np.flatnonzero(np.bincount(labels, minlength=k) == 0):
        largest = np.flatnonzero(labels == np.bincount(labels).argmax())
        labels[largest[bisect(points[largest], 2, rng) == 1]] = empty
    return labels
