"""Kernel archetypal analysis, the model of SEACells, without any table of cells × cells.

Minimises |M - M B A|_F with the columns of B (n × k) and of A (k × n) on the simplex, by
alternating pairwise Frank-Wolfe steps with exact line search. One restriction keeps it local: an
archetype is a mixture of its own members. A cell is a mixture of the archetypes and of their
mean. The mean is close to the origin, so it takes the weight of a cell that no archetype
explains; without it that weight goes to the most diffuse archetype nearby, which then swallows
its surroundings.

The columns of Z = M B are the archetypes. Both steps see them only through the overlaps M Z, a dense
n × k table. A and B are sparse, with a row per cell.
"""

from __future__ import annotations

import math
from typing import TypeAlias

import numpy as np
from scipy import sparse

from timo_sc._core.arrays import Floats, Ints, indicator
from timo_sc._core.jit import compiled

from .kmeans import keep_populated

#: The pointers, columns and values of compressed rows. Unsigned indices spare numba a test for negatives.
Rows: TypeAlias = tuple[Ints, Ints, Floats]

MAX_ARCHETYPES = 1_000
_VERTEX_BITS = 1023  # a vertex's number must fit in these bits of its gradient

# Most fits stop after three rounds, within 1% of the objective that the SEACells package reaches.
_MAX_ROUNDS = 8
_LEAST_GAIN = 0.002
_MAX_SUPPORT = 256  # a larger metacell is represented by an even sample, since the work is quadratic in it
_MAX_CELL_STEPS = 32  # a cell's neighbours belong to fewer archetypes than this
# The least weight worth moving. A cell mixes a few archetypes, and an archetype dozens of cells.
_LEAST_CELL_STEP = 0.02
_LEAST_ARCHETYPE_STEP = 0.01
_LANES = 16  # loops whose length is a multiple of this run in vector registers to their end


