"""Semi-relaxed entropic optimal transport between centroids μ and ν.

    minimise  Σ π C + ε Σ π (log π - 1) + (the penalty on growth) + (maturation / 2) max(0, (r - p) · m)²
    subject to  πᵀ 1 = q  and  R_a ≤ max_growth · (the share of the cells in population a)

Here r = π 1, R sums r by population, m is maturity, and C_kl = |μ_k + b - ν_l|² over a divisor. The translation b
is 0, or is minimised over too. Growth costs λ₁ between families, `lambda_family` between the populations of a family
and λ₂ within a population, as `growth` states. With λ₂ = λ₁ that is the paper's λ₁ KL(r | p).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse
from scipy.special import entr

from timo_sc._core.arrays import Floats, Ints, indicator, reciprocal

from . import gibbs
from .cost import arrival_cost, cost_divisor, mean_cost
from .drift import minimise_with_drift
from .growth import Growth
from .lineage import Barrier
from .model import Model
from .penalty import Penalty
from .semidual import MIN_MASS, SemiDual, is_stiff

_STEPS_PER_STAGE = 120  # a coarser ε only prepares a start, and must leave most of `max_iter` to the last
#: Translations, and costs, count as the same within this share of the mean cost.
_NEAR = 0.02


@dataclass(frozen=True)
class Marginal:
    """The metacells of one time point. `mass` is p or q; it differs from the `shares` of the cells by a prior.

    `maturity` is centred within each `family`, and a population lies within one family.
    """

    centroids: Floats
    mass: Floats
    shares: Floats
    population: Ints
    maturity: Floats | None = None
    family: Ints | None = None

    @classmethod
    def of(cls, centroids: Floats, shares: Floats) -> Marginal:
        """Make one population, without a prior."""
        return cls(centroids, shares, shares, np.zeros(len(shares), np.intp))

    def take(self, rows: Ints) -> Marginal:
        """Keep some metacells. Their `shares` remain those of the whole time point."""
        mass = self.mass[rows] if self.mass[rows].any() else self.shares[rows]
        kept = {name: values[rows] for name, values in vars(self).items() if values is not None}
        return Marginal(**kept | {"mass": mass / mass.sum()})


@dataclass(frozen=True)
class Start:
    """Where to start from: the `potential` ε log u of a similar problem, and its translation b as `drift`."""

    potential: Floats
    drift: Floats


@dataclass(frozen=True)
class Plan:
    """A coupling, with the L1 violation of its optimality condition as `residual`, and η as `maturity_price`."""

    coupling: sparse.csr_array
    potential: Floats
    drift: Floats
    cost_divisor: float
    residual: float
    n_iter: int
    converged: bool
    maturity_price: float = 0.0


def divisor_of(source: Marginal, target: Marginal, model: Model) -> float:
    """Work out what the cost is divided by. Where drift is removed, the two means are made to coincide first."""
    return cost_divisor(source.centroids + _first_drift(source, target, model), target.centroids, model.scale_cost)


def solve(
    source: Marginal, target: Marginal, model: Model, start: Start | None = None, barrier: Barrier | None = None
) -> Plan:
    """Couple two sets of metacells. With a `barrier`, each must have a partner that it allows."""
    divisor = divisor_of(source, target, model)
    descend = partial(_descend, source, target, model, divisor, barrier)
    if start is not None and model.remove_drift:
        return descend(start.drift, start)
    drift = _first_drift(source, target, model)
    plan = descend(drift, start)
    if not model.remove_drift or (matched := matched_drift(source, target)) is None:
        return plan
    # Where shares change much, the means move though no cell does, and b can end up putting one population on another.
    typical = mean_cost(source.centroids + drift, target.centroids)
    if np.square(plan.drift - matched).sum() <= _NEAR * typical:
        return plan
    other = descend(matched, None)
    if not other.converged or np.square(plan.drift - other.drift).sum() <= _NEAR * typical:
        return plan
    # The price of growth must not decide which population is which, so it is enough that cells move no further.
    (cost, total), (other_cost, other_total) = (_objective(each, source, target, model) for each in (plan, other))
    return other if other_total < total or other_cost <= cost + _NEAR * typical / divisor else plan


def _descend(
    source: Marginal,
    target: Marginal,
    model: Model,
    divisor: float,
    barrier: Barrier | None,
    drift: Floats,
    start: Start | None,
) -> Plan:
    """Find the minimum that this first translation leads to."""
    unit = np.sqrt(divisor)
    # Centre each side on its own. The gap between them only adds a term per source, which tilts the
    # penalty, and one per target, which changes nothing; so a distant time point costs no precision.
    source_centre, target_centre = np.median(source.centroids, axis=0), np.median(target.centroids, axis=0)
    early, late = (source.centroids - source_centre) / unit, (target.centroids - target_centre) / unit
    gap = (source_centre + drift - target_centre) / unit

    potential = np.zeros(len(early)) if start is None else start.potential - 2 * early @ gap
    stages = _stages(model, mean_cost(early, late)) if start is None else [model.epsilon]
    n_iter = 0
    for epsilon in stages:
        tol, budget = model.tol, model.max_iter - n_iter
        if epsilon > model.epsilon:  # a stage only prepares the next
            tol, budget = max(tol, 3e-3 if model.remove_drift else 1e-4), min(budget, _STEPS_PER_STAGE)
        penalty, gains = penalty_of(source, model, epsilon), -2 * early / epsilon
        build = partial(gibbs.build, early, late, epsilon, barrier=barrier)
        problem = SemiDual(build, target.mass, penalty.tilted(gains @ gap), potential / epsilon)
        if model.remove_drift:
            goal = target.mass @ late
            gap = minimise_with_drift(problem, penalty, gains, early, goal, gap, tol, budget)
        else:
            problem.minimise(tol, budget)
        potential = problem.potential * epsilon
        n_iter += problem.n_iter
    return Plan(
        coupling=problem.coupling(),
        potential=potential + 2 * early @ gap,
        drift=gap * unit + target_centre - source_centre if model.remove_drift else drift,
        cost_divisor=divisor,
        residual=problem.state.residual,
        n_iter=n_iter,
        converged=bool(problem.state.residual <= model.tol),
        maturity_price=float(problem.state.wanted.price * model.epsilon),
    )


def _first_drift(source: Marginal, target: Marginal, model: Model) -> Floats:
    """Give the translation that is best if nothing grows, or none."""
    if not model.remove_drift:
        return np.zeros(source.centroids.shape[1])
    return np.asarray(target.mass @ target.centroids - source.mass @ source.centroids)


def matched_drift(source: Marginal, target: Marginal) -> Floats | None:
    """Give the mean displacement of the populations that are on both sides, if any are."""
    n = max(source.population.max(), target.population.max()) + 1
    early, late = (indicator(side.population, n, side.mass) for side in (source, target))
    weights = np.minimum(early.sum(axis=1), late.sum(axis=1))
    if not weights.sum() > 1e-9:
        return None
    before, after = (
        weights * reciprocal(masses.sum(axis=1)) @ (masses @ side.centroids)
        for masses, side in ((early, source), (late, target))
    )
    return np.asarray((after - before) / weights.sum())


def _objective(plan: Plan, source: Marginal, target: Marginal, model: Model) -> tuple[float, float]:
    """Give the cost of a plan's transport, and its whole objective up to a constant."""
    arriving = arrival_cost(plan.coupling, source.centroids + plan.drift, target.centroids)
    cost = float(target.mass @ arriving) / plan.cost_divisor
    growth = penalty_of(source, model, 1.0)(plan.coupling.sum(axis=1))
    return cost, cost - model.epsilon * entr(plan.coupling.data).sum() + growth


