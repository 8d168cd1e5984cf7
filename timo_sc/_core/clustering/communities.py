"""Louvain communities of the neighbour graph, found after shrinking the directions of noise.

igraph's implementation is under the GPL and draws from a global generator, and networkx's takes
longer than the rest of the job.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from timo_sc._core.arrays import Floats, Ints, indicator, members, sample_rows, standardised
from timo_sc._core.jit import compiled

from . import density_dip
from .neighbors import N_NEIGHBORS, adaptive_kernel, nearest

_SAMPLE_SIZE = 20_000  # a type of one cell in a thousand still fills a neighbourhood
_N_CANDIDATES = 1_500  # a community needs near neighbours, not the very nearest, so the search may be rough
_VOTERS, _CANDIDATE_VOTERS = 5, 750  # an odd few outvote one stray; any near cells will do for that
_FEW_FAMILIES = 20  # the colours that a figure can keep apart
_N_STEPS = 500  # enough for a median
_N_FITTED = 5_000  # cells for the denoiser's regression: about a hundred for each dimension
_WILD = 10  # times the usual distance from the centre, which no real population lies beyond
_KEPT = 0.01  # of each direction, so that those in which only the outliers differ are not lost


def sample_sizes(sizes: Ints) -> Ints:
    """Say how many cells of each time point the graph holds: all of a small one, equal shares of the rest."""
    caps = np.arange(1, _SAMPLE_SIZE + 1)
    return np.minimum(sizes, caps[np.minimum(sizes, caps[:, None]).sum(axis=1) <= _SAMPLE_SIZE].max(initial=1))


@dataclass(frozen=True)
class Communities:
    """Communities of a sample of cells, numbered by falling size."""

    denoiser: Floats  # the linear map to the space that they were found in
    points: Floats  # the sample, in that space
    labels: Ints
    centres: Floats
    steps: Floats  # from some cells to the furthest of their neighbours
    # A course can have more communities than a figure can show. Then connected ones share a family.
    families: Ints

    def extend(self, points: Floats, seed: int) -> Ints:
        """Give each further point the commonest label among its nearest in the sample."""
        both = standardised(np.concatenate([self.points, points @ self.denoiser]))
        n, rng = len(self.points), np.random.default_rng(seed)
        votes = self.labels[nearest(both[n:], both[:n], min(_VOTERS, n), rng, _CANDIDATE_VOTERS)[0]]
        support = (votes[:, :, None] == votes[:, None, :]).sum(axis=2)
        return votes[np.arange(len(votes)), support.argmax(axis=1)]

    def resolve(self, points: Floats, labels: Ints, seed: int) -> tuple[Ints, Ints]:
        """For one time point, map each community to the one that takes its cells, and to its cloud's family."""
        rows = sample_rows(points, _SAMPLE_SIZE, np.random.default_rng(seed))
        rows = np.append(rows, np.flatnonzero(~np.isin(labels, labels[rows])))  # communities that the draw missed
        home, name = density_dip.resolve(points[rows] @ self.denoiser, labels[rows], self.centres, self.steps)
        return home, self.families[name]


def find(points: Floats, resolution: float, seed: int) -> Communities:
    """Find the communities of a sample of cells."""
    rng = np.random.default_rng(seed)
    denoiser = _denoiser(standardised(points), rng)
    points = points @ denoiser
    scaled = standardised(points)
    some = rng.permutation(len(points))[:_N_STEPS]
    furthest = nearest(scaled[some], scaled, min(N_NEIGHBORS, len(points)), rng, len(points))[0][:, -1]
    steps = points[furthest] - points[some]
    labels, graph = _louvain(adaptive_kernel(scaled, rng, _N_CANDIDATES).astype(float), resolution, rng)
    families = np.arange(graph.shape[0])
    for step in range(1, 13):
        if graph.shape[0] > _FEW_FAMILIES:
            merged, graph = _louvain(graph, resolution / 1.5**step, rng)
            families = merged[families]
    by_size = np.argsort(-np.bincount(labels), kind="stable")
    labels = np.argsort(by_size)[labels]
    centres = np.array([np.median(points[rows], axis=0) for rows in members(labels, len(by_size))])
    return Communities(denoiser, points, labels, centres, steps, families[by_size])


def _denoiser(points: Floats, rng: np.random.Generator) -> Floats:
    """Fit the linear map that best predicts the mean of a cell's neighbours from the cell.

    Neighbours share structure but not noise, so the map keeps the directions of the one and shrinks those of the other.
    """
    n, n_dims = points.shape
    if n <= max(n_dims, 2 * N_NEIGHBORS):  # too few cells to tell them apart
        return np.eye(n_dims)
    distances = np.linalg.norm(points, axis=1)
    usual = np.flatnonzero(distances <= _WILD * np.quantile(distances, 0.9))  # an outlier would decide the fit alone
    usual = usual[:: -(-len(usual) // _N_FITTED)]
    around = points[nearest(points[usual], points, N_NEIGHBORS, rng)[0][:, 1:]].mean(axis=1)
    cells = points[usual] - points[usual].mean(axis=0, dtype=float)
    fitted = np.linalg.lstsq(cells.T @ cells, cells.T @ around, rcond=None)[0]
    return np.asarray(fitted + _KEPT * np.eye(n_dims))


def _louvain(graph: sparse.csr_array, resolution: float, rng: np.random.Generator) -> tuple[Ints, sparse.csr_array]:
    """Give each node's community, and the graph between the communities."""
    labels = np.arange(graph.shape[0])
    while True:
        n, degree = graph.shape[0], graph.sum(axis=1)
        merged = np.arange(n)
        edges = (graph.indptr.astype(np.int64), graph.indices.astype(np.int64), graph.data)
        _move_nodes(*edges, degree, degree.copy(), resolution / degree.sum(), rng.permutation(n), merged, np.zeros(n))
        kept, merged = np.unique(merged, return_inverse=True)
        if len(kept) == n:
            return labels, graph
        collapse = indicator(merged, len(kept))
        labels, graph = merged[labels], sparse.csr_array(collapse @ graph @ collapse.T)


@compiled
def _move_nodes(
    ptr: Ints,
    idx: Ints,
    val: Floats,
    degree: Floats,
    volume: Floats,
    penalty: float,
    order: Ints,
    labels: Ints,
    link: Floats,
) -> None:
    """Move each node to the neighbouring community that raises modularity most, until none moves."""
    for _ in range(50):
        n_moved = 0
        for i in order:
            for e in range(ptr[i], ptr[i + 1]):
                if idx[e] != i:
                    link[labels[idx[e]]] += val[e]
            best = labels[i]
            volume[best] -= degree[i]
            best_gain = link[best] - penalty * degree[i] * volume[best] + 1e-9
            for e in range(ptr[i], ptr[i + 1]):
                c = labels[idx[e]]
                gain = link[c] - penalty * degree[i] * volume[c]
                if link[c] > 0 and gain > best_gain:
                    best, best_gain = c, gain
                link[c] = 0
            n_moved += best != labels[i]
            labels[i] = best
            volume[best] += degree[i]
        if n_moved == 0:
            return
