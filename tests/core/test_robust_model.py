"""The penalty by population, the cap, maturing, the free translation and forbidden pairs."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog, minimize
from scipy.spatial.distance import cdist
from scipy.special import rel_entr, softmax, xlogy

from timo_sc._core.transport.lineage import Barrier, unreachable
from timo_sc._core.transport.model import Model
from timo_sc._core.transport.solver import Marginal, Start, solve

ROBUST = Model(epsilon=0.005, lambda1=0.1, lambda2=3, max_growth=10, remove_drift=True)


def sides(n, m, seed=0, k=3, dims=3, spread=2.0):
    """Populations whose shares change, while all of them move one way."""
    rng = np.random.default_rng(seed)
    centres, out = rng.normal(0, spread, (k, dims)), []
    for size, shift in ((n, 0), (m, rng.normal(0, 0.7, dims))):
        population = np.arange(size) % k
        p = rng.dirichlet(np.full(size, 5.0)) * rng.lognormal(0, 0.6, k)[population]
        points = centres[population] + rng.normal(0, 0.6, (size, dims)) + shift
        maturity = rng.normal(0, 0.5, k)[population] + rng.normal(0, 0.1, size)
        out.append(Marginal(points, p / p.sum(), p / p.sum(), population, maturity, population // 2))
    return out


def dense_minimiser(source, target, model, forbidden=None):
    """Minimise the stated objective over the entries of the coupling and the translation, by SLSQP."""
    p, q, member = source.mass, target.mass, np.eye(source.population.max() + 1)[source.population]
    shape = len(p), len(q)

    def plan(x):
        logits = x[: len(p) * len(q)].reshape(shape)
        return q * softmax(logits if forbidden is None else np.where(forbidden, -np.inf, logits), axis=0)

    def objective(x):
        pi, b = plan(x), x[len(p) * len(q) :] * model.remove_drift
        r = pi.sum(axis=1)
        big_r, big_p = r @ member, p @ member
        within = rel_entr(r / (member @ big_r), p / (member @ big_p)) @ member
        cost = cdist(source.centroids + b, target.centroids, "sqeuclidean") / model.scale_cost
        entropy = (xlogy(pi, pi) - pi).sum()
        growth = model.lambda1 * rel_entr(big_r, big_p).sum() + model.lambda2 * big_r @ within
        if model.maturation:
            families = rel_entr(np.bincount(source.family, r), np.bincount(source.family, p)).sum()
            extra = max(model.lambda1, min(1, model.lambda2)) - model.lambda1
            gained = (r - p) @ source.maturity
            growth += extra * (rel_entr(big_r, big_p).sum() - families)
            growth += model.maturation / 2 * max(gained, 0) ** 2
        return (pi * cost).sum() + model.epsilon * entropy + growth

    start = np.r_[np.repeat(np.log(p), len(q)), q @ target.centroids - p @ source.centroids]
    cap = {"type": "ineq", "fun": lambda x: (min(model.max_growth, 1e3) * source.shares - plan(x).sum(axis=1)) @ member}
    return plan(minimize(objective, start, method="SLSQP", constraints=cap, tol=1e-14, options={"maxiter": 500}).x)


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize(
    "options",
    [{}, {"max_growth": 1.15}, {"remove_drift": False, "max_growth": 1.15}, {"lambda2": 0.02}, {"lambda1": 2.0}],
    ids=str,
)
def test_agrees_with_a_dense_minimiser(seed, options):
    source, target = sides(6, 5, seed)
    model = replace(ROBUST, epsilon=0.1, scale_cost=40.0, **options)
    found = solve(source, target, model).coupling.toarray()
    assert np.abs(found - dense_minimiser(source, target, model)).sum() < 2e-4


@pytest.mark.parametrize("options", [{}, {"max_growth": 1.1}, {"lambda1": 0.01}], ids=str)
def test_maturing_agrees_with_a_dense_minimiser(options):
    source, target = sides(5, 3, k=3)
    prior = source.mass * np.linspace(0.8, 1.2, 5)
    model, prices = replace(ROBUST, epsilon=0.1, scale_cost=40.0, maturation=100, **options), []
    for sign in (1, -1):
        early = replace(source, mass=prior / prior.sum(), maturity=sign * source.maturity)
        plan = solve(early, target, model)
        assert np.abs(plan.coupling.toarray() - dense_minimiser(early, target, model)).sum() < 2e-4
        gained = (plan.coupling.sum(axis=1) - early.mass) @ early.maturity
        assert plan.maturity_price == pytest.approx(100 * max(gained, 0), abs=1e-6)
        prices.append(plan.maturity_price)
    assert max(prices) > 0


@pytest.mark.parametrize("maturation", [0, 100])
def test_forbidden_pairs_agree_with_a_dense_minimiser(maturation):
    source, target = sides(6, 5)
    allowed, model = np.array([[1, 1, 0], [0, 1, 0], [1, 0, 1]], bool), replace(ROBUST, epsilon=0.1, scale_cost=40.0)
    model = replace(model, maturation=maturation)
    forbidden = ~allowed[np.ix_(source.population, target.population)]
    found = solve(
        source, target, model, None, Barrier(allowed, source.population, target.population)
    ).coupling.toarray()
    assert (found[forbidden] == 0).all()
    assert np.abs(found - dense_minimiser(source, target, model, forbidden)).sum() < 2e-4


def test_equal_penalties_are_the_papers_model():
    source, target = sides(40, 50)
    paper = Model(epsilon=0.005, lambda1=0.1, lambda2=0.1)
    by_population = replace(paper, max_growth=1e9)  # a cap that never binds, so that populations are in play
    assert np.abs(solve(source, target, paper).coupling - solve(source, target, by_population).coupling).sum() < 1e-7


@pytest.mark.parametrize("scale_cost", ["mean", "median", 5.0])
def test_with_drift_removed_a_translation_changes_nothing(scale_cost):
    source, target = sides(40, 50)
    model, shift = replace(ROBUST, scale_cost=scale_cost), np.array([300.0, -2, 0])
    here, there = (solve(source, replace(target, centroids=target.centroids + b), model) for b in (0, shift))
    assert np.abs(here.coupling - there.coupling).sum() < 1e-6
    np.testing.assert_allclose(there.drift - here.drift, shift, atol=1e-6)
    np.testing.assert_allclose(
        here.drift, target.mass @ target.centroids - here.coupling.sum(axis=1) @ source.centroids, atol=1e-7
    )


@pytest.mark.parametrize(("seed", "max_growth"), [(0, 10), (1, 1.2), (2, 1)])
@pytest.mark.parametrize("lambda1", [1e-3, 0.1, np.inf])
@pytest.mark.parametrize("epsilon", [1e-4, 0.005, 10])
@pytest.mark.parametrize("maturation", [0, 100])
def test_converges_over_the_documented_range(maturation, epsilon, lambda1, seed, max_growth):
    source, target = sides(30, 35, seed, k=4, spread=2 / (seed + 1))
    model = replace(ROBUST, epsilon=epsilon, lambda1=lambda1, lambda2=max(3, lambda1), max_growth=max_growth)
    plan = solve(source, target, replace(model, maturation=maturation))
    assert plan.converged
    np.testing.assert_allclose(plan.coupling.sum(axis=0), target.mass, rtol=1e-13)
    growth = np.bincount(source.population, plan.coupling.sum(axis=1)) / np.bincount(source.population, source.mass)
    assert growth.max() <= max_growth + 1e-6


def test_a_large_stiff_problem_converges_and_restarts_at_once():
    source, target = sides(400, 350, k=5)
    model = replace(ROBUST, lambda2=np.inf, max_growth=1.3)
    plan = solve(source, target, model)
    assert plan.converged
    growth = plan.coupling.sum(axis=1) / source.mass
    assert max(np.ptp(growth[source.population == a]) for a in range(5)) < 1e-5
    assert solve(source, target, model, Start(plan.potential, plan.drift)).n_iter <= 3


@pytest.mark.parametrize("seed", range(20))
def test_feasibility_agrees_with_a_linear_programme(seed):
    rng = np.random.default_rng(seed)
    allowed = np.eye(5, dtype=bool) | (rng.random((5, 5)) < 0.3)
    capacity, demand = 1.6 * rng.dirichlet(np.ones(5)), rng.dirichlet(np.ones(5))
    rows, columns = np.nonzero(allowed)
    exists = linprog(np.zeros(len(rows)), np.eye(5)[:, rows], capacity, np.eye(5)[:, columns], demand).success
    short = unreachable(allowed, capacity, demand)
    assert exists == (len(short) == 0)
    assert exists or demand[short].sum() > capacity[allowed[:, short].any(axis=1)].sum()
