"""k-means from a bisecting start.

scikit-learn's k-means++ start is quadratic in the number of clusters, and its fixed cost per call
dominates on the thousands of small groups of an atlas.
"""

from __future__ import annotations

import numpy as np

from timo_sc._core.arrays import Floats, Ints, indicator
from timo_sc._core.jit import compiled

# A split only has to be a fair start for Lloyd's steps, so a few rounds on a sample will do.
_SPLIT_ROUNDS = 6
_SPLIT_SAMPLE = 256
_SCORES_AT_ONCE = 1 << 17  # 512 kB, which stay in the processor's cache


def kmeans(points: Floats, k: int, rng: np.random.Generator, rounds: int) -> Ints:
    """Label float32 points with exactly `k` non-empty clusters, after up to `rounds` Lloyd steps."""
    labels, queries = bisect(points, k, rng), as_queries(points)
    for _ in range(rounds):
        moved = keep_populated(labels, nearest_centre(queries, centres_of(queries, labels, k)), k)
        if np.array_equal(moved, labels):
            break
        labels = moved
    return labels


def as_queries(points: Floats) -> Floats:
    """Append 1 to each point x. Its product with a reference y is then the score |x - y|² - |x|²."""
    return np.column_stack([points, np.ones(len(points), np.float32)])


def as_references(points: Floats) -> Floats:
    """Turn each point y into (-2 y, |y|²)."""
    return np.column_stack([-2 * points, np.einsum("ij,ij->i", points, points)])


def centres_of(queries: Floats, labels: Ints, k: int) -> Floats:
    """Average the points of each cluster."""
    sums = indicator(labels, k, np.ones(len(labels), np.float32)) @ queries
    return np.asarray(sums[:, :-1] / sums[:, -1:])


def nearest_centre(queries: Floats, centres: Floats) -> Ints:
    """Give the position of the centre that is closest to each query."""
    references, step = as_references(centres).T.copy(), max(1, _SCORES_AT_ONCE // len(centres))
    return np.concatenate([(queries[i : i + step] @ references).argmin(axis=1) for i in range(0, len(queries), step)])


def keep_populated(old: Ints, new: Ints, k: int) -> Ints:
    """Accept the `new` labels, except that a cluster which would end up empty keeps its `old` members."""
    while (empty := np.bincount(new, minlength=k) == 0).any():
        new = np.where(empty[old], old, new)
    return new


def bisect(points: Floats, k: int, rng: np.random.Generator) -> Ints:
    """Cut float32 points into `k` non-empty parts by repeated 2-means; larger sides get more parts."""
    padded = np.zeros((len(points), -(-points.shape[1] // 8) * 8), np.float32)  # whole vector registers
    padded[:, : points.shape[1]] = points
    labels, means = np.empty(len(points), np.intp), np.empty((3, padded.shape[1]), np.float32)
    draws, sides = iter(rng.random((k, 2)).tolist()), np.empty(len(points), np.uint8)
    pending = [(np.arange(len(points)), 0, k)]
    while pending:
        rows, first, parts = pending.pop()
        size = len(rows)
        if parts == 1:
            labels[rows] = first
            continue
        one, other = (int(draw * size) for draw in next(draws))
        n_right = _split(padded, rows, one, other, max(1, size // _SPLIT_SAMPLE), means, sides) or size // 2
        n_left = size - n_right
        right = min(max(round(parts * n_right / size), 1, parts - n_left), parts - 1, n_right)
        pending += [(rows[:n_left], first, parts - right), (rows[n_left:], first + parts - right, right)]
    return labels


@compiled
def _split(points: Floats, rows: Ints, one: int, other: int, stride: int, work: Floats, sides: Ints) -> int:
    """Reorder `rows` by 2-means from two of them. Gives the size of the second side, or 0 if they do not part."""
    dims = points.shape[1]
    for d in range(dims):
        work[0, d], work[1, d] = points[rows[one], d], points[rows[other], d]
    n_left = n_right = 1
    for round_ in range(_SPLIT_ROUNDS + 1):
        # `work` has the sums of the two sides, and the normal of the plane between their means.
        offset = np.float32(0)
        for d in range(dims):
            work[2, d] = work[1, d] / np.float32(n_right) - work[0, d] / np.float32(n_left)
        for d in range(dims):
            offset += work[2, d] * (work[0, d] / np.float32(n_left) + work[2, d] / np.float32(2))
        for d in range(dims):
            work[0, d] = work[1, d] = 0
        n_left = n_right = 0
        step = stride if round_ < _SPLIT_ROUNDS else 1
        for i in range(0, len(rows), step):
            row, height = rows[i], np.float32(0)
            for d in range(dims):
                height += work[2, d] * points[row, d]
            sides[i] = height > offset
            n_right += 1 if height > offset else 0
            n_left += 0 if height > offset else 1
        if n_left == 0 or n_right == 0:
            return 0
        for i in range(0, len(rows), stride):
            row, side = rows[i], sides[i]
            for d in range(dims):
                work[side, d] += points[row, d]
    n_left = 0
    for i in range(len(rows)):
        if sides[i] == 0:
            rows[i], rows[n_left] = rows[n_left], rows[i]
            n_left += 1
    return n_right