def _stages(model: Model, typical_cost: float) -> list[float]:
    """List the values of ε to solve for. A stiff problem is approached from larger ones."""
    stages = [model.epsilon]
    if is_stiff(model.lambda1 / model.epsilon, model.lambda2 / model.epsilon):
        coarsest = min(max(model.lambda1, model.lambda2), typical_cost) / 20
        while stages[0] * 3 < coarsest:
            stages.insert(0, stages[0] * 3)
    return stages


def penalty_of(source: Marginal, model: Model, epsilon: float) -> Penalty:
    """State the model's penalty on the growth of these sources, in units of `epsilon`."""
    labels = source.population if model.uses_populations else np.zeros_like(source.population)
    _, first, population = np.unique(labels, return_index=True, return_inverse=True)
    family = np.arange(len(first))
    if model.maturation and source.family is not None:
        family = np.unique(source.family[first], return_inverse=True)[1]
    cap = model.max_growth * np.bincount(population, source.shares)
    rhos = model.lambda2 / epsilon, model.lambda_family / epsilon, model.lambda1 / epsilon
    growth = Growth.of(np.maximum(source.mass, MIN_MASS), population, family, cap, rhos)
    if not model.maturation or source.maturity is None or not np.ptp(source.maturity):
        return Penalty(growth)
    return Penalty(growth, source.maturity - source.mass @ source.maturity, model.maturation / epsilon)
