"""Nearest neighbours in linear time, and the adaptive Gaussian kernel on their graph."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from timo_sc._core.arrays import Floats, Ints, group_means, members
from timo_sc._core.jit import compiled, sortable, unsortable

from . import csr, simd
from .csr import Rows
from .kmeans import kmeans

N_NEIGHBORS = 15
BANDWIDTH_NEIGHBOR = 7

_LIST_SIZE = 192
_N_PROBES = 16
_NOTHING = np.int64(np.float32(np.inf).view(np.int32)) << 32 | 0xFFFFFFFF  # an infinite score, and reference -1


def nearest_neighbors(points: Floats, k: int, rng: np.random.Generator) -> Ints:
    """Find each float32 point's `k` nearest points, itself among them, closest first."""
    return nearest_references(points, points, k, rng, n_probes=_N_PROBES)


def nearest_references(queries: Floats, references: Floats, k: int, rng: np.random.Generator, n_probes: int) -> Ints:
    """Find each float32 query's `k` nearest references, closest first.

    Among few references the search is exact. Otherwise they are filed in lists by k-means, and each
    query looks through the `n_probes` lists with the closest centres.
    """
    n_lists = len(references) // _LIST_SIZE
    if n_lists <= 1.3 * n_probes:
        return _exact(queries, references, k)
    filed = kmeans(references, n_lists, rng, rounds=2)
    probes = _exact(queries, group_means(references, filed, n_lists).astype(np.float32), n_probes)
    search = _Search(queries, references, members(filed, n_lists), k)
    # The closest lists go first: they give tight bounds, so that little of the rest needs a second look.
    search.visit(probes[:, :1])
    search.visit(probes[:, 1:])
    found = search.found()
    # Lists of stray points can be too short to fill a query's k places.
    if (short := found[:, -1] < 0).any():
        found[short] = _exact(queries[short], references, k)
    return found


def adaptive_kernel(points: Floats, neighbors: Ints) -> sparse.csr_array:
    """Build M_ij = exp(-|x_i - x_j|² / (s_i s_j)) on the union of the neighbour graph."""
    n, k = neighbors.shape
    exponents = np.empty((n, k), np.float32)
    _exponents(points, neighbors, exponents)
    starts = np.arange(0, n * k + 1, k, dtype=np.uint32)
    outgoing = Rows(starts, neighbors.astype(np.uint32).ravel(), np.exp(exponents).ravel())
    incoming, kernel = Rows.empty(n, n * k), Rows.empty(n, n * (2 * k + 1) + 1)
    csr.transpose(outgoing, incoming)
    csr.union(outgoing, incoming, kernel)
    return kernel.matrix(n)


def _exact(queries: Floats, references: Floats, k: int) -> Ints:
    search = _Search(queries, references, [np.arange(len(references))], k)
    search.visit(np.zeros((len(queries), 1), np.int32))
    found = search.found()
    if (found[:, -1] < 0).any():  # compiled code would use -1 as an index
        raise ValueError(f"A point has fewer than {k} references at a finite distance.")
    return found


class _Search:
    """The best references that each query has seen so far, in lists of references that it visits."""

    def __init__(self, queries: Floats, references: Floats, lists: list[Ints], k: int) -> None:
        lists = [simd.in_whole_panels(listed) for listed in lists]
        self.k, self.ids = k, np.concatenate(lists)
        self.queries = np.require(queries, np.float32, ["C", "W"])
        self.panels = simd.panels(references, self.ids)
        self.first_panel = np.cumsum([0, *map(len, lists)]) // simd.PANEL
        # An entry has the score in its high bits and the reference in its low bits, so entries sort by score.
        self.best = np.full((len(queries), k + -k % simd.PLACES), _NOTHING)

    def visit(self, wanted: Ints) -> None:
        """Let each query look through the lists in its row of `wanted`."""
        n_lists = len(self.first_panel) - 1
        visits = wanted.astype(np.min_scalar_type(n_lists)).ravel()  # narrow integers sort in linear time
        visitors = np.argsort(visits, kind="stable") // max(1, wanted.shape[1])
        first_visitor = np.cumsum(np.append(0, np.bincount(visits, minlength=n_lists)))
        _scan(self.queries, visitors, first_visitor, self.panels, self.first_panel, self.ids, self.k, self.best)

    def found(self) -> Ints:
        """Give each query's references, closest first, and -1 where it has seen too few."""
        return self.best[:, : self.k].astype(np.int32)


@compiled
def _scan(
    queries: Floats,
    visitors: Ints,
    first_visitor: Ints,
    panels: Floats,
    first_panel: Ints,
    ids: Ints,
    k: int,
    best: Ints,
) -> None:
    scores = np.empty(simd.PANEL, np.float32)
    for listed in range(len(first_panel) - 1):
        n_panels, end = first_panel[listed + 1] - first_panel[listed], first_visitor[listed + 1]
        for start in range(first_visitor[listed], end, simd.QUERIES_AT_ONCE):
            # Cells come sorted by cluster, so starting near their own place gives queries a tight bound early.
            own = visitors[start] * n_panels // len(queries)
            for step in range(n_panels):
                panel = first_panel[listed] + (own + step) % n_panels
                for visit in range(start, min(start + simd.QUERIES_AT_ONCE, end)):
                    query = visitors[visit]
                    bound = unsortable(best[query, k - 1] >> 32)
                    hits = simd.score_panel(queries, query, panels, panel, bound, scores)
                    while hits:
                        lane = simd.lowest_bit(hits)
                        hits &= hits - np.uint64(1)
                        entry = np.int64(sortable(scores[lane])) << 32 | ids[np.uint64(panel * simd.PANEL) + lane]
                        entry = simd.insert(best, query, 0, entry)
                        for part in range(1, best.shape[1] // simd.PLACES):
                            entry = simd.insert(best, query, part, entry)


@compiled
def _exponents(points: Floats, neighbors: Ints, out: Floats) -> None:
    """Write -|x_i - x_j|² / (s_i s_j) for each neighbour j of each point i, down to -30."""
    n, k = neighbors.shape
    width = np.empty(n)
    for i in range(n):
        for slot in range(k):
            j = neighbors[i, slot]
            total = np.float32(0)
            for d in range(points.shape[1]):
                gap = points[i, d] - points[j, d]
                total += gap * gap
            out[i, slot] = total
        # Column 0 is the cell itself. Identical cells have no spread, and any width gives them weight 1.
        width[i] = max(out[i, min(BANDWIDTH_NEIGHBOR, k - 1)] ** 0.5, 1e-12)
    for i in range(n):
        for slot in range(k):
            out[i, slot] = -min(out[i, slot] / (width[i] * width[neighbors[i, slot]]), 30.0)
