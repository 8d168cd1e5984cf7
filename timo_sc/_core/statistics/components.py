"""Principal components of a matrix that is seen only in blocks of rows."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy import linalg, sparse

from timo_sc._core.arrays import Floats

_EXACT_UP_TO = 2_000  # columns; their scatter matrix takes 32 MB
_START_COLUMNS = 1_000  # the exact axes of so many cost about as much as one pass over all
_ROWS_AT_ONCE = 1_000  # made dense
_EXTRA_DIRECTIONS = 2  # the last axis converges faster with some beyond it, but a pass costs more with each
_MOST_PASSES = 16  # the axes of mere noise never settle
# Refining ends with a step that explains under 1% more variance, since what is then left to settle is noise.
# Passes over a few rows cost little, so those are refined much further.
_TOLERANCE, _FEW_ROWS, _TOLERANCE_OF_FEW = 1e-2, 1_000, 1e-5


def principal_axes(blocks: Callable[[], Iterable[Any]], n_axes: int) -> tuple[Floats, Floats]:
    """Give the mean and the leading axes, columns × `n_axes`, of the rows that `blocks` yields anew at each call."""
    n_rows, mean, variance = _moments(blocks())
    width = n_axes + _EXTRA_DIRECTIONS
    if len(mean) <= max(_EXACT_UP_TO, width * _MOST_PASSES):
        _, axes = _leading(_scatter(blocks(), mean), n_axes)
    else:
        # The most variable columns hold most of the structure, so their axes are nearly right.
        chosen = np.sort(np.argsort(-variance, kind="stable")[: max(_START_COLUMNS, width)])
        start = np.zeros((len(mean), width))
        _, start[chosen] = _leading(_scatter((block[:, chosen] for block in blocks()), mean[chosen]), width)
        axes = _refined(blocks, mean, start, n_axes, _TOLERANCE if n_rows > _FEW_ROWS else _TOLERANCE_OF_FEW)
    return mean, axes * np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(n_axes)])


def scores(block: Any, mean: Floats, axes: Floats) -> Floats:
    """Project rows on axes. Sparse rows stay sparse, and in single precision if they are, which is twice as fast."""
    if not sparse.issparse(block):
        return np.asarray(block @ axes - mean @ axes)
    precision = np.result_type(block.dtype, np.float32)
    return np.asarray(block @ axes.astype(precision, order="C") - (mean @ axes).astype(precision))


def _moments(blocks: Iterable[Any]) -> tuple[int, Floats, Floats]:
    """Count the rows, and give the columns' means and, roughly, their variances."""
    n, sums, squares = 0, np.zeros(1), np.zeros(1)
    for block in blocks:
        rows = sparse.csr_array(block) if sparse.issparse(block) else block
        n, sums = n + rows.shape[0], sums + np.ones(rows.shape[0]) @ rows
        squares = squares + np.ones(rows.shape[0], np.float32) @ rows**2
    return n, sums / n, squares / n - np.square(sums / n)


def _scatter(blocks: Iterable[Any], mean: Floats) -> Floats:
    out = np.zeros((len(mean), len(mean)))
    for block in blocks:
        for start in range(0, block.shape[0], _ROWS_AT_ONCE):
            rows = block[start : start + _ROWS_AT_ONCE]
            centred = (rows.toarray() if sparse.issparse(rows) else rows) - mean
            out += centred.T @ centred
    return out


def _refined(
    blocks: Callable[[], Iterable[Any]], mean: Floats, directions: Floats, n_axes: int, tolerance: float
) -> Floats:
    """Search a block Krylov space of the scatter matrix, which needs far fewer passes than single vectors do."""
    basis = images = np.empty((len(mean), 0))
    for _ in range(_MOST_PASSES):
        image, total = np.zeros(directions.shape), np.zeros(directions.shape[1])
        for block in blocks():
            projected = scores(block, mean, directions)
            image += block.T @ projected
            total += projected.sum(axis=0)
        image -= np.outer(mean, total)
        basis, images = np.hstack([basis, directions]), np.hstack([images, image])
        variances, rotation = _leading(images.T @ basis, n_axes)
        stepped = images @ rotation  # a step of the power method, which costs no further pass
        if np.linalg.norm(stepped, axis=0).sum() <= (1 + tolerance) * variances.sum():
            break
        directions = image
        for _ in range(2):  # once is not enough when the rows have few dimensions left to give
            directions = linalg.qr(directions - basis @ (basis.T @ directions), mode="economic")[0]
    return np.asarray(linalg.qr(stepped, mode="economic")[0])


def _leading(symmetric: Floats, n: int) -> tuple[Floats, Floats]:
    values, vectors = linalg.eigh(symmetric, subset_by_index=(len(symmetric) - n, len(symmetric) - 1))
    return values[::-1], vectors[:, ::-1]
