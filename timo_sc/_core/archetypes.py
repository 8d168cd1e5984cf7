"""Kernel archetypal analysis, the model of SEACells, in time and memory linear in the cells.

Minimises |M - M B A|_F with the columns of B (n × k) and of A (k × n) on the simplex, by
alternating pairwise Frank-Wolfe steps with exact line search. Two restrictions keep it local: an
archetype is a mixture of its own members, and a cell a mixture of the few archetypes that own
most of its neighbourhood and of the mean of all archetypes. The mean is close to the origin, so it
takes the weight of a cell that no archetype explains; without it that weight goes to the most
diffuse archetype nearby, which then swallows its surroundings.

Z = M B holds the archetypes as sparse vectors over the cells.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .arrays import Floats, Ints
from .jit import compiled
from .kmeans import keep_populated

_N_CANDIDATES = 16
_ROUNDS = 7
_MAX_SUPPORT = 256


@dataclass(frozen=True)
class Archetypes:
    """A fitted model, with each cell's main archetype in `labels` and B in `mixing`.

    A is `local_loadings`, with what each column lacks to sum to 1 spread evenly over all archetypes.
    """

    labels: Ints
    mixing: sparse.csc_array
    local_loadings: sparse.csc_array


def fit(kernel: sparse.csr_array, labels: Ints, k: int) -> Archetypes:
    """Fit `k` archetypes to a symmetric kernel, starting from `labels` that leave none empty."""
    n = len(labels)
    graph = _parts(kernel)
    starts = np.arange(n + 1, dtype=np.int32)
    width = min(_N_CANDIDATES, k)
    candidates = np.empty((n, width), np.int32)
    overlap, weights = np.empty((n, width), np.float32), np.empty((n, width), np.float32)
    gram = np.empty((k + 1, k + 1), np.float32)  # index k is the mean of all archetypes
    share = (1 / np.bincount(labels)[labels]).astype(np.float32)
    for round_ in range(_ROUNDS):
        mixing = sparse.csc_array((share, labels, starts), shape=(k, n)).tocsr()
        mixing.eliminate_zeros()
        profiles = mixing @ kernel
        gram[:k, :k] = (profiles @ profiles.T).toarray()
        gram[k, :k] = gram[:k, k] = gram[:k, :k].mean(axis=0)
        gram[k, k] = gram[k, :k].mean()
        mean_overlap = kernel @ (kernel @ share) / np.float32(k)

        _choose_candidates(*graph, labels, k, candidates)
        _overlaps(*graph, *_parts(profiles), *_group(candidates.ravel(), k), overlap)
        _fit_cells(candidates, overlap, mean_overlap, gram, weights)
        labels = keep_populated(labels, candidates[np.arange(n), weights.argmax(axis=1)], k)
        used = weights > 0
        indptr = np.concatenate([[0], np.cumsum(np.count_nonzero(used, axis=1))]).astype(np.int32)
        local = sparse.csc_array((weights[used], candidates[used], indptr), shape=(k, n))
        if round_ < _ROUNDS - 1:
            rows = local.tocsr()
            spread = rows @ (1 - weights.sum(axis=1))
            products = _parts(rows @ rows.T)
            _fit_archetypes(
                *graph, *_parts(profiles), *_parts(rows), *products, *_group(labels, k), spread, mean_overlap, share
            )
    return Archetypes(labels, mixing.T, local)


def objective(kernel: sparse.csr_array, model: Archetypes) -> float:
    """Evaluate |M - M B A|_F from sparse traces."""
    kernel, k = kernel.astype(np.float64), model.mixing.shape[1]
    profiles = kernel @ model.mixing
    profiles = sparse.hstack([profiles, profiles.sum(axis=1)[:, None] / k], format="csc")
    loadings = sparse.vstack([model.local_loadings, 1 - model.local_loadings.sum(axis=0)[None]], format="csr")
    cross = profiles.multiply(kernel @ loadings.T).sum()
    fitted = (profiles.T @ profiles).multiply(loadings @ loadings.T).sum()
    return float(np.sqrt(max(np.square(kernel.data).sum() - 2 * cross + fitted, 0.0)))


def _parts(matrix: sparse.csr_array) -> tuple[Ints, Ints, Floats]:
    # Unsigned indices spare the compiled loops numba's test for negative ones.
    return matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data


def _group(labels: Ints, k: int) -> tuple[Ints, Ints]:
    """Sort positions by label, as row pointers and positions. Label -1 is left out."""
    order = np.argsort(labels.astype(np.int16), kind="stable").astype(np.uint32)
    return np.cumsum(np.bincount(labels + 1, minlength=k + 1)).astype(np.uint32), order


@compiled
def _choose_candidates(ptr: Ints, idx: Ints, val: Floats, labels: Ints, k: int, out: Ints) -> None:
    """List for each cell its own archetype, then those that own most of its kernel row; pad with -1."""
    owned = np.zeros(k, np.float32)
    width = out.shape[1]
    top = np.empty(width, np.float32)
    for i in range(len(labels)):
        for e in range(ptr[i], ptr[i + 1]):
            owned[labels[idx[e]]] += val[e]
        for slot in range(width):
            out[i, slot], top[slot] = -1, 0
        out[i, 0], top[0], owned[labels[i]] = labels[i], np.inf, 0
        for e in range(ptr[i], ptr[i + 1]):
            a = labels[idx[e]]
            weight, owned[a] = owned[a], 0
            slot = width - 1
            if weight > top[slot]:
                while weight > top[slot - 1]:
                    top[slot], out[i, slot] = top[slot - 1], out[i, slot - 1]
                    slot -= 1
                top[slot], out[i, slot] = weight, a


@compiled
def _overlaps(
    ptr: Ints,
    idx: Ints,
    val: Floats,
    z_ptr: Ints,
    z_idx: Ints,
    z_val: Floats,
    asked_ptr: Ints,
    asked: Ints,
    out: Floats,
) -> None:
    """Take the inner product of each cell's kernel row with each of its candidate archetypes."""
    n, width = out.shape
    profile = np.zeros(n, np.float32)
    for a in range(len(z_ptr) - 1):
        for e in range(z_ptr[a], z_ptr[a + 1]):
            profile[z_idx[e]] = z_val[e]
        for request in range(asked_ptr[a], asked_ptr[a + 1]):
            i, slot = divmod(asked[request], np.uint32(width))
            total = np.float32(0)
            for e in range(ptr[i], ptr[i + 1]):
                total += val[e] * profile[idx[e]]
            out[i, slot] = total
        for e in range(z_ptr[a], z_ptr[a + 1]):
            profile[z_idx[e]] = 0


