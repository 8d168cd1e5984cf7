"""Array types, and the few group-wise operations that the rest of the core shares."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]

ROWS_AT_ONCE = 1 << 13  # a float64 copy of so many rows of an embedding stays in the processor's cache


def members(labels: Ints, n_labels: int) -> list[Ints]:
    """List the positions that carry each label. Negative labels belong nowhere."""
    narrow = np.min_scalar_type(-1 - int(np.abs(labels).max(initial=0)))  # narrow integers sort in linear time
    order = np.argsort(labels.astype(narrow), kind="stable")
    bounds = np.searchsorted(labels[order], np.arange(n_labels + 1))
    return [order[bounds[i] : bounds[i + 1]] for i in range(n_labels)]


def indicator(labels: Ints, n_labels: int, weights: Floats | None = None) -> sparse.csc_array:
    """Build the labels × items matrix that sums items by label."""
    n = len(labels)
    data = np.ones(n) if weights is None else weights
    return sparse.csc_array((data, labels, np.arange(n + 1)), shape=(n_labels, n))


def group_means(points: Floats, labels: Ints, n_labels: int, weights: Floats | None = None) -> Floats:
    """Average the rows of each label in float64, without a float64 copy of all the rows."""
    sums = np.zeros((n_labels, points.shape[1]))
    for start in range(0, len(points), ROWS_AT_ONCE):
        rows = slice(start, start + ROWS_AT_ONCE)
        sums += indicator(labels[rows], n_labels, None if weights is None else weights[rows]) @ points[rows]
    return sums / np.maximum(np.bincount(labels, weights, n_labels), 1)[:, None]


def totals(labels: Ints, weights: Floats | Mask | None, n_labels: int = 0) -> Floats:
    """Sum the weights of each label; None weighs every item 1."""
    return np.bincount(labels, weights, n_labels).astype(float)


def cross_count(rows: Ints, columns: Ints, shape: tuple[int, int], weights: Floats | None = None) -> Floats:
    """Count, or sum the weights of, the items in each combination of two labels."""
    flat = rows.astype(np.int64) * shape[1] + columns
    return totals(flat, weights, shape[0] * shape[1]).reshape(shape)


def sparse_counts(rows: Ints, columns: Ints, shape: tuple[int, int] | None = None) -> sparse.csr_array:
    """Count the items in each combination of two labels, where few combinations occur."""
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)


def composition(metacells: Ints, types: Ints, shape: tuple[int, int] | None = None) -> sparse.csr_array:
    """Give the share of each type (columns) among the cells of each metacell (rows)."""
    counts = sparse_counts(metacells, types, shape)
    return sparse.csr_array(sparse.diags_array(reciprocal(counts.sum(axis=1))) @ counts)


def commonest(metacells: Ints, types: Ints, n_metacells: int) -> Ints:
    """Give each metacell the type that most of its cells have. An empty one gets 0."""
    found = np.zeros(n_metacells, np.intp)
    found[metacells] = types
    if (found[metacells] == types).all():
        return found
    return np.asarray(sparse_counts(metacells, types, (n_metacells, types.max() + 1)).argmax(axis=1))


def divide(numerator: Floats | Ints, denominator: Floats | Ints | float) -> Floats:
    """Divide, with NaN where the denominator is 0."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(denominator == 0, np.nan, numerator / denominator)


def reciprocal(values: Floats | Ints) -> Floats:
    """Give 1 / x of numbers that are not negative, and 0 for 0."""
    return np.asarray(np.divide(1, values, out=np.zeros(len(values)), where=values > 0))


def canonical_order(points: Floats) -> Ints:
    """Sort points along a fixed oblique line, so that seeded work does not depend on their order."""
    return np.argsort(np.einsum("ij,j->i", points, np.sqrt(np.arange(2.0, points.shape[1] + 2))), kind="stable")


def order_by_label(points: Floats, labels: Ints) -> Ints:
    """Sort points by label, and within a label in canonical order."""
    order = canonical_order(points)
    return order[np.argsort(labels[order], kind="stable")]


def sample_rows(points: Floats, size: int, rng: np.random.Generator) -> Ints:
    """Draw the positions of up to `size` points: the same points, whatever order they come in."""
    return canonical_order(points)[rng.permutation(len(points))[:size]]


def standardised(points: Floats) -> Floats:
    """Centre and scale points as a whole, so that float32 resolves the distances between them."""
    probe = points[:: max(1, len(points) // 64)].astype(np.float64)
    centre = np.median(probe, axis=0)
    spread = np.abs(probe - centre)
    scale = np.median(spread[spread > 0]) if spread.any() else 1.0
    out = np.empty(points.shape, np.float32)
    for start in range(0, len(points), ROWS_AT_ONCE):
        rows = slice(start, start + ROWS_AT_ONCE)
        # The clip keeps the squared distance to a wild outlier finite in float32.
        out[rows] = np.clip((points[rows] - centre) / scale, -1e12, 1e12)
    return out


def scrambled(numbers: Ints) -> Floats:
    """Hash whole numbers to others whose sums are exact in float64. Stored results rely on these values."""
    x = numbers.astype(np.uint64) + np.uint64(1)
    for _ in range(3):
        x *= np.uint64(0x9E3779B97F4A7C15)
        x ^= x >> np.uint64(29)
    return (x >> np.uint64(37)).astype(float) + 1
