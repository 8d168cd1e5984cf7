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

import numpy as np
from scipy import sparse

from timo_sc._core.arrays import Floats, Ints
from timo_sc._core.jit import compiled, sortable

from . import csr, simd
from .csr import Rows
from .kmeans import keep_populated

MAX_ARCHETYPES = 1_000
_VERTEX_BITS = 1023  # a vertex's number must fit in these bits of its gradient

_MAX_ROUNDS = 8
_LEAST_GAIN = 0.002  # of the objective, in a round
_MAX_SUPPORT = 256
_MAX_CELL_STEPS = 32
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
        self._graph, self._squared_norm = Rows.of(kernel), float(np.square(kernel.data, dtype=float).sum())
        self._b = Rows(np.arange(n + 1, dtype=np.uint32), labels.astype(np.uint32), share.astype(np.float32))
        self._a, self._slack = Rows.empty(n, n * _MAX_CELL_STEPS + 1), np.empty(n, np.float32)
        self._width = (k // _LANES + 1) * _LANES  # with room at index k for the mean of all archetypes
        self._overlaps, self._panel = simd.aligned_zeros(n, self._width), simd.aligned_zeros(n, simd.PANEL)

    @property
    def mixing(self) -> sparse.csr_array:
        """B."""
        return self._b.matrix(self.k)

    @property
    def local_loadings(self) -> sparse.csc_array:
        """A, without what each column lacks to sum to 1, which is spread evenly over all archetypes."""
        return self._a.matrix(self.k).T

    def update_cells(self) -> float:
        """Fit A and the labels to the present archetypes. Returns the objective."""
        k, gram = self.k, simd.aligned_zeros(self._width, self._width)
        _write_overlaps(self._graph, self._b, k, self._panel, self._overlaps)
        _write_gram(self._b, k, self._overlaps, gram)
        gram[k] = gram[:, k]
        gram[k, k] = gram[k, :k].mean()
        best = self.labels.astype(np.int32)
        explained = _fit_cells(self._overlaps, gram, k, self._a, self._slack, best)
        self.labels = keep_populated(self.labels, best, k)
        return math.sqrt(max(self._squared_norm - explained, 0))

    def update_archetypes(self) -> None:
        """Fit B to the present A and labels."""
        k, a, b, used = self.k, self._a, self._b, slice(self._a.ptr[-1])
        b.idx[:] = self.labels
        members, users = Rows.empty(k, len(b.idx)), Rows.empty(k, a.ptr[-1])
        csr.transpose(b, members)
        csr.transpose(a, users)
        products = np.zeros((k, self._width), np.float32)
        csr.gram(a, products)
        products[:, k] = np.bincount(a.idx[used], a.val[used] * self._slack.repeat(np.diff(a.ptr)), k)
        _fit_archetypes(self._graph, self._overlaps, users, products, members, self._panel, b.val)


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


def objective(kernel: sparse.csr_array, model: Archetypes) -> float:
    """Evaluate |M - M B A|_F from sparse traces."""
    kernel, k = kernel.astype(np.float64), model.k
    profiles = kernel @ model.mixing
    profiles = sparse.hstack([profiles, profiles.sum(axis=1)[:, None] / k], format="csc")
    loadings = sparse.vstack([model.local_loadings, 1 - model.local_loadings.sum(axis=0)[None]], format="csr")
    cross = profiles.multiply(kernel @ loadings.T).sum()
    fitted = (profiles.T @ profiles).multiply(loadings @ loadings.T).sum()
    return float(np.sqrt(max(np.square(kernel.data).sum() - 2 * cross + fitted, 0.0)))


@compiled
def _write_overlaps(graph: Rows, b: Rows, k: int, panel: Floats, overlaps: Floats) -> None:
    """Write M Z. Z passes through `panel`, which is left all zeros, a few columns at a time to stay in the cache."""
    ptr, idx, val = graph
    _, label, share = b
    n, width = overlaps.shape
    total = np.empty((1, simd.PANEL), np.float32)
    for first in range(0, k, simd.PANEL):
        for i in range(n):
            if first <= label[i] < first + simd.PANEL and share[i] > 0:
                for e in range(ptr[i], ptr[i + 1]):
                    panel[idx[e], np.uint64(label[i] - first)] += share[i] * val[e]
        for i in range(n):
            simd.sum_rows(panel, idx, val, ptr[i], ptr[i + 1], total, 0, 0)
            for column in range(min(simd.PANEL, width - first)):
                overlaps[i, np.uint64(first + column)] = total[0, column]
        for i in range(n):
            for column in range(panel.shape[1]):
                panel[i, column] = 0


@compiled
def _write_gram(b: Rows, k: int, overlaps: Floats, gram: Floats) -> None:
    """Complete the overlaps with their mean, and add Zᵀ Z = Bᵀ (M Z) to a table of zeros."""
    _, label, share = b
    for i in range(len(overlaps)):
        overlaps[i, k] = total = np.float32(0)
        for v in range(overlaps.shape[1]):
            total += overlaps[i, v]
        overlaps[i, k] = total / k
        own, weight = label[i], share[i]
        if weight > 0:
            for v in range(overlaps.shape[1]):
                gram[own, v] += weight * overlaps[i, v]


@compiled
def _simplex_least_squares(gram: Floats, gradient: Floats, x: Floats, size: int, least: float, trail: Ints) -> int:
    """Move weight from the worst vertex in use to the best one, keeping `gradient` up to date.

    Stops before a step below `least`, or when `trail`, which lists the vertices that gained, is full.
    Returns the number of steps.
    """
    best = worst = np.uint32(0)
    step = np.float32(0)
    for n_steps in range(len(trail) + 1):
        # A gradient carries its vertex in its lowest bits, so one vectorised pass finds both extremes.
        low, high = np.int32(2**31 - 1), np.int32(-(2**31))
        for v in range(np.uint32(size)):
            slope = gradient[v] + step * (gram[best, v] - gram[worst, v])
            gradient[v] = slope
            key = np.int32(sortable(slope) & ~_VERTEX_BITS | np.int32(v))
            low = min(low, key)
            high = max(high, key if x[v] > 0 else np.int32(-(2**31)))
        best, worst = np.uint32(low & _VERTEX_BITS), np.uint32(high & _VERTEX_BITS)
        gap = gradient[worst] - gradient[best]
        curvature = gram[best, best] + gram[worst, worst] - np.float32(2) * gram[best, worst]
        if gap <= least * curvature or curvature <= 0 or n_steps == len(trail):
            break
        step = min(gap / curvature, x[worst])
        x[best] += step
        x[worst] -= step
        trail[n_steps] = best
    return n_steps


@compiled
def _fit_cells(overlaps: Floats, gram: Floats, k: int, a: Rows, slack: Floats, best: Ints) -> float:
    """Update A: each cell's best mixture of the archetypes and of their mean, whose weight is `slack`.

    Also writes each cell's main archetype, if it has one. Returns how much of |M|² the mixtures explain.
    """
    a_ptr, a_idx, a_val = a
    width = len(gram)
    gradient, x = np.zeros(width, np.float32), np.zeros(width, np.float32)
    trail = np.empty(_MAX_CELL_STEPS, np.uint32)
    explained, size = 0.0, 0
    for i in range(len(slack)):
        for v in range(width):
            # An archetype that the cell does not touch is ruled out: it could only dilute the mean.
            overlap = overlaps[i, v]
            slope = gram[k, v] - overlap
            gradient[v] = slope if overlap > 0 else np.float32(np.inf)
        gradient[k] = gram[k, k] - overlaps[i, k]
        x[k] = 1
        n_steps = _simplex_least_squares(gram, gradient, x, width, _LEAST_CELL_STEP, trail)

        slack[i], x[k] = x[k], 0
        explained += slack[i] * (overlaps[i, k] - gradient[k])
        heaviest = np.float32(0)
        for step in range(n_steps):
            v = trail[step]
            a_idx[size], a_val[size] = v, x[v]
            size += x[v] > 0
            explained += x[v] * (overlaps[i, v] - gradient[v])
            if x[v] > heaviest:
                best[i], heaviest = v, x[v]
            x[v] = 0
        a_ptr[i + 1] = size
    return explained


@compiled
def _fit_archetypes(
    graph: Rows, overlaps: Floats, users: Rows, products: Floats, members: Rows, panel: Floats, share: Floats
) -> None:
    """Update B: each archetype's best mixture of its members, given the others, its `users` in A, and A Aᵀ."""
    ptr, idx, val = graph
    target, local = np.empty(len(share), np.float32), np.zeros((_MAX_SUPPORT, _MAX_SUPPORT), np.float32)
    gradient, x = np.empty(_MAX_SUPPORT, np.float32), np.empty(_MAX_SUPPORT, np.float32)
    support = np.empty(_MAX_SUPPORT, np.uint32)
    for own in range(len(products)):
        first = np.int64(members.ptr[own])
        count = int(np.int64(members.ptr[own + 1]) - first)
        size = min(count, _MAX_SUPPORT)  # a very large metacell is represented by an even sample
        for u in range(count):
            share[members.idx[first + u]] = 0
        for u in range(size):
            support[u] = members.idx[first + u * count // size]
        _write_row_products(graph, support[:size], panel, local)

        # What the cells that use this archetype want of it is their kernel rows, less what the others give them.
        for j in range(len(target)):
            target[j] = 0
        for f in range(users.ptr[own], users.ptr[own + 1]):
            i, weight = users.idx[f], users.val[f]
            for e in range(ptr[i], ptr[i + 1]):
                target[idx[e]] += weight * val[e]
        own_product, products[own, own] = max(products[own, own], 1e-6), 0
        width = -(-size // _LANES) * _LANES
        for u in range(size, width):
            x[u], gradient[u] = 0, np.inf
        for u in range(size):
            i, wanted, present = support[u], np.float32(0), np.float32(0)
            for e in range(ptr[i], ptr[i + 1]):
                wanted += val[e] * target[idx[e]]
            for v in range(overlaps.shape[1]):
                wanted -= products[own, v] * overlaps[i, v]
            for v in range(width):
                present += local[u, v]
            x[u], gradient[u] = 1 / size, present / size - wanted / own_product
        _simplex_least_squares(local, gradient, x, width, _LEAST_ARCHETYPE_STEP, np.empty(3 * size, np.uint32))
        for u in range(size):
            share[support[u]] = x[u]


@compiled
def _write_row_products(graph: Rows, cells: Ints, panel: Floats, out: Floats) -> None:
    """Write the inner products of some cells' kernel rows, and zeros up to a whole panel. `panel` is left all zeros."""
    ptr, idx, val = graph
    for first in range(0, len(cells), simd.PANEL):
        last = min(first + simd.PANEL, len(cells))
        for u in range(first, last):
            for e in range(ptr[cells[u]], ptr[cells[u] + 1]):
                panel[idx[e], np.uint64(u - first)] = val[e]
        for u in range(len(cells)):
            simd.sum_rows(panel, idx, val, ptr[cells[u]], ptr[cells[u] + 1], out, u, first)
        for u in range(first, last):
            for e in range(ptr[cells[u]], ptr[cells[u] + 1]):
                panel[idx[e], np.uint64(u - first)] = 0
