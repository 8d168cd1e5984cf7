"""The Gibbs kernel exp(-C/ε), rescaled around given potentials so that nothing that matters underflows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from timo_sc._core.arrays import Floats

from .lineage import Barrier

#: Entries below exp(-DEPTH) times their source's largest are left out: they are lost in rounding.
DEPTH = 42.0
#: A dense kernel keeps more at no cost, so that a long step sees the entries that it brings into play.
_DENSE_DEPTH = 250.0

_ENTRIES_AT_ONCE = 1 << 16  # a block then fits the processor's cache
_DENSE_ABOVE = 0.4  # share of the entries kept, above which dense products are faster


@dataclass(frozen=True)
class Kernel:
    """exp(g_l - C_kl/ε - offset_k) as targets × sources.

    At the potential f that it was built for, with u = exp(f + offset), the largest entry of each
    source is 1, and so is the largest u_k K_lk of each target. An entry that is negligible for its
    source is therefore negligible for its target too.
    """

    matrix: Floats | sparse.csr_array
    offset: Floats


def build(source: Floats, target: Floats, epsilon: float, potential: Floats, barrier: Barrier | None = None) -> Kernel:
    """Build the kernel for the cost |source - target|², sparse where that pays."""
    n_sources, n_targets = len(source), len(target)
    row_term = -np.square(source).sum(axis=1) / epsilon
    # Two spare columns carry the row and column terms, so that each block is one matrix product.
    left = np.column_stack([target, np.ones(n_targets), np.zeros(n_targets)])
    right = np.vstack([2 / epsilon * source.T, potential + row_term, np.ones(n_sources)])

    def exponents(rows: slice) -> Floats:
        block = left[rows] @ right
        if barrier is not None:
            block[barrier.forbidden(rows)] = -np.inf
        return block

    peak = np.full(n_sources, -np.inf)
    for rows in _row_blocks(n_targets, n_sources):
        block = exponents(rows)
        left[rows, -1] = -block.max(axis=1)
        block += left[rows, -1:]
        np.maximum(peak, block.max(axis=0), out=peak)
    right[-2] -= peak
    offset = peak - potential

    probe = exponents(slice(None, None, max(1, n_targets // 64)))
    if n_sources * n_targets <= _ENTRIES_AT_ONCE or np.mean(probe > -DEPTH) > _DENSE_ABOVE:
        dense = np.empty((n_targets, n_sources))
        for rows in _row_blocks(n_targets, n_sources):
            block = np.clip(exponents(rows), -_DENSE_DEPTH, 1)
            np.exp(block, out=dense[rows])
            dense[rows] *= block > -_DENSE_DEPTH
        return Kernel(dense, offset)

    values, columns, counts = [], [], [np.zeros(1, np.int64)]
    for rows in _row_blocks(n_targets, n_sources):
        block = exponents(rows)
        kept = np.flatnonzero(block > -DEPTH)
        starts = np.arange(len(block) + 1) * n_sources
        counts.append(np.diff(np.searchsorted(kept, starts)))
        columns.append((kept - np.repeat(starts[:-1], counts[-1])).astype(np.int32))
        values.append(np.exp(np.minimum(block.ravel().take(kept), 1)))
    indptr = np.cumsum(np.concatenate(counts)).astype(np.int32)
    parts = (np.concatenate(values), np.concatenate(columns), indptr)
    return Kernel(sparse.csr_array(parts, shape=(n_targets, n_sources)), offset)


def _row_blocks(n_rows: int, n_columns: int) -> Iterator[slice]:
    step = max(16, _ENTRIES_AT_ONCE // n_columns)
    return (slice(start, start + step) for start in range(0, n_rows, step))
