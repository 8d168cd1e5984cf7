"""A result as a random walk, forward in time: over its metacells, or sparsely over its cells."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from timo_sc._core.arrays import Floats, Ints, divide, members
from timo_sc._data.messages import warn
from timo_sc._store.result import Result

_BANDWIDTH_NEIGHBOUR = 2
_STAY, _LINGER = 0.98, 0.998
#: The most cells that one cell moves to at the next time point.
_N_MOVES = 128
#: Of a last cell's moves, this share goes to any other last cell.
_LEAK = 1e-3


def steps(result: Result, *, weighted: bool) -> list[sparse.csr_array]:
    """Give each coupling with rows that sum to 1, or to 0 for a metacell without descendants.

    If `weighted`, a move counts by the descendants that its target has at the last time point. The walk then follows
    a random final cell's line of descent, where otherwise it picks a random child at every step.
    """
    chain, last = result.chain, len(result.pairs)
    masses = chain.ancestors(chain.proportions[last], 0, last)
    out = []
    for t in range(last):
        step = _stochastic(chain.couplings[t])
        if weighted:
            step = _stochastic(step @ sparse.diags_array(masses[t + 1] / chain.proportions[t + 1]))
        out.append(step)
    return out


def final_moves(centroids: Floats, how: str) -> sparse.csr_array:
    """Give the moves among the metacells of the last time point."""
    n = len(centroids)
    if how == "diagonal":
        return sparse.eye_array(n, format="csr")
    return sparse.csr_array(np.full((n, n), 1 / n) if how == "uniform" else _similarity(centroids))


def over_metacells(result: Result, forward: list[sparse.csr_array], final: sparse.csr_array) -> sparse.csr_array:
    """Join the steps and the final moves into one matrix over all metacells, in time order."""
    n_times = len(result.sizes)
    blocks: list[list[sparse.csr_array | None]] = [[None] * n_times for _ in range(n_times)]
    n_stuck = 0
    for t, step in enumerate(forward):
        # CellRank has no death, and fails on a state that is never left. So a dead end takes a neighbour's path.
        alive = np.diff(step.indptr) > 0
        stuck, centroids = np.flatnonzero(~alive), result.pairs[t].source_centroids
        nearest = np.flatnonzero(alive)[cdist(centroids[stuck], centroids[alive]).argmin(axis=1)]
        blocks[t][t] = sparse.csr_array((np.ones(len(stuck)), (stuck, nearest)), shape=(len(alive), len(alive)))
        blocks[t][t + 1] = step
        n_stuck += result.sizes[t][stuck].sum()
    blocks[-1][-1] = final
    if n_stuck:
        warn(
            f"{n_stuck:,} cells have no descendants, which a CellRank kernel cannot express. They move to the most "
            "similar cells of their own time point that have some; disregard their fate probabilities."
        )
    return sparse.csr_array(sparse.block_array(blocks, format="csr"))


def over_cells(result: Result, walk: sparse.csr_array, order: Ints, final: str) -> sparse.csr_array:
    """Spread a walk over metacells to their cells, with few entries in a row.

    A cell should move to every cell of every metacell that its own moves to. It gets an evenly spaced sample of
    those moves instead, and each cell of a metacell another, so that together they keep even the small ones.
    `order` ranks the cells, so that the sample does not depend on their positions. `final` says how the last time
    point moves, as in `final_moves`.
    """
    index, n_cells = result.index, len(result.index)
    groups = [order[rows] for rows in members(index[order], walk.shape[0])]
    sizes, lined_up = np.array([len(cells) for cells in groups]), np.concatenate(groups)
    firsts, n_earlier = sizes.cumsum() - sizes, walk.shape[0] - len(result.sizes[-1])
    rows = []
    for k, cells in enumerate(groups):
        targets, chances = (part[walk.indptr[k] : walk.indptr[k + 1]] for part in (walk.indices, walk.data))
        if k >= n_earlier and final == "similarity":  # staying is added below
            chances = (chances - _STAY * (targets == k)) / (1 - _STAY)
        elif k >= n_earlier and final == "uniform":
            chances = sizes[targets] / sizes[targets].sum()
        rows.append(_sampled(len(cells), lined_up, firsts[targets], sizes[targets], chances, n_cells))
    if len(left_out := np.flatnonzero(index < 0)):
        warn(
            f"{len(left_out):,} cells are not in the course, but a kernel over `adata` needs a row for each. They move "
            "to the first time point; disregard their fate probabilities, or subset `adata` before `tl.timo`."
        )
        first = np.array([result.sizes[0].sum()])
        rows.append(_sampled(len(left_out), lined_up, np.array([0]), first, np.array([1.0]), n_cells))
    moves = sparse.vstack(rows, format="csr")[np.argsort(np.r_[lined_up, left_out])]
    if final == "uniform":
        return sparse.csr_array(moves)
    last = lined_up[firsts[n_earlier] :]
    if final == "diagonal":
        return _slowed(moves, last, np.ones(len(last)))
    # How long a cell stays changes no fate. But if all stay equally long, GPCCA finds a committed ancestor as typical
    # of a terminal state as the state's own cells; if only every other one lingers, those come first.
    return _slowed(moves, last, np.where(np.arange(len(last)) % 2, 0, _LINGER))


def _sampled(n_rows: int, lined_up: Ints, firsts: Ints, sizes: Ints, chances: Floats, n_cells: int) -> sparse.csr_array:
    """Give rows that move with `chances` to runs of `lined_up`: exactly if they hold few cells, or else by a sample."""
    cells = lined_up[np.repeat(firsts - (sizes.cumsum() - sizes), sizes) + np.arange(sizes.sum())]
    weights = np.repeat(chances / sizes, sizes)
    if len(cells) <= _N_MOVES:
        columns, values = np.tile(cells, (n_rows, 1)), np.tile(weights, n_rows)
    else:
        quantiles = (np.arange(_N_MOVES) + (np.arange(n_rows)[:, None] + 0.5) / n_rows) / _N_MOVES
        columns = cells[np.searchsorted(weights.cumsum(), quantiles * weights.sum())]
        values = np.full(columns.size, 1 / _N_MOVES)
    starts = np.arange(n_rows + 1) * columns.shape[1]
    block = sparse.csr_array((values, columns.ravel(), starts), shape=(n_rows, n_cells))
    block.sum_duplicates()
    return block


def _slowed(moves: sparse.csr_array, last: Ints, stay: Floats) -> sparse.csr_array:
    """Let the last cells stay, and join them in a faint ring, since sampling cuts the walk's heavy tails."""
    ring = np.random.default_rng(0).permutation(len(last))
    rate = np.ones(moves.shape[0])
    rate[last] = (1 - stay) * (1 - _LEAK)
    staying = sparse.csr_array((stay, (last, last)), shape=moves.shape)
    leaking = sparse.csr_array((_LEAK * (1 - stay[ring]), (last[ring], last[np.roll(ring, 1)])), shape=moves.shape)
    return sparse.csr_array(sparse.diags_array(rate) @ moves + staying + leaking)


def _stochastic(matrix: sparse.csr_array) -> sparse.csr_array:
    out = sparse.csr_array(matrix, copy=True)
    out.eliminate_zeros()
    out.data = divide(out.data, np.repeat(out.sum(axis=1), np.diff(out.indptr)))
    return out


def _similarity(centroids: Floats) -> Floats:
    """Give a slow random walk among metacells that mostly stays within their populations.

    CellRank's neighbour graph is made for many cells. On a few metacells it joins distinct populations, or falls
    into pieces, where fate probabilities fail unless every piece is a terminal state; heavy tails do neither. And
    unless the walk is slow beside the course, GPCCA takes committed ancestors for the most typical terminal cells.
    """
    squared = cdist(centroids, centroids, "sqeuclidean")
    neighbour = min(_BANDWIDTH_NEIGHBOUR, len(centroids) - 1)
    width = np.maximum(np.sqrt(np.partition(squared, neighbour, axis=1)[:, neighbour]), 1e-30)
    weights = (1 + squared / np.outer(width, width) / 4) ** -4.0
    return np.asarray(_STAY * np.eye(len(centroids)) + (1 - _STAY) * weights / weights.sum(axis=1, keepdims=True))