@compiled
def _simplex_least_squares(gram: Floats, gradient: Floats, x: Floats, size: int) -> None:
    """Move weight from the worst vertex in use to the best one, keeping `gradient` up to date."""
    for _ in range(3 * size):
        best = worst = 0
        low, high = np.float32(np.inf), np.float32(-np.inf)
        for v in range(size):
            if gradient[v] < low:
                best, low = v, gradient[v]
            if x[v] > 0 and gradient[v] > high:
                worst, high = v, gradient[v]
        curvature = gram[best, best] + gram[worst, worst] - 2 * gram[best, worst]
        if high - low <= 2e-3 * curvature or curvature <= 0:
            return
        step = np.float32(min((high - low) / curvature, x[worst]))
        x[best] += step
        x[worst] -= step
        for v in range(size):
            gradient[v] += step * (gram[best, v] - gram[worst, v])


@compiled
def _fit_cells(candidates: Ints, overlap: Floats, mean_overlap: Floats, gram: Floats, weights: Floats) -> None:
    """Update A: for each cell the best mixture of its candidates and, in the last place, the mean archetype."""
    n, width = candidates.shape
    local = np.empty((width + 1, width + 1), np.float32)
    gradient, x = np.empty(width + 1, np.float32), np.empty(width + 1, np.float32)
    vertex = np.empty(width + 1, np.uint32)
    for i in range(n):
        size = 0
        while size < width and candidates[i, size] >= 0:
            vertex[size], gradient[size] = candidates[i, size], -overlap[i, size]
            size += 1
        vertex[size], gradient[size] = len(gram) - 1, -mean_overlap[i]
        for u in range(size + 1):
            for v in range(size + 1):
                local[u, v] = gram[vertex[u], vertex[v]]
            x[u] = u == size
            gradient[u] += local[u, size]
        _simplex_least_squares(local, gradient, x, size + 1)
        for u in range(width):
            weights[i, u] = x[u] if u < size else 0


@compiled
def _fit_archetypes(
    ptr: Ints, idx: Ints, val: Floats,
    z_ptr: Ints, z_idx: Ints, z_val: Floats,
    a_ptr: Ints, a_idx: Ints, a_val: Floats,
    h_ptr: Ints, h_idx: Ints, h_val: Floats,
    member_ptr: Ints, member: Ints,
    spread: Floats, mean_overlap: Floats, share: Floats,
) -> None:  # fmt: skip
    """Update B: each archetype's best mixture of its members, given A, H = A Aᵀ and the other archetypes."""
    n = len(share)
    target, row = np.zeros(n, np.float32), np.zeros(n, np.float32)
    local = np.empty((_MAX_SUPPORT, _MAX_SUPPORT), np.float32)
    gradient, x = np.empty(_MAX_SUPPORT, np.float32), np.empty(_MAX_SUPPORT, np.float32)
    support = np.empty(_MAX_SUPPORT, np.uint32)
    for a in range(len(z_ptr) - 1):
        own = np.float32(0)
        for e in range(a_ptr[a], a_ptr[a + 1]):
            i = a_idx[e]
            for f in range(ptr[i], ptr[i + 1]):
                target[idx[f]] += a_val[e] * val[f]
        for e in range(h_ptr[a], h_ptr[a + 1]):
            b = h_idx[e]
            if b == a:
                own = h_val[e]
            else:
                for f in range(z_ptr[b], z_ptr[b + 1]):
                    target[z_idx[f]] -= h_val[e] * z_val[f]
        first, count = member_ptr[a], int(np.int64(member_ptr[a + 1] - member_ptr[a]))
        size = min(count, _MAX_SUPPORT)  # a very large metacell is represented by an even sample
        for u in range(count):
            share[member[first + u]] = 0
        for u in range(size):
            i = support[u] = member[first + u * count // size]
            total = np.float32(0)
            for f in range(ptr[i], ptr[i + 1]):
                total += val[f] * target[idx[f]]
                row[idx[f]] = val[f]
            gradient[u] = (spread[a] * mean_overlap[i] - total) / max(own, 1e-6)
            for v in range(u + 1):
                j = support[v]
                total = np.float32(0)
                for f in range(ptr[j], ptr[j + 1]):
                    total += val[f] * row[idx[f]]
                local[u, v] = local[v, u] = total
            for f in range(ptr[i], ptr[i + 1]):
                row[idx[f]] = 0
        for u in range(size):
            x[u] = 1 / size
            for v in range(size):
                gradient[u] += local[u, v] / size
        _simplex_least_squares(local, gradient, x, size)
        for u in range(size):
            share[support[u]] = x[u]
        target[:] = 0
