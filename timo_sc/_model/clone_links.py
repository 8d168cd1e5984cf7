"""Links between the metacells that share clones, which say which cells of a type lean which way.

Each late cell of a clone is linked in equal parts to the clone's early cells, its founders. These links are counted
between metacells and pooled over neighbours. An entry of the coupling then gives way to them as far as barcodes
could have shown it: all but 1 / (x + 1), where x is the number of links to expect if its source were the target's
only ancestor.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from timo_sc._core.arrays import Floats, Ints, Mask, canonical_order, reciprocal, totals
from timo_sc._core.statistics.pooling import WIDEST, best_pooling
from timo_sc._core.statistics.sisters import MOST_SISTERS, Barcoded

from .snapshot import Snapshot

#: A clone is followed in at most this many early metacells, so that links grow linearly with the cells.
_MOST_SOURCES = 64
#: Pooling is narrowed where it could make more entries than this.
_MOST_ENTRIES = 1e7
#: One link may name a target's ancestral population, but it takes this many to outweigh transport within it.
_LINKS_FOR_DETAIL = 10
#: Below this a coupling has no shape to lend.
_LEAST_MASS = 1e-12


def with_links(
    coupling: sparse.csr_array, source: Snapshot, target: Snapshot, allowed: Mask | None
) -> tuple[sparse.csr_array, Floats]:
    """Blend same-clone links into a coupling. Also give the mass that they placed in each column."""
    early, late = _counts(source), _counts(target)
    if not early.sum(axis=0) @ late.sum(axis=0):
        return coupling, np.zeros(target.n_metacells)
    links, rate = _pooled_links(early, late, source, target, coupling)
    if allowed is not None:
        links.data *= allowed[source.population[links.row], target.population[links.col]]
    evidence = links.sum(axis=0)

    kept = coupling.tocoo(copy=True)
    expected = rate[kept.row] * evidence[kept.col]
    freed = totals(kept.col, kept.data * expected / (expected + 1), target.n_metacells)
    kept.data /= expected + 1
    # Without populations, all that clones say would be detail.
    placed = _with_detail(links, rate, coupling.tocoo(), source.population) if np.ptp(source.population) else links
    return sparse.csr_array(kept + placed @ _diagonal(freed * reciprocal(evidence))), freed


def _pooled_links(
    early: sparse.csc_array, late: sparse.csc_array, source: Snapshot, target: Snapshot, coupling: sparse.csr_array
) -> tuple[sparse.coo_array, Floats]:
    """Give the links between metacells as if all early cells were barcoded, and the share of each source that is."""
    weight = _diagonal(_clone_weights(early, source))
    early = _thinned(early, source.marginal.centroids)
    parentage = early @ _diagonal(reciprocal(early.sum(axis=0)))
    early, late = early @ weight, late @ weight
    links = parentage @ late.T

    widest = WIDEST
    if source.n_metacells * target.n_metacells > _MOST_ENTRIES:
        widest = int(np.clip(np.sqrt(_MOST_ENTRIES / links.nnz), 2, WIDEST))
    source_pool = best_pooling(source.marginal, target.marginal, early, late, coupling, widest)
    target_pool = best_pooling(target.marginal, source.marginal, late, early, coupling.T, widest)

    # Clones without late cells count among the barcoded, and so lower their neighbourhood's growth.
    barcoded, cells = source_pool @ early.sum(axis=1), source_pool @ source.sizes
    rate = (barcoded + early.sum() / source.sizes.sum()) / (cells + 1)
    scale = _diagonal(source.sizes * reciprocal(cells * rate))
    return sparse.coo_array(scale @ source_pool @ links @ target_pool.T), rate


def _with_detail(links: sparse.coo_array, rate: Floats, plan: sparse.coo_array, population: Ints) -> sparse.csr_array:
    """Where few links join a population to a target, let the `plan` say which of its metacells they start from."""
    n_targets = links.shape[1]
    n_groups = (int(population.max()) + 1) * n_targets
    link_group, plan_group = (population[part.row].astype(np.int64) * n_targets + part.col for part in (links, plan))
    n_links = totals(link_group, links.data * rate[links.row], n_groups)
    planned = totals(plan_group, plan.data, n_groups)
    share = np.where(planned > _LEAST_MASS, _LINKS_FOR_DETAIL / (n_links + _LINKS_FOR_DETAIL), 0)
    moved = share * totals(link_group, links.data, n_groups) / np.maximum(planned, _LEAST_MASS)
    by_links = sparse.csr_array((links.data * (1 - share[link_group]), (links.row, links.col)), shape=links.shape)
    return by_links + sparse.csr_array((plan.data * moved[plan_group], (plan.row, plan.col)), shape=links.shape)


def _counts(side: Snapshot) -> sparse.csc_array:
    """Count cells as metacells × clones. A cell with several barcodes is divided among them."""
    assert side.clones is not None
    return Barcoded(side.clones, side.metacell, side.n_metacells, side.weights).counts.T


def _clone_weights(early: sparse.csc_array, source: Snapshot) -> Floats:
    """Weigh clones by what they can say about ancestry, so that a giant one does not drown the others.

    Founders that are spread like the whole time point say nothing, and very many say no more than some.
    """
    assert source.clones is not None
    entries = early.tocoo()
    shares = entries.data / early.sum(axis=0)[entries.col]
    overlap = totals(entries.col, np.minimum(shares, source.marginal.shares[entries.row]), early.shape[1])
    # Distinct cells, so that a clone drawn twice in a resample counts twice.
    present = np.ones(len(source.cells)) if source.weights is None else source.weights > 0
    founders = present @ source.clones
    return np.asarray(np.maximum(1 - overlap, 1e-6) * MOST_SISTERS / np.maximum(founders, MOST_SISTERS))


def _thinned(early: sparse.csc_array, centroids: Floats) -> sparse.csc_array:
    """Move the founders of each widespread clone into an even sample of its metacells."""
    early = early.copy()
    for clone in np.flatnonzero(np.diff(early.indptr) > _MOST_SOURCES):
        entries = slice(early.indptr[clone], early.indptr[clone + 1])
        order = canonical_order(centroids[early.indices[entries]])
        cumulative = np.cumsum(early.data[entries][order])
        step = cumulative[-1] / _MOST_SOURCES
        picked = order[np.searchsorted(cumulative, step * (np.arange(_MOST_SOURCES) + 0.5))]
        early.data[entries] = step * np.bincount(picked, minlength=len(order))
    early.eliminate_zeros()
    return early


def _diagonal(values: Floats) -> sparse.csr_array:
    return sparse.diags_array(values, format="csr")
