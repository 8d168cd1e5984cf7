"""How widely points are spread."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from timo_sc._core.arrays import ROWS_AT_ONCE, Floats


def squared_distances(points: Floats, centre: Floats) -> Floats:
    """Measure each point's squared distance from one centre, or from a centre of its own."""
    centres, out = np.broadcast_to(centre.astype(points.dtype), points.shape), np.empty(len(points), points.dtype)
    for start in range(0, len(points), ROWS_AT_ONCE):
        rows = slice(start, start + ROWS_AT_ONCE)
        offsets = points[rows] - centres[rows]
        out[rows] = np.einsum("ij,ij->i", offsets, offsets)
    return out


def total_variance(blocks: Iterable[Floats]) -> float:
    """Sum the variances of all dimensions, over points that come in blocks. Equal points give exactly 0."""
    count, sums, squares, origin = 0, 0.0, 0.0, None
    for block in blocks:
        origin = block[0].astype(float) if origin is None else origin
        for start in range(0, len(block), ROWS_AT_ONCE):
            offsets = block[start : start + ROWS_AT_ONCE] - origin
            count, sums, squares = (
                count + len(offsets),
                sums + np.ones(len(offsets)) @ offsets,
                squares + np.vdot(offsets, offsets),
            )
    return float(max(squares / count - np.square(sums / count).sum(), 0))
