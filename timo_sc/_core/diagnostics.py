"""Signs that a coupling should not be believed."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .arrays import Floats, Ints

#: A coupling whose `dependence` is below this says nothing about ancestry.
INDEPENDENT_BELOW = 0.1

_TIMES_THE_MEDIAN = 4.0
_SHARE_OF_RANDOM = 0.5


def dependence(coupling: sparse.csr_array, p: Floats) -> float:
    """Average the total variation between each source's descendants and the later time point as a whole."""
    rows = np.repeat(np.arange(len(p)), np.diff(coupling.indptr))
    forward = coupling.data / coupling.sum(axis=1)[rows]
    return float(p[rows] @ np.maximum(forward - coupling.sum(axis=0)[coupling.indices], 0))


def orphans(cost: Floats, groups: Ints, random_cost: float) -> tuple[Ints, Floats]:
    """Find groups of late cells whose ancestors are far away, and how many times the usual cost they pay.

    Far means several times the median cell's cost, and not much closer than a cell picked at random.
    """
    sizes = np.bincount(groups)
    mean = np.bincount(groups, cost) / np.maximum(sizes, 1)
    usual = max(float(np.median(cost)), 1e-6 * random_cost, 1e-300)
    found = np.flatnonzero((mean > _TIMES_THE_MEDIAN * usual) & (mean > _SHARE_OF_RANDOM * random_cost))
    return found, mean[found] / usual
