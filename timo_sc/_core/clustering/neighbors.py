"""Nearest neighbours in linear time, and the adaptive Gaussian kernel on their graph."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from timo_sc._core.arrays import Floats, Ints, members

from .kmeans import as_queries, as_references, centres_of, kmeans, nearest_centre

# The kernel of SEACells: its number of neighbours, and the one whose distance is a cell's bandwidth.
N_NEIGHBORS = 15
_BANDWIDTH_NEIGHBOR = 7
_LEAST_EXPONENT = -30  # an outlier keeps a weight above 0, and so its place in the graph

_N_CANDIDATES = 3_000  # the references that a query is compared with: all of a block of metacells
_LIST_SIZE = 128  # enough queries to pay for gathering their candidates
_QUERIES_AT_ONCE = 128  # their scores stay in the processor's cache
_ROW_BITS = 25  # what an int64 has left beside a query's 7 bits and a distance's 31
_GROUPS_PER_NEIGHBOR = 4  # few of a query's nearest then share a group, so its bound is tight


def nearest(
    queries: Floats, references: Floats, k: int, rng: np.random.Generator, n_candidates: int = _N_CANDIDATES
) -> tuple[Ints, Floats]:
    """Find each float32 query's `k` nearest references, closest first, and their squared distances.

    Among up to `n_candidates` references the search is exact. More are filed in lists by k-means, and the queries
    around one list's centre look through the lists that are closest to it.
    """
    found, entries = np.empty((len(queries), k), np.int32), np.empty((len(queries), k), np.int64)
    asking, answering, norms = as_queries(queries), as_references(references), np.einsum("ij,ij->i", queries, queries)
    for rows, candidates in _candidates(asking, references, rng, n_candidates):
        table = answering.take(candidates, axis=0)
        for start in range(0, len(rows), _QUERIES_AT_ONCE):
            some = rows[start : start + _QUERIES_AT_ONCE]
            entries[some] = _closest(table @ asking[some].T, norms[some], k)
        found[rows] = candidates[entries[rows] & (2**_ROW_BITS - 1)]
    return found, (entries >> _ROW_BITS & (2**31 - 1)).astype(np.int32).view(np.float32)


def adaptive_kernel(points: Floats, rng: np.random.Generator, n_candidates: int = _N_CANDIDATES) -> sparse.csr_array:
    """Build M_ij = exp(-|x_i - x_j|² / (s_i s_j)) on the union of the neighbour graph."""
    n, k = len(points), min(N_NEIGHBORS, len(points))
    neighbors, squared = nearest(points, points, k, rng, n_candidates)
    own = np.arange(n, dtype=np.int32)
    crowded_out = ~(neighbors == own[:, None]).any(axis=1)  # by copies of themselves
    neighbors[crowded_out, 0] = own[crowded_out]
    squared[neighbors == own[:, None]] = 0
    # Identical cells have no spread, and any width gives them weight 1.
    width = np.maximum(np.sqrt(squared[:, min(_BANDWIDTH_NEIGHBOR, k - 1)]), 1e-4)
    weights = np.exp(np.maximum(-squared / (width[:, None] * width[neighbors]), _LEAST_EXPONENT))
    graph = sparse.csr_array((weights.ravel(), neighbors.ravel(), np.arange(n + 1, dtype=np.int32) * k), shape=(n, n))
    return sparse.csr_array(graph.maximum(graph.T))


def _candidates(queries: Floats, references: Floats, rng: np.random.Generator, n: int) -> Iterator[tuple[Ints, Ints]]:
    """Yield some of the queries at a time, and about `n` references that lie around them."""
    if len(references) <= n:
        yield np.arange(len(queries)), np.arange(len(references))
        return
    n_lists = len(references) // _LIST_SIZE
    filed = kmeans(references, n_lists, rng, rounds=2)
    centres, lists = centres_of(as_queries(references), filed, n_lists), members(filed, n_lists)
    closest, sizes = np.argsort(as_queries(centres) @ as_references(centres).T, axis=1), np.bincount(filed)
    for rows, order in zip(members(nearest_centre(queries, centres), n_lists), closest, strict=True):
        if len(rows):
            yield rows, np.concatenate([lists[i] for i in order[: np.searchsorted(np.cumsum(sizes[order]), n) + 1]])


def _closest(scores: Floats, norms: Floats, k: int) -> Ints:
    """Give each column's `k` least squared distances, score + norm, in order: their bits, and below them their rows.

    This is several times as fast as `argpartition`. The k-th smallest of the minima of some groups of rows is a
    bound that at least k scores meet, and seldom many more, so only those are sorted.
    """
    n_rows, n_columns = scores.shape
    n_groups = min(n_rows, _GROUPS_PER_NEIGHBOR * k)
    minima = scores[: n_rows - n_rows % n_groups].reshape(-1, n_groups, n_columns).min(axis=0)
    hits = np.flatnonzero(scores <= np.sort(minima.T, axis=1)[:, k - 1].copy())
    row = hits // n_columns
    column = hits - row * n_columns
    # Floats that are not negative have the order of their bits, so one sort of integers does it all.
    bits = np.maximum(scores.take(hits) + norms[column], 0).view(np.int32)
    entries = np.sort((column << 31 | bits) << _ROW_BITS | row)
    counts = np.bincount(column)
    return np.asarray(entries[(np.cumsum(counts) - counts)[:, None] + np.arange(k)])
