"""A coupling with its reliable parts kept, and the rest spread out.

At a small ε, transport divides a population among its fates even where only noise tells its cells apart. What can
be relied on is the mass between each two populations, and both marginals. The diffuse coupling has those, and is
otherwise the one of a much larger ε: π_kl = u_k v_l w_ab exp(-C_kl / ε), for k in population a and l in b.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from timo_sc._core.arrays import Floats, Ints, indicator, members, totals

#: As a share of the mean cost. Noise within a type then hardly moves a fate, while priming still decides it.
EPSILON = 0.2
#: Two populations that share less than this of the mass of each keep their few entries, so the result stays sparse.
_NEGLIGIBLE = 1e-3
#: No entry of a block is below exp(-this) of the best in its row and column, or an outlier would stall the scaling.
_DEEPEST = 15.0
_TOL, _MAX_ITER = 1e-7, 500  # relative to each row; it usually takes a tenth of these steps


def diffuse(
    coupling: sparse.csr_array, source: Floats, target: Floats, source_population: Ints, target_population: Ints
) -> sparse.csr_array:
    """Spread a coupling between centroids whose squared distances are in units of the mean cost."""
    early, late = (indicator(labels, labels.max() + 1) for labels in (source_population, target_population))
    table = (early @ coupling @ late.T).toarray()
    spread = table > _NEGLIGIBLE * np.minimum(table.sum(axis=1, keepdims=True), table.sum(axis=0))
    if not spread.any():
        return coupling
    entries = coupling.tocoo()
    is_spread = spread[source_population[entries.row], target_population[entries.col]]
    r = totals(entries.row[is_spread], entries.data[is_spread], len(source))
    q = totals(entries.col[is_spread], entries.data[is_spread], len(target))

    rows = members(np.where(r > 0, source_population, -1), len(table))
    columns = members(np.where(q > 0, target_population, -1), table.shape[1])
    blocks = [(rows[a], columns[b]) for a, b in np.argwhere(spread)]
    # The kernel has a row for each source in each of its blocks, so that one product gives all three kinds of sum.
    kernel = sparse.vstack([_kernel(source[ks], target, ls) for ks, ls in blocks], format="csr")
    owner = np.concatenate([ks for ks, _ in blocks])
    block = np.repeat(np.arange(len(blocks)), [len(ks) for ks, _ in blocks])
    weights, v = _scale(kernel, owner, block, r, q, table[spread])

    kernel.data *= v[kernel.indices]
    kept = sparse.csr_array((entries.data * ~is_spread, coupling.indices, coupling.indptr), shape=coupling.shape)
    return sparse.csr_array(indicator(owner, len(source), weights).tocsr() @ kernel + kept)


def _kernel(sources: Floats, target: Floats, columns: Ints) -> sparse.csr_array:
    """Give exp(-C / ε) between some sources and some `columns`, times a constant."""
    exponent = cdist(sources, target[columns], "sqeuclidean") / -EPSILON
    by_row = exponent.max(axis=1, keepdims=True)
    by_column = (exponent - by_row).max(axis=0)
    exponent = np.maximum(exponent - by_row - by_column, -_DEEPEST)
    exponent += np.maximum(by_row - by_row.max(), -_DEEPEST) + np.maximum(by_column, -_DEEPEST)
    indices = np.tile(columns.astype(np.int32), len(sources))
    starts = np.arange(len(sources) + 1, dtype=np.int32) * len(columns)
    return sparse.csr_array((np.exp(exponent).ravel(), indices, starts), shape=(len(sources), len(target)))


def _scale(
    kernel: sparse.csr_array, owner: Ints, block: Ints, r: Floats, q: Floats, block_mass: Floats
) -> tuple[Floats, Floats]:
    """Scale blocks, sources and targets in turn until all three sums hold. Gives the factors of rows and columns."""
    weights, v, transposed = r[owner], q, kernel.T
    for _ in range(_MAX_ITER):
        reach, before = kernel @ v, weights
        weights = weights * (block_mass / totals(block, weights * reach))[block]
        weights *= r[owner] / totals(owner, weights * reach)[owner]
        v = np.divide(q, transposed @ weights, out=np.zeros_like(q), where=q > 0)
        if np.allclose(weights, before, rtol=_TOL, atol=0):
            break
    return weights, v