class Archetypes:
    """A model of a symmetric kernel by `k` archetypes, at most `MAX_ARCHETYPES`.

    It starts with each cell holding a `share` of the archetype that its label names, and none left empty.
    """

    def __init__(self, kernel: sparse.csr_array, labels: Ints, share: Floats, k: int) -> None:
        if k > MAX_ARCHETYPES:
            raise ValueError(f"One fit takes at most {MAX_ARCHETYPES} archetypes, not {k}.")
        n = len(labels)
        #: Each cell's main archetype.
        self.labels, self.k = labels, k
        self._graph = kernel.indptr.astype(np.uint32), kernel.indices.astype(np.uint32), kernel.data.astype(np.float32)
        self._squared_norm = float(np.square(kernel.data, dtype=float).sum())
        self._b = np.arange(n + 1, dtype=np.uint32), labels.astype(np.uint32), share.astype(np.float32)
        room = n * (_MAX_CELL_STEPS + 1) + 1
        self._a = np.zeros(n + 1, np.uint32), np.empty(room, np.uint32), np.empty(room, np.float32)
        self._width = (k // _LANES + 1) * _LANES  # with room at index k for the mean of all archetypes
        self._overlaps, self._scratch = np.empty((2, n, self._width), np.float32)

    @property
    def mixing(self) -> sparse.csr_array:
        """B."""
        return _matrix(self._b, self.k)

    @property
    def loadings(self) -> sparse.csc_array:
        """A, with a last row for the weight that is spread evenly over all archetypes."""
        return _matrix(self._a, self.k + 1).T

    def update_cells(self) -> float:
        """Fit A and the labels to the present archetypes. Returns the objective."""
        k, width, overlaps, (cells, own, share) = self.k, self._width, self._overlaps, self._b
        self._scratch.fill(0)
        _add_transposed_product(self._graph, self._b, self._scratch)
        _write_product(self._graph, cells[:-1], self._scratch, width, overlaps)
        overlaps[:, k] = overlaps @ np.full(width, 1 / k, np.float32)
        gram = np.asarray(indicator(own.view(np.int32), width, share) @ overlaps)
        gram[k] = gram[:k].mean(axis=0)
        best, (gradient, x) = self.labels.copy(), np.zeros((2, width), np.float32)
        explained = _fit_cells(overlaps, gram, k, self._a, best, gradient, x, np.empty(_MAX_CELL_STEPS + 1, np.uint32))
        self.labels = keep_populated(self.labels, best, k)
        return math.sqrt(max(self._squared_norm - explained, 0))

    def update_archetypes(self) -> None:
        """Fit B to the present A and labels."""
        n, (_, own, share) = len(self.labels), self._b
        products, wanted = np.zeros((self._width, self._width), np.float32), self._scratch.reshape(self._width, n)
        wanted.fill(0)
        _add_transposed_product(self._a, self._a, products)
        _add_transposed_product(self._a, self._graph, wanted)
        usage = np.maximum(products.diagonal()[: self.k], 1e-6)
        np.fill_diagonal(products, 0)
        # What the cells that use an archetype want of it is their kernel rows, less what the others give them.
        pull = np.empty(n, np.float32)
        own[:], share[:] = self.labels, 0
        _write_pull(self._graph, own, wanted, products, self._overlaps, pull)
        pull /= usage[own]

        support, firsts = _supports(self.labels)
        width = -(-np.diff(firsts).max() // _LANES) * _LANES
        panel, work = np.zeros((n, width), np.float32), np.empty((width + 2, width), np.float32)
        trail = np.empty(3 * width, np.uint32)
        _fit_archetypes(self._graph, support, firsts, pull, share, panel, work[2:], work[0], work[1], trail)


def fit(kernel: sparse.csr_array, labels: Ints, k: int) -> Archetypes:
    """Fit `k` archetypes, starting from the means of `labels` that leave none empty."""
    model = Archetypes(kernel, labels, 1 / np.bincount(labels)[labels], k)
    residual = model.update_cells()
    for _ in range(_MAX_ROUNDS - 1):
        model.update_archetypes()
        previous, residual = residual, model.update_cells()
        if residual >= (1 - _LEAST_GAIN) * previous:
            break
    return model


def _matrix(rows: Rows, n_columns: int) -> sparse.csr_array:
    ptr, idx, val = rows
    return sparse.csr_array((val[: ptr[-1]], idx[: ptr[-1]], ptr), shape=(len(ptr) - 1, n_columns))


def _supports(labels: Ints) -> tuple[Ints, Ints]:
    """List the cells that each archetype may mix, and where each archetype's part of the list starts and ends."""
    order, sizes = np.argsort(labels.astype(np.uint16), kind="stable"), np.bincount(labels)
    kept = np.minimum(sizes, _MAX_SUPPORT)
    firsts, own = np.append(0, np.cumsum(kept)), np.repeat(np.arange(len(sizes)), kept)
    places = (np.cumsum(sizes) - sizes)[own] + (np.arange(len(own)) - firsts[own]) * sizes[own] // kept[own]
    return order[places].astype(np.uint32), firsts


# SciPy has these two products, but takes several times as long over the thousands of small groups of an atlas.
@compiled
def _add_transposed_product(left: Rows, right: Rows, out: Floats) -> None:
    """Add Lᵀ R to a dense table."""
    (left_ptr, left_idx, left_val), (ptr, idx, val) = left, right
    for i in range(len(ptr) - 1):
        for f in range(ptr[i], ptr[i + 1]):
            column, weight = idx[f], val[f]
            if weight > 0:
                for e in range(left_ptr[i], left_ptr[i + 1]):
                    out[left_idx[e], column] += weight * left_val[e]


@compiled
def _write_product(graph: Rows, rows: Ints, table: Floats, width: int, out: Floats) -> None:
    """Multiply some rows of the graph with the first `width` columns of a table."""
    ptr, idx, val = graph
    for u in range(len(rows)):
        for v in range(width):
            out[u, v] = 0
        for e in range(ptr[rows[u]], ptr[rows[u] + 1]):
            j, weight = idx[e], val[e]
            for v in range(width):
                out[u, v] += weight * table[j, v]


@compiled
def _write_pull(graph: Rows, own: Ints, wanted: Floats, products: Floats, overlaps: Floats, out: Floats) -> None:
    """Write the entry of M M Aᵀ - M Z (A Aᵀ) for each cell and its `own` archetype, given `wanted` = A M."""
    ptr, idx, val = graph
    for i in range(len(own)):
        label, total = own[i], np.float32(0)
        for e in range(ptr[i], ptr[i + 1]):
            total += val[e] * wanted[label, idx[e]]
        for v in range(len(products)):
            total -= products[label, v] * overlaps[i, v]
        out[i] = total


@compiled
def _simplex_least_squares(gram: Floats, gradient: Floats, x: Floats, size: int, least: float, trail: Ints) -> int:
    """Move weight from the worst vertex in use to the best one, keeping `gradient` up to date.

    Stops before a step below `least`, or when `trail`, which lists the vertices that gained, has one place left.
    Returns the number of steps.
    """
    best = worst = np.uint32(0)
    step = np.float32(0)
    for n_steps in range(len(trail)):
        # Extremes of integers vectorise. A gradient becomes one of the same rank, with its vertex in the lowest bits.
        low, high = np.int32(2**31 - 1), np.int32(-(2**31))
        for v in range(np.uint32(size)):
            slope = gradient[v] + step * (gram[best, v] - gram[worst, v])
            gradient[v] = slope
            bits = np.float32(slope).view(np.int32)
            key = np.int32((bits ^ (bits >> 31 & 0x7FFFFFFF)) & ~_VERTEX_BITS | np.int32(v))
            used = key if x[v] > 0 else np.int32(-(2**31))
            low, high = min(low, key), max(high, used)
        best, worst = np.uint32(low & _VERTEX_BITS), np.uint32(high & _VERTEX_BITS)
        gap = gradient[worst] - gradient[best]
        curvature = gram[best, best] + gram[worst, worst] - np.float32(2) * gram[best, worst]
        if gap <= least * curvature or curvature <= 0 or n_steps == len(trail) - 1:
            break
        step = gap / curvature if gap / curvature < x[worst] else x[worst]
        x[best] += step
        x[worst] -= step
        trail[n_steps] = best
    return n_steps


@compiled
def _fit_cells(
    overlaps: Floats, gram: Floats, k: int, a: Rows, best: Ints, gradient: Floats, x: Floats, trail: Ints
) -> float:
    """Update A: each cell's best mixture of the archetypes and of their mean. `x` comes and goes as zeros.

    Also writes each cell's main archetype, if it has one. Returns how much of |M|² the mixtures explain.
    """
    a_ptr, a_idx, a_val = a
    explained, size = 0.0, 0
    for i in range(len(best)):
        for v in range(len(gram)):
            # An archetype that the cell does not touch is ruled out: it could only dilute the mean.
            overlap = overlaps[i, v]
            slope = gram[k, v] - overlap
            gradient[v] = slope if overlap > 0 else np.float32(np.inf)
        gradient[k], x[k] = gram[k, k] - overlaps[i, k], 1
        n_steps = _simplex_least_squares(gram, gradient, x, len(gram), _LEAST_CELL_STEP, trail)
        trail[n_steps], heaviest = k, np.float32(0)
        for step in range(n_steps + 1):
            v = trail[step]
            a_idx[size], a_val[size] = v, x[v]
            size += x[v] > 0
            explained += x[v] * (overlaps[i, v] - gradient[v])
            if x[v] > heaviest and v != k:
                best[i], heaviest = v, x[v]
            x[v] = 0
        a_ptr[i + 1] = size
    return explained


@compiled
def _fit_archetypes(
    graph: Rows,
    supports: Ints,
    firsts: Ints,
    pull: Floats,
    share: Floats,
    panel: Floats,
    local: Floats,
    gradient: Floats,
    x: Floats,
    trail: Ints,
) -> None:
    """Update B: each archetype's best mixture of its members, given the others. `panel` comes and goes as zeros."""
    ptr, idx, val = graph
    for own in range(len(firsts) - 1):
        support = supports[firsts[own] : firsts[own + 1]]
        size = len(support)
        width = -(-size // _LANES) * _LANES
        for u in range(size):
            for e in range(ptr[support[u]], ptr[support[u] + 1]):
                panel[idx[e], u] = val[e]
        _write_product(graph, support, panel, width, local)  # the inner products of the members' kernel rows
        for u in range(size, width):
            x[u], gradient[u] = 0, np.inf
        for u in range(size):
            present = np.float32(0)
            for v in range(width):
                present += local[u, v]
            x[u], gradient[u] = 1 / size, present / size - pull[support[u]]
        _simplex_least_squares(local, gradient, x, width, _LEAST_ARCHETYPE_STEP, trail)
        for u in range(size):
            share[support[u]] = x[u]
            for e in range(ptr[support[u]], ptr[support[u] + 1]):
                panel[idx[e], u] = 0
