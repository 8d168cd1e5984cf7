"""k-means from a bisecting start.

scikit-learn's k-means++ start is quadratic in the number of clusters, and its fixed cost per call
dominates on the thousands of small groups of an atlas.
"""

from __future__ import annotations

import numpy as np

from timo_sc._core.arrays import Floats, Ints
from timo_sc._core.jit import compiled

from . import simd

_SPLIT_ROUNDS = 6
_SPLIT_SAMPLE = 256


def kmeans(points: Floats, k: int, rng: np.random.Generator, rounds: int) -> Ints:
    """Label float32 points with exactly `k` non-empty clusters, after up to `rounds` Lloyd steps."""
    points = np.require(points, np.float32, ["C", "W"])
    labels = bisect(points, k, rng)
    # Every round writes over the centres, and leaves the gaps after them.
    centres = simd.panels(points, simd.in_whole_panels(np.arange(k)))
    for _ in range(rounds):
        moved = labels.copy()
        _write_means(points, labels, np.zeros((k, points.shape[1] + 1)), centres)
        _move_to_nearest(points, centres, moved)
        moved = keep_populated(labels, moved, k)
        if np.array_equal(moved, labels):
            break
        labels = moved
    return labels


def bisect(points: Floats, k: int, rng: np.random.Generator) -> Ints:
    """Cut float32 points into `k` non-empty parts by repeated 2-means; larger sides get more parts."""
    labels = np.empty(len(points), np.int32)
    order = np.arange(len(points), dtype=np.int32)
    padded = np.zeros((len(points), -(-points.shape[1] // 8) * 8), np.float32)  # whole vector registers
    padded[:, : points.shape[1]] = points
    _bisect(padded, order, rng.random((k, 2)), np.empty((k, 4), np.int64), labels)
    return labels


def keep_populated(old: Ints, new: Ints, k: int) -> Ints:
    """Accept the `new` labels, except that a cluster which would end up empty keeps its `old` members."""
    while (empty := np.bincount(new, minlength=k) == 0).any():
        new = np.where(empty[old], old, new)
    return new


@compiled
def _write_means(points: Floats, labels: Ints, sums: Floats, centres: Floats) -> None:
    """Write the mean of each cluster as `lanes.panels` would. The last column of `sums`, all zeros, gets the counts."""
    dims = points.shape[1]
    for i in range(len(points)):
        label = labels[i]
        sums[label, dims] += 1
        for d in range(dims):
            sums[label, d] += points[i, d]
    for label in range(len(sums)):
        panel, lane = divmod(label, simd.PANEL)
        centres[panel, dims, lane] = 0
        for d in range(dims):
            mean = np.float32(sums[label, d] / sums[label, dims])
            centres[panel, d, lane] = -2 * mean
            centres[panel, dims, lane] += mean * mean


@compiled
def _move_to_nearest(points: Floats, centres: Floats, labels: Ints) -> None:
    scores, bounds = np.empty(simd.PANEL, np.float32), np.empty(len(points), np.float32)
    for start in range(0, len(points), simd.QUERIES_AT_ONCE):
        end = min(start + simd.QUERIES_AT_ONCE, len(points))
        for i in range(start, end):  # few centres beat a point's present one, so that sets the bound
            simd.score_panel(points, i, centres, labels[i] // simd.PANEL, 0.0, scores)
            bounds[i] = scores[labels[i] % simd.PANEL]
        for panel in range(len(centres)):
            for i in range(start, end):
                hits = simd.score_panel(points, i, centres, panel, bounds[i], scores)
                while hits:
                    lane = simd.lowest_bit(hits)
                    hits &= hits - np.uint64(1)
                    if scores[lane] < bounds[i]:
                        bounds[i], labels[i] = scores[lane], panel * simd.PANEL + np.int64(lane)


@compiled
def _bisect(x: Floats, order: Ints, draws: Floats, stack: Ints, labels: Ints) -> None:
    """Split ranges of `x` in place. A stack row is a range, its first label and its number of parts."""
    n, dims = x.shape
    means = np.empty((2, dims), np.float32)
    normal = np.empty(dims, np.float32)
    side = np.empty(n, np.int32)
    stack[0, 0], stack[0, 1], stack[0, 2], stack[0, 3] = 0, n, 0, len(draws)
    depth, n_splits = 1, 0
    while depth:
        depth -= 1
        lo, hi, first, parts = stack[depth, 0], stack[depth, 1], stack[depth, 2], stack[depth, 3]
        size = hi - lo
        if parts == 1:
            for i in range(lo, hi):
                labels[order[i]] = first
            continue
        for s in range(2):
            seed = lo + int(draws[n_splits, s] * size)
            for d in range(dims):
                means[s, d] = x[seed, d]
        n_splits += 1
        for round_ in range(_SPLIT_ROUNDS + 1):
            # An even sample finds the plane between the two means, and the last round applies it to all.
            stride = 1 if round_ == _SPLIT_ROUNDS else max(1, size // _SPLIT_SAMPLE)
            offset = np.float32(0)
            for d in range(dims):
                offset += (means[1, d] - means[0, d]) * (means[1, d] + means[0, d]) * np.float32(0.5)
            for d in range(dims):
                normal[d] = means[1, d] - means[0, d]
                means[0, d] = means[1, d] = 0
            n_seen = n_right = 0
            for i in range(lo, hi, stride):
                height = np.float32(0)
                for d in range(dims):
                    height += normal[d] * x[i, d]
                side[i] = height > offset
                n_seen += 1
                n_right += side[i]
            if n_right == 0 or n_right == n_seen:  # the seeds coincide: halve the range instead
                n_right = n_seen // 2
                for seen in range(n_seen):
                    side[lo + seen * stride] = seen >= n_seen - n_right
            if round_ < _SPLIT_ROUNDS:
                for i in range(lo, hi, stride):
                    weight = np.float32(1 / (n_right if side[i] else n_seen - n_right))
                    for d in range(dims):
                        means[side[i], d] += weight * x[i, d]
        middle = j = hi - n_right
        for i in range(lo, middle):
            if side[i]:
                while side[j]:
                    j += 1
                order[i], order[j] = order[j], order[i]
                for d in range(dims):
                    x[i, d], x[j, d] = x[j, d], x[i, d]
                j += 1
        right = min(max(int(parts * n_right / size + 0.5), 1, parts - (size - n_right)), parts - 1, n_right)
        stack[depth, 1], stack[depth, 3] = middle, parts - right
        depth += 1
        stack[depth, 0], stack[depth, 1], stack[depth, 2], stack[depth, 3] = middle, hi, first + parts - right, right
        depth += 1
