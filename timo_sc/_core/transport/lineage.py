"""Known lineage: pairs of populations between which no mass may move."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from timo_sc._core.arrays import Floats, Ints, Mask

from .growth import Growth
from .model import Model

_UNITS = 10**9  # maximum_flow counts in 32-bit integers


@dataclass(frozen=True)
class Barrier:
    """Which parents (rows of `allowed`) may have which children, and the population of each metacell."""

    allowed: Mask
    source: Ints
    target: Ints

    def forbidden(self, targets: slice) -> Mask:
        """Mark the pairs without mass, as some targets × all sources."""
        return ~self.allowed.T[self.target[targets]][:, self.source]


def capacities(shares: Floats, mass: Floats, model: Model) -> Floats:
    """Give the most that each population can supply, from its share of the cells and its `mass` with any prior."""
    capacity = np.where(shares > 0, model.max_growth, 0) * shares
    if np.isfinite(model.lambda1):
        return capacity
    # Without growth each supplies just what the penalty wants.
    present, capacity = np.flatnonzero(shares), capacity.copy()
    each = np.arange(len(present))
    capacity[present] = Growth.of(np.maximum(mass[present], 1e-250), each, each, capacity[present], (np.inf,) * 3).mass
    return capacity


def unreachable(allowed: Mask, capacity: Floats, demand: Floats) -> Ints:
    """List children whose allowed parents cannot supply them between them; none if a coupling exists.

    `capacity` is the most that each parent can give, and `demand`, which sums to 1, what each child needs.
    """
    orphans = np.flatnonzero((demand > 0) & ~allowed[capacity > 0].any(axis=0))
    if len(orphans) or (capacity[capacity > 0] >= 1).all():
        return orphans
    # A network from a spring through the children and their parents to a sink. If the most that can flow falls
    # short, the children that the spring still reaches are the ones that compete for too little.
    n = len(allowed)
    spring, sink = 2 * n, 2 * n + 1
    network = np.zeros((2 * n + 2, 2 * n + 2), np.int32)
    network[spring, :n] = np.floor(demand * _UNITS)
    network[:n, n:spring] = allowed.T * (_UNITS + 1)
    network[n:spring, sink] = np.ceil(np.minimum(capacity, 1) * _UNITS)
    graph = sparse.csr_matrix(network)
    spare = (graph - maximum_flow(graph, spring, sink).flow) > 0
    reached = breadth_first_order(spare, spring, return_predecessors=False)
    return np.sort(reached[reached < n])
