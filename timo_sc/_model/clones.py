"""Letting lineage barcodes correct a coupling.

A clone's early cells are only the sisters of its ancestors, and may be of another type. So the coupling that holds
the clones' links is rescaled to a table of types that allows for that. Without labels, one population may be a whole
continuum, so the large ones are cut into states that stand in for types.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from timo_sc._core.arrays import Floats, Ints, Mask, indicator, members, reciprocal
from timo_sc._core.statistics.sisters import Barcoded, Sisters

from .clone_links import with_links
from .snapshot import Snapshot

#: A state is cut while it has over this share of the cells. On the tuning trees, finer ones add more noise than truth.
_LARGEST_STATE = 1 / 6
#: The halves of fewer cells have too few pairs of sisters.
_FEWEST_TO_CUT = 100
#: Ten times as many change no error on the tuning trees by 0.001.
_SCALINGS = 30
#: Keeps the scaling of an empty block finite.
_TINY = 1e-100


def with_clones(
    coupling: sparse.csr_array,
    source: Snapshot,
    target: Snapshot,
    allowed: Mask | None,
    *,
    correct_sisters: bool,
    labelled: bool,
) -> tuple[sparse.csr_array, float]:
    """Correct a coupling by clones. Also give the share of the late cells' ancestry that they decided."""
    linked, by_links = with_links(coupling, source, target, allowed)
    if not correct_sisters or not by_links.any():
        return linked, float(by_links.sum())

    rows, columns = (
        np.unique(side.population, return_inverse=True)[1]
        if labelled
        else states(side.population, side.centroids, side.sizes)
        for side in (source, target)
    )
    early, late = _barcoded(source, rows), _barcoded(target, columns)
    by_row, by_column = indicator(rows, early.n_types), indicator(columns, late.n_types)
    transport, reached = ((by_row @ each @ by_column.T).toarray() for each in (coupling, linked))
    table, decided = Sisters(early, late).corrected(transport, reached > 0)
    # Many cells may come from few clones, whose links are then as doubtful as their table.
    trust = decided[columns]
    blend = sparse.csr_array(linked.multiply(trust) + coupling.multiply(1 - trust))
    return _rescaled(blend, table, rows, columns), float(np.minimum(by_links, trust * target.marginal.shares).sum())


def states(population: Ints, centroids: Floats, sizes: Floats) -> Ints:
    """Give each metacell its state, cutting each large population across its first principal axis until none is."""
    largest = max(_LARGEST_STATE * sizes.sum(), _FEWEST_TO_CUT)
    state, n_states = np.zeros(len(sizes), np.intp), 0
    groups = [rows for rows in members(population, population.max() + 1) if len(rows)]
    while groups:
        rows = groups.pop()
        if sizes[rows].sum() > largest:
            centred = centroids[rows] - np.average(centroids[rows], axis=0, weights=sizes[rows])
            ahead = centred @ np.linalg.eigh(centred.T * sizes[rows] @ centred)[1][:, -1] > 0
            if 0 < sizes[rows] @ ahead < sizes[rows].sum():
                groups += [rows[ahead], rows[~ahead]]
                continue
        state[rows], n_states = n_states, n_states + 1
    return state


def _barcoded(side: Snapshot, state: Ints) -> Barcoded:
    assert side.clones is not None
    return Barcoded(side.clones, state.astype(np.int32)[side.metacell], int(state.max()) + 1, side.weights)


def _rescaled(coupling: sparse.csr_array, table: Floats, rows: Ints, columns: Ints) -> sparse.csr_array:
    """Scale the blocks of a coupling, whose `rows` and `columns` have these types, to a table. Columns stay exact."""
    scaled = arriving = (indicator(rows, len(table)) @ coupling).toarray()
    needed, by_column = arriving.sum(axis=0), indicator(columns, table.shape[1]).T
    for _ in range(_SCALINGS):
        scaled = scaled * (table / (scaled @ by_column + _TINY) + _TINY)[:, columns]
        scaled *= needed * reciprocal(scaled.sum(axis=0))
    factors = (scaled / (arriving + _TINY))[np.repeat(rows, np.diff(coupling.indptr)), coupling.indices]
    return sparse.csr_array((coupling.data * factors, coupling.indices, coupling.indptr), shape=coupling.shape)
