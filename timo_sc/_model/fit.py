"""Solving the consecutive pairs of a course."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
from scipy import sparse

from timo_sc._core import parallel
from timo_sc._core.arrays import Floats, Ints
from timo_sc._core.clustering import density_dip
from timo_sc._core.transport import cost, measures

from .pair import PairProblem, Solution
from .study import Study


@dataclass(frozen=True, kw_only=True)
class Pair:
    """A solved pair, as it is stored: a `Solution` with its coupling as `matrix`, and the metacells that it couples."""

    matrix: sparse.csr_array
    potential: Floats
    drift: Floats
    cost_divisor: float
    residual: float
    n_iter: int
    converged: bool
    rotation: Floats | None
    spatial_agreement: float
    clone_share: float
    source_sizes: Ints
    target_sizes: Ints
    source_mass: Floats
    source_centroids: Floats
    target_centroids: Floats
    target_cost: Floats
    use_rep: str
    continuum_growth: float

    @property
    def solution(self) -> Solution:
        """The solution, for a similar problem to start from."""
        names = Solution.__dataclass_fields__.keys() - {"coupling"}
        return Solution(coupling=self.matrix, **{name: getattr(self, name) for name in names})


@dataclass(frozen=True)
class Findings:
    """What only the cells of a pair can show. `far_cells` (positions in the object) make most of the mean cost."""

    far_cells: Ints
    scattered: bool


def solve_pairs(study: Study, n_jobs: int | None) -> tuple[list[Pair], list[Findings]]:
    """Solve every consecutive pair."""
    counts = [int(codes.max()) + 1 for codes in study.codes]
    solved = parallel.run_largest_first(
        lambda pair: partial(_solve, study.problem(pair, pair + 1), study.embedding.keys[pair]),
        [rows * columns for rows, columns in pairwise(counts)],
        n_jobs=n_jobs,
        doing="transport",
    )
    return [pair for pair, _ in solved], [findings for _, findings in solved]


def _solve(problem: PairProblem, use_rep: str) -> tuple[Pair, Findings]:
    solution, source, target = problem.solve(), problem.source, problem.target
    early, late = problem.centroids(solution.rotation)
    fields = dict(vars(solution))
    pair = Pair(
        matrix=fields.pop("coupling"),
        **fields,
        use_rep=use_rep,
        continuum_growth=_continuum_growth(problem, solution),
        source_sizes=source.sizes.astype(np.int64),
        target_sizes=target.sizes.astype(np.int64),
        source_mass=source.marginal.mass,
        source_centroids=source.marginal.centroids,
        target_centroids=target.marginal.centroids,
        target_cost=cost.arrival_cost(solution.coupling, early + solution.drift, late) / solution.cost_divisor,
    )
    scattered = source.positions is None and any(
        measures.is_scattered(side.points, side.metacell, side.marginal.centroids) for side in (source, target)
    )
    return pair, Findings(_dominant_cells(problem), scattered)


def _continuum_growth(problem: PairProblem, solution: Solution) -> float:
    """Measure how much growth differs between populations that no dip in density separates, as an RMS over cells.

    There, cells that move on and cells that multiply give the same snapshots.
    """
    source, model = problem.source, problem.model
    if not model.uses_populations:
        return np.nan
    cloud = density_dip.of_types(source.points, source.population[source.metacell])[source.population]
    mass, shares = solution.coupling.sum(axis=1), source.marginal.shares
    by_population, by_cloud = (
        np.bincount(group, mass)[group] / np.bincount(group, shares)[group] for group in (source.population, cloud)
    )
    return float(np.sqrt(shares @ np.square(by_population - by_cloud)))


def _dominant_cells(problem: PairProblem) -> Ints:
    """Find the far cells, if without them the mean cost would be less than half."""
    sides = problem.source, problem.target
    far = [measures.far_cells(side.points) for side in sides]
    if problem.model.scale_cost != "mean" or not any(map(len, far)):
        return np.empty(0, int)
    rest = [measures.centroids_without(side.points, side.metacell, rows) for side, rows in zip(sides, far, strict=True)]
    if cost.mean_cost(*rest) > cost.mean_cost(*(side.marginal.centroids for side in sides)) / 2:
        return np.empty(0, int)
    return np.concatenate([side.cells[rows] for side, rows in zip(sides, far, strict=True)])
