"""A result as a random walk, forward in time: over its metacells, or sparsely over its cells."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from timo_sc._core.arrays import Floats, Ints
from timo_sc._data import memory
from timo_sc._data.messages import warn
from timo_sc._store.result import Result

#: A metacell, the metacells that it moves to, and the chance of each. All are numbered through the whole course.
Moves: TypeAlias = tuple[int, Ints, Floats]

_BANDWIDTH_NEIGHBOUR = 2  # a terminal type may have no more than three metacells
#: The chances that a last metacell, and every other last cell, stays. Unless the walk among them is slow beside the
#: course, GPCCA takes committed ancestors for the most typical terminal cells.
_STAY, _LINGER = 0.98, 0.998
_N_MOVES = 128  # of one cell, which holds its chance of reaching a type to within about 1%
_LEAK = 1e-3  # joins all last cells, since sampling cuts the walk's heavy tails; too faint to change a fate


def over_metacells(result: Result, *, weighted: bool, final: str) -> sparse.csr_array:
    """Give the walk over all metacells, in time order."""
    moves = [*_onward(result, weighted=weighted), *_among_last(result, final, by_cell=False)]
    sources, targets, chances = zip(*moves, strict=True)
    places = np.repeat(sources, list(map(len, targets))), np.concatenate(targets)
    return sparse.csr_array((np.concatenate(chances), places), shape=(len(moves), len(moves)))


def over_cells(result: Result, index: Ints, rank: Ints, *, weighted: bool, final: str) -> sparse.csr_array:
    """Give the walk over cells whose metacells are `index`, with few entries in a row.

    A cell should move to every cell of every metacell that its own moves to. It gets an evenly spaced sample of
    those moves instead, and each cell of a metacell another, so that together they keep even the small ones.
    The cells are lined up by `rank`, so that the sample does not depend on their positions.
    """
    n_cells, width = len(index), _N_MOVES + 2  # with staying and leaking
    memory.require(14 * n_cells * width, "A kernel over these cells", "Pass `level='metacell'`.")  # 12 bytes, and slack
    lined_up = np.lexsort((rank, index))
    left_out, lined_up = np.split(lined_up, [np.count_nonzero(index < 0)])
    sizes = np.concatenate(result.sizes)
    firsts = sizes.cumsum() - sizes
    leading = rank[lined_up[firsts]]
    columns, values = np.zeros((n_cells, width), np.int32), np.zeros((n_cells, width))

    def spread(cells: Ints, targets: Ints, chances: Floats) -> None:
        order = np.argsort(leading[targets])
        places, shares = _sampled(len(cells), firsts[targets[order]], sizes[targets[order]], chances[order])
        columns[cells, : places.shape[1]], values[cells, : places.shape[1]] = lined_up[places], shares

    for moves in (_onward(result, weighted=weighted), _among_last(result, final, by_cell=True)):
        for source, targets, chances in moves:
            spread(lined_up[firsts[source] : firsts[source] + sizes[source]], targets, chances)
    if len(left_out):
        warn(
            f"{len(left_out):,} cells are not in the course, but a kernel over `adata` needs a row for each. They move "
            "to the first time point; disregard their fate probabilities, or subset `adata` before `tl.timo`."
        )
        spread(left_out, np.arange(len(result.sizes[0])), result.sizes[0] / result.sizes[0].sum())
    if final != "uniform":
        # How long a cell stays changes no fate. But if all stay equally long, GPCCA finds a committed ancestor as
        # typical of a terminal state as the state's own cells; if only every other one lingers, those come first.
        last = lined_up[-result.sizes[-1].sum() :]
        stay = np.ones(len(last)) if final == "diagonal" else np.where(np.arange(len(last)) % 2, 0, _LINGER)
        ring = np.random.default_rng(0).permutation(last)
        values[last] *= ((1 - stay) * (1 - _LEAK))[:, None]
        columns[last, -2], values[last, -2] = last, stay
        columns[ring, -1], values[last, -1] = np.roll(ring, 1), _LEAK * (1 - stay)
    starts = np.arange(0, columns.size + 1, width, dtype=np.int32 if columns.size < 2**31 else np.int64)
    walk = sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=(n_cells, n_cells))
    walk.eliminate_zeros()
    walk.sum_duplicates()
    return walk


def _onward(result: Result, *, weighted: bool) -> Iterator[Moves]:
    """Yield the moves of every metacell before the last time point, holding one coupling at a time.

    If `weighted`, a move counts by the descendants that its target has at the last time point. The walk then follows
    a random final cell's line of descent, where otherwise it picks a random child at every step.
    """
    chain, last, first, n_stuck = result.cell_chain, len(result.pairs), 0, 0
    masses = chain.ancestors(chain.proportions[last], 0, last) if weighted else dict(enumerate(chain.proportions))
    for time, pair in enumerate(result.pairs):
        coupling, offspring = chain.couplings[time], masses[time + 1] / chain.proportions[time + 1]
        alive = np.zeros(coupling.shape[0], bool)
        for source, (start, stop) in enumerate(pairwise(coupling.indptr)):
            targets, mass = coupling.indices[start:stop], coupling.data[start:stop]
            chances = mass / (mass.sum() or 1) * offspring[targets]  # in this order, a dying row does not underflow
            if (kept := chances > 0).any():
                alive[source] = True
                yield first + source, first + len(alive) + targets[kept], chances[kept] / chances.sum()
        # CellRank has no death, and fails on a state that is never left. So a dead end takes a neighbour's path.
        for source in np.flatnonzero(~alive).tolist():
            distances = cdist(pair.source_centroids[[source]], pair.source_centroids[alive])
            yield first + source, first + np.flatnonzero(alive)[distances.argmin(axis=1)], np.ones(1)
        first, n_stuck = first + len(alive), n_stuck + result.sizes[time][~alive].sum()
    if n_stuck:
        warn(
            f"{n_stuck:,} cells have no descendants, which a CellRank kernel cannot express. They move to the most "
            "similar cells of their own time point that have some; disregard their fate probabilities."
        )


def _among_last(result: Result, how: str, *, by_cell: bool) -> Iterator[Moves]:
    """Yield the moves of the last metacells. `by_cell` weighs them by size, and leaves staying to the cells."""
    sizes = result.sizes[-1]
    own = np.arange(len(sizes)) + sum(map(len, result.sizes[:-1]))
    similar = _similarity(result.pairs[-1].target_centroids) if how == "similarity" else None
    for row, source in enumerate(own.tolist()):
        if similar is not None:
            yield source, own, similar[row] if by_cell else (1 - _STAY) * similar[row] + _STAY * (own == source)
        elif how == "uniform":
            yield source, own, sizes / sizes.sum() if by_cell else np.full(len(own), 1 / len(own))
        else:
            yield source, own[[row]], np.ones(1)


def _sampled(n_rows: int, firsts: Ints, sizes: Ints, chances: Floats) -> tuple[Ints, Floats | float]:
    """Give the places that rows move to, in runs with these `chances`: all if they are few, or else a sample."""
    if sizes.sum() <= _N_MOVES:
        places = np.repeat(firsts - (sizes.cumsum() - sizes), sizes) + np.arange(sizes.sum())
        return places[None], np.repeat(chances / sizes, sizes)
    ends = chances.cumsum()
    quantiles = (np.arange(_N_MOVES) + (np.arange(n_rows)[:, None] + 0.5) / n_rows) * (ends[-1] / _N_MOVES)
    run = np.searchsorted(ends, quantiles)
    from_end = ((ends[run] - quantiles) / chances[run] * sizes[run]).astype(int)
    return firsts[run] + np.maximum(sizes[run] - 1 - from_end, 0), 1 / _N_MOVES


def _similarity(centroids: Floats) -> Floats:
    """Give a random walk among metacells that mostly stays within their populations.

    CellRank's neighbour graph is made for many cells. On a few metacells it joins distinct populations, or falls
    into pieces, where fate probabilities fail unless every piece is a terminal state; heavy tails do neither.
    """
    squared = cdist(centroids, centroids, "sqeuclidean")
    neighbour = min(_BANDWIDTH_NEIGHBOUR, len(centroids) - 1)
    width = np.maximum(np.sqrt(np.partition(squared, neighbour, axis=1)[:, neighbour]), 1e-30)
    weights = (1 + squared / np.outer(width, width) / 4) ** -4.0
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))
