"""Compiled operations on bare compressed rows.

The kernel and the archetype solver need dozens of small sparse products for each of thousands of groups. SciPy
spends longer checking its arguments than computing them, and holds the GIL while it does.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from timo_sc._core.arrays import Floats, Ints
from timo_sc._core.jit import compiled


class Rows(NamedTuple):
    """Row i is `val[ptr[i] : ptr[i + 1]]` in the columns `idx`. Unsigned indices spare numba a test for negatives."""

    ptr: Ints
    idx: Ints
    val: Floats

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> Rows:
        """Take a SciPy matrix apart."""
        return cls(matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data.astype(np.float32))

    @classmethod
    def empty(cls, n_rows: int, capacity: int) -> Rows:
        """Make room for a result."""
        return cls(np.zeros(n_rows + 1, np.uint32), np.empty(capacity, np.uint32), np.empty(capacity, np.float32))

    def matrix(self, n_columns: int) -> sparse.csr_array:
        """Put a SciPy matrix together."""
        used = slice(self.ptr[-1])
        parts = self.val[used], self.idx[used].astype(np.int32), self.ptr.astype(np.int32)
        return sparse.csr_array(parts, shape=(len(self.ptr) - 1, n_columns))


@compiled
def transpose(rows: Rows, out: Rows) -> None:
    """Write the transpose."""
    ptr, idx, val = rows
    out_ptr, out_idx, out_val = out
    for j in range(len(out_ptr)):
        out_ptr[j] = 0
    for e in range(ptr[-1]):
        out_ptr[idx[e]] += 1
    for j in range(1, len(out_ptr)):
        out_ptr[j] += out_ptr[j - 1]
    for i in range(len(ptr) - 2, -1, -1):  # each row fills from its end, which leaves its pointer at its start
        for e in range(ptr[i], ptr[i + 1]):
            out_ptr[idx[e]] -= 1
            place = out_ptr[idx[e]]
            out_idx[place], out_val[place] = i, val[e]


@compiled
def union(first: Rows, second: Rows, out: Rows) -> None:
    """Write a unit diagonal, and the other entries of two square matrices that agree where both have one.

    `out` needs room for one entry more than it gets.
    """
    out_ptr, out_idx, out_val = out
    seen_in = np.zeros(len(out_ptr) - 1, np.uint32)  # the last row, counted from 1, that had this column
    size = 0
    for i in range(len(seen_in)):
        out_idx[size], out_val[size], seen_in[i] = i, 1, i + 1
        size += 1
        for ptr, idx, val in (first, second):
            for e in range(ptr[i], ptr[i + 1]):
                out_idx[size], out_val[size] = idx[e], val[e]  # kept only if it is new
                size += seen_in[idx[e]] != i + 1
                seen_in[idx[e]] = i + 1
        out_ptr[i + 1] = size


@compiled
def gram(rows: Rows, out: Floats) -> None:
    """Write Xᵀ X into a dense matrix of zeros, which may be larger."""
    ptr, idx, val = rows
    for i in range(len(ptr) - 1):
        for e in range(ptr[i], ptr[i + 1]):
            row, weight = idx[e], val[e]
            for f in range(ptr[i], ptr[i + 1]):
                out[row, idx[f]] += weight * val[f]
