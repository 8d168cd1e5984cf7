"""The pair problem: two snapshots and a model. Every step that solves transport does so here.

`PairProblem.solve` is the one place where options meet: the model goes to the solver, known lineage bars pairs,
space adds a modality, and clones correct the result.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from timo_sc._core.arrays import Floats, Ints, Mask, totals
from timo_sc._core.spread import total_variance
from timo_sc._core.transport import solver
from timo_sc._core.transport.cost import arrival_cost
from timo_sc._core.transport.lineage import Barrier, capacities, unreachable
from timo_sc._core.transport.model import Model
from timo_sc._core.transport.response import Change, Response, main_entries
from timo_sc._core.transport.solver import Marginal, Plan, Start
from timo_sc._data.course import Course, Maturity

from .clones import with_clones
from .snapshot import Snapshot
from .space import Placed

#: The most numbers that a first-order response may hold, at 12 bytes each.
_LARGEST_RESPONSE = 1e8


@dataclass(frozen=True, kw_only=True)
class Pair:
    """A solved pair. docs/storage.md describes the fields, which are stored under these names.

    A metacell that is empty, or may have no descendants, has no mass in the `matrix`.
    """

    matrix: sparse.csr_array
    source_sizes: Ints
    target_sizes: Ints
    source_mass: Floats
    source_centroids: Floats
    target_centroids: Floats
    source_population: Ints | None
    target_population: Ints | None
    target_cost: Floats
    use_rep: str
    cost_divisor: float
    potential: Floats
    drift: Floats
    residual: float
    n_iter: int
    converged: bool
    maturity: Maturity | None = None
    maturity_price: float = 0.0
    source_positions: Floats | None = None
    target_positions: Floats | None = None
    rotation: Floats | None = None
    spatial_agreement: float = np.nan
    clone_share: float = 0.0
    continuum_growth: float = np.nan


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
    use_rep: str
    allowed: Mask | None = None
    #: Whether the populations are the user's types.
    labelled: bool = False
    spatial_weight: float = 0.0
    variance: float = 1.0

    def reweighted(self, source_weights: Floats, target_weights: Floats) -> PairProblem:
        """Count each cell so many times."""
        return replace(
            self, source=self.source.reweighted(source_weights), target=self.target.reweighted(target_weights)
        )

    def unreachable(self) -> Ints:
        """List late populations that their allowed sources cannot supply. With any, there is no solution."""
        if self.allowed is None:
            return np.empty(0, int)
        source, target = self.source.marginal, self.target.marginal
        shares, mass = (totals(source.population, part, len(self.allowed)) for part in (source.shares, source.mass))
        demand = totals(target.population, target.mass, len(self.allowed))
        return unreachable(self.allowed, capacities(shares, mass, self.model), demand)

    def solve(self, start: Pair | None = None) -> Pair:
        """Solve, optionally from the solution of a similar problem on the same metacells."""
        if not (self.source.sizes.any() and self.target.sizes.any()) or len(self.unreachable()):
            return self._unsolvable()
        posed = self._posed(start)
        source, target, rows, columns = posed.source, posed.target, posed.rows, posed.columns
        plan = solver.solve(source, target, self.model, posed.start, posed.barrier)

        coupling, clone_share = self._spread(plan.coupling, rows, columns), 0.0
        potential = plan.potential
        if len(rows) < self.source.n_metacells:
            potential = np.full(self.source.n_metacells, np.median(plan.potential))
            potential[rows] = plan.potential
        if self.source.clones is not None:
            coupling, clone_share = with_clones(
                coupling,
                self.source,
                self.target,
                self.allowed,
                correct_sisters=self.model.correct_sisters,
                labelled=self.labelled,
            )
        arriving = np.full(self.target.n_metacells, np.nan)
        carried = coupling if coupling.shape == plan.coupling.shape else coupling[rows][:, columns]
        arriving[columns] = arrival_cost(carried, source.centroids + plan.drift, target.centroids) / plan.cost_divisor
        pair = self._pair(replace(plan, coupling=coupling, potential=potential), arriving)
        if posed.rotation is not None:
            early, late = _positions(self.source, source, rows), _positions(self.target, target, columns)
            pair = replace(pair, source_positions=early, target_positions=late)
        return replace(pair, rotation=posed.rotation, spatial_agreement=posed.agreement, clone_share=clone_share)

    def responds(self, solution: Pair) -> bool:
        """Tell whether a `response` can be had. It knows nothing of clones and space."""
        if not solution.converged or self.source.clones is not None or self.source.positions is not None:
            return False
        n_axes = self.source.centroids.shape[1]
        size = n_axes * (main_entries(solution.matrix).nnz + n_axes * sum(solution.matrix.shape))
        return bool(size <= _LARGEST_RESPONSE)

    def response(self, solution: Pair) -> tuple[sparse.coo_array, Callable[[Change, Change], Floats]]:
        """Give the main entries of a solution, and how their logs follow small changes of the two time points."""
        posed = self._posed(solution)
        rows, columns = posed.rows, posed.columns
        entries = main_entries(solution.matrix[rows][:, columns])
        source = replace(posed.source, centroids=posed.source.centroids + solution.drift)
        respond = Response(source, posed.target, self.model, entries, solution.potential[rows], solution.cost_divisor)
        among_all = sparse.coo_array((entries.data, (rows[entries.row], columns[entries.col])), solution.matrix.shape)
        return among_all, lambda early, late: respond(early.take(rows), late.take(columns))

    def _posed(self, start: Pair | None) -> _Posed:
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

    def _unsolvable(self) -> Pair:
        (n_sources, n_dims), n_targets = self.source.centroids.shape, self.target.n_metacells
        empty = sparse.csr_array((n_sources, n_targets))
        plan = Plan(empty, np.zeros(n_sources), np.zeros(n_dims), np.nan, residual=np.inf, n_iter=0, converged=False)
        return self._pair(plan, np.full(n_targets, np.nan))

    def _pair(self, plan: Plan, target_cost: Floats) -> Pair:
        return Pair(
            matrix=plan.coupling,
            source_sizes=self.source.sizes.astype(np.int64),
            target_sizes=self.target.sizes.astype(np.int64),
            source_mass=self.source.marginal.mass if self.source.sizes.any() else self.source.sizes,
            source_centroids=self.source.centroids,
            target_centroids=self.target.centroids,
            source_population=self.source.population,
            target_population=self.target.population,
            target_cost=target_cost,
            use_rep=self.use_rep,
            cost_divisor=plan.cost_divisor,
            potential=plan.potential,
            drift=plan.drift,
            residual=plan.residual,
            n_iter=plan.n_iter,
            converged=plan.converged,
            maturity_price=plan.maturity_price,
        )


def _positions(snapshot: Snapshot, posed: Marginal, rows: Ints) -> Floats:
    """Give the dimensions that space has added to the centroids of some `rows`. Other metacells get 0."""
    added = posed.centroids[:, snapshot.centroids.shape[1] :]
    positions = np.zeros((snapshot.n_metacells, added.shape[1]))
    positions[rows] = added
    return positions


def pose(course: Course, model: Model, first: int, last: int, *, with_points: bool = False) -> PairProblem:
    """Pose the transport between two time points, in the space of the pair that the first one starts.

    Only a problem `with_points` can be weighed anew or cut to some of its cells.
    """

    def snapshot(time: int, centroids: Floats, prior: Floats | None) -> Snapshot:
        cells = course.timeline.cells[time]
        return Snapshot(
            cells=cells,
            metacell=course.codes[time],
            centroids=centroids,
            population=course.population_of(time),
            points=course.embedding.at(time, first) if with_points else None,
            prior=prior,
            positions=None if course.space is None else course.space.positions[time],
            clones=None if course.clones is None else course.clones[cells],
        )

    n_steps = last - first  # what is per interval is compounded, and a type may become its children's children
    prior = None if course.prior is None else course.prior[first] ** n_steps
    source = snapshot(first, course.centroids[first][0], prior)
    if model.maturation:
        maturity = course.maturity[first]
        source = replace(source, maturity=maturity.within_families(source.sizes), family=maturity.family)
    problem = PairProblem(
        source=source,
        target=snapshot(last, course.centroids[last - 1][1], None),
        model=replace(model, max_growth=model.max_growth**n_steps),
        use_rep=course.embedding.keys[first],
        labelled=course.types is not None,
        allowed=None if course.allowed is None else np.linalg.matrix_power(course.allowed, n_steps),
    )
    if course.space is None:
        return problem
    variance = sum(total_variance([course.embedding.at(time, first)]) for time in (first, last)) / 2
    return replace(problem, spatial_weight=course.space.weight, variance=variance)
