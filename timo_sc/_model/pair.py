"""The pair problem: two sides and a model. Every step that solves transport does so here.

`PairProblem.solve` is the one place where options meet: the model goes to the solver, known lineage bars pairs,
space adds a modality, and clones correct the result.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from timo_sc._core.arrays import Floats, Ints, Mask, totals
from timo_sc._core.transport import solver
from timo_sc._core.transport.lineage import Barrier, capacities, unreachable
from timo_sc._core.transport.model import Model
from timo_sc._core.transport.refit import Refitter
from timo_sc._core.transport.solver import Marginal, Plan, Start

from .clones import with_clones
from .snapshot import Snapshot
from .space import Placed


@dataclass(frozen=True)
class Solution(Plan):
    """A plan over all metacells of both sides; one that is empty, or may have no descendants, has no mass.

    With space, `rotation` turns the target's positions onto the source's, and `spatial_agreement` is their
    correlation under the coupling by expression alone. `clone_share` is how much of the ancestry clones decided.
    """

    rotation: Floats | None = None
    spatial_agreement: float = np.nan
    clone_share: float = 0.0


@dataclass(frozen=True)
class _Posed:
    """What the solver takes: the metacells that can carry mass, which are numbered `rows` and `columns`."""

    source: Marginal
    target: Marginal
    rows: Ints
    columns: Ints
    barrier: Barrier | None
    start: Start | None
    rotation: Floats | None
    agreement: float


@dataclass(frozen=True, kw_only=True)
class PairProblem:
    """Transport between two time points.

    `allowed` marks which populations may become which. With positions, `spatial_weight` is their share of the cost,
    and `variance` that of the cells' expression, which they are scaled to.
    """

    source: Snapshot
    target: Snapshot
    model: Model
    allowed: Mask | None = None
    spatial_weight: float = 0.0
    variance: float = 1.0

    def reweighted(self, source_weights: Floats, target_weights: Floats) -> PairProblem:
        """Count each cell so many times."""
        source, target = replace(self.source, weights=source_weights), replace(self.target, weights=target_weights)
        return replace(self, source=source, target=target)

    def unreachable(self) -> Ints:
        """List late populations that their allowed sources cannot supply. With any, there is no solution."""
        if self.allowed is None:
            return np.empty(0, int)
        source, target = self.source.marginal, self.target.marginal
        shares, mass = (totals(source.population, part, len(self.allowed)) for part in (source.shares, source.mass))
        demand = totals(target.population, target.mass, len(self.allowed))
        return unreachable(self.allowed, capacities(shares, mass, self.model), demand)

    def solve(self, start: Solution | None = None, refitter: Refitter | None = None) -> Solution:
        """Solve, optionally from the solution of a similar problem on the same metacells, and with its `refitter`."""
        if not (self.source.sizes.any() and self.target.sizes.any()) or len(self.unreachable()):
            return self._unsolvable()
        posed = self._posed(start)
        source, target, rows, columns = posed.source, posed.target, posed.rows, posed.columns
        if refitter is None or posed.start is None:
            plan = solver.solve(source, target, self.model, posed.start, posed.barrier)
        else:
            plan = refitter.solve(source, target, rows, columns, self.model, posed.start, posed.barrier)

        coupling, clone_share = self._spread(plan.coupling, rows, columns), 0.0
        potential = plan.potential
        if len(rows) < self.source.n_metacells:
            potential = np.full(self.source.n_metacells, np.median(plan.potential))
            potential[rows] = plan.potential
        if self.source.clones is not None:
            coupling, clone_share = with_clones(coupling, self.source, self.target, self.allowed)
        fields = {**vars(plan), "coupling": coupling, "potential": potential}
        return Solution(**fields, rotation=posed.rotation, spatial_agreement=posed.agreement, clone_share=clone_share)

    def refitter(self, solution: Solution) -> Refitter | None:
        """Prepare to solve many reweighted versions of this problem, if it has a solution."""
        if not solution.converged:
            return None
        posed = self._posed(solution)
        plan = solver.solve(posed.source, posed.target, self.model, posed.start, posed.barrier)
        return Refitter(posed.source, posed.target, posed.rows, posed.columns, plan)

    def _posed(self, start: Solution | None) -> _Posed:
        rows, columns = np.flatnonzero(self.source.sizes), np.flatnonzero(self.target.sizes)
        barrier = None
        if self.allowed is not None:
            children = self.target.population[columns]
            has_children = np.asarray(self.allowed[:, np.unique(children)].any(axis=1))
            rows = rows[has_children[self.source.population[rows]]]
            barrier = Barrier(self.allowed, self.source.population[rows], children)
        source, target = self.source.marginal.take(rows), self.target.marginal.take(columns)

        rotation, agreement = None, np.nan
        if placed := self._placed(source, target, rows, columns):
            rotation, agreement = placed.align(self.model, barrier, None if start is None else start.rotation)
            source, target = placed.joined(rotation)
        warm = None if start is None else Start(start.potential[rows], start.drift)
        return _Posed(source, target, rows, columns, barrier, warm, rotation, agreement)

    def centroids(self, rotation: Floats | None) -> tuple[Floats, Floats]:
        """Give the centroids of both sides in the space of the cost, which holds the aligned positions too."""
        source, target = self.source.marginal, self.target.marginal
        placed = self._placed(source, target, np.arange(len(source.mass)), np.arange(len(target.mass)))
        if placed is not None and rotation is not None:
            source, target = placed.joined(rotation)
        return source.centroids, target.centroids

    def _placed(self, source: Marginal, target: Marginal, rows: Ints, columns: Ints) -> Placed | None:
        if self.source.positions is None or self.target.positions is None:
            return None
        early, late = self.source.means(self.source.positions), self.target.means(self.target.positions)
        return Placed(source, target, early[rows], late[columns], self.variance, self.spatial_weight)

    def _spread(self, coupling: sparse.csr_array, rows: Ints, columns: Ints) -> sparse.csr_array:
        """Put the coupling of some metacells among all of them."""
        shape = self.source.n_metacells, self.target.n_metacells
        if coupling.shape == shape:
            return coupling
        indptr = np.zeros(shape[0] + 1, coupling.indptr.dtype)
        indptr[rows + 1] = coupling.indptr[1:]
        indices = columns.astype(coupling.indices.dtype).take(coupling.indices)
        return sparse.csr_array((coupling.data, indices, np.maximum.accumulate(indptr)), shape=shape)

    def _unsolvable(self) -> Solution:
        return Solution(
            coupling=sparse.csr_array((self.source.n_metacells, self.target.n_metacells)),
            potential=np.zeros(self.source.n_metacells),
            drift=np.zeros(self.source.points.shape[1]),
            cost_divisor=np.nan,
            residual=np.inf,
            n_iter=0,
            converged=False,
        )
