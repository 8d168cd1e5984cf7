import numpy as np
import ot
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from timo_sc._core.transport import cost, gibbs, solver
from timo_sc._core.transport.model import Model
from timo_sc._core.transport.solver import Marginal, Start


def paper(epsilon, lambda1, scale_cost):
    return Model(epsilon=epsilon, lambda1=lambda1, lambda2=lambda1, scale_cost=scale_cost)


def solve(source, target, p, q, model, start=None):
    return solver.solve(Marginal.of(source, p), Marginal.of(target, q), model, start)


def problem(n, m, seed=0, dims=5, spread=2.0):
    rng = np.random.default_rng(seed)
    centres = rng.normal(0, spread, (4, dims))
    source, target = (centres[rng.integers(4, size=size)] + rng.normal(size=(size, dims)) for size in (n, m))
    return source, target, rng.dirichlet(np.full(n, 5.0)), rng.dirichlet(np.full(m, 5.0))


def scaled_cost(source, target):
    matrix = cdist(source, target, "sqeuclidean")
    return matrix / matrix.mean()


problems = st.builds(problem, st.integers(1, 40), st.integers(1, 40), st.integers(0, 999), st.integers(1, 6))
parameters = st.builds(
    paper, st.sampled_from([1e-4, 5e-3, 0.1, 10]), st.sampled_from([1e-3, 0.1, 10, np.inf]), st.just("mean")
)


@pytest.mark.filterwarnings("ignore:If reg_type = entropy")
@pytest.mark.parametrize("shape", [(1, 4), (7, 3), (60, 90), (400, 300)])
@pytest.mark.parametrize(("epsilon", "lambda1"), [(0.005, 0.1), (0.005, 1), (0.05, 0.001), (0.05, 10), (2, 0.1)])
def test_agrees_with_pot(shape, epsilon, lambda1):
    source, target, p, q = problem(*shape)
    expected = ot.unbalanced.sinkhorn_unbalanced(
        p,
        q,
        scaled_cost(source, target),
        epsilon,
        (lambda1, np.inf),
        reg_type="entropy",
        numItermax=50_000,
        stopThr=1e-12,
    )
    solution = solve(source, target, p, q, paper(epsilon, lambda1, "mean"))
    assert np.abs(solution.coupling.toarray() - expected).sum() < 1e-6


@pytest.mark.parametrize("lambda1", [1e7, np.inf])
def test_balanced_limit(lambda1):
    source, target, p, q = problem(30, 40)
    expected = ot.sinkhorn(p, q, scaled_cost(source, target), 0.05, numItermax=100_000, stopThr=1e-13)
    assert np.abs(solve(source, target, p, q, paper(0.05, lambda1, "mean")).coupling - expected).sum() < 1e-6


def test_small_epsilon_approaches_exact_transport():
    source, target, p, q = problem(400, 350)
    matrix = scaled_cost(source, target)
    solution = solve(source, target, p, q, paper(1e-4, np.inf, "mean"))
    assert solution.converged
    assert solution.coupling.multiply(matrix).sum() == pytest.approx(ot.emd2(p, q, matrix), abs=2e-4)


@given(problems, parameters)
@settings(max_examples=60)
def test_optimality_conditions(data, params):
    source, target, p, q = data
    solution = solve(source, target, p, q, params)
    plan = solution.coupling.toarray()
    assert solution.converged
    np.testing.assert_allclose(plan.sum(axis=0), q, rtol=1e-13)
    assert plan.min() >= 0
    assert plan.sum(axis=1).min() > 0
    # The Gibbs form, with the potential that the rows' first-order condition asks for.
    logits = (solution.potential[:, None] - scaled_cost(source, target)) / params.epsilon
    assert np.abs(plan - q * np.exp(logits - logsumexp(logits, axis=0))).sum() < 1e-7
    wanted = np.log(p) - solution.potential / params.lambda1
    assert np.abs(plan.sum(axis=1) - np.exp(wanted - logsumexp(wanted))).sum() < 1e-7


@given(problems, parameters, st.sampled_from([1e-3, 1e3]), st.sampled_from([0, 1e4]))
@settings(max_examples=30)
def test_invariant_to_order_scale_and_shift(data, params, factor, shift):
    source, target, p, q = data
    plan = solve(source, target, p, q, params).coupling.toarray()
    moved = solve((source[::-1] + shift) * factor, (target + shift) * factor, p[::-1], q, params).coupling.toarray()
    assert np.abs(plan - moved[::-1]).sum() < 1e-5


@pytest.mark.parametrize("scaling", ["mean", "median", None])
@pytest.mark.parametrize("lambda1", [1e-3, 0.1, np.inf])
@pytest.mark.parametrize("epsilon", [1e-4, 10])
@pytest.mark.parametrize("moved", [(0, 0), (1, 0), (1, slice(None))], ids=["early outlier", "late outlier", "shifted"])
def test_extremes(moved, epsilon, lambda1, scaling):
    data = problem(25, 30)
    data[moved[0]][moved[1]] += 1e4
    solution = solve(*data, paper(epsilon, lambda1, scaling))
    assert solution.converged
    np.testing.assert_allclose(solution.coupling.sum(axis=0), data[3], rtol=1e-13)
    assert solution.coupling.sum(axis=1).min() > 0


def test_acceleration_and_warm_start_save_steps():
    data, params = problem(200, 200), paper(0.005, 0.1, "mean")
    cold = solve(*data, params)
    assert cold.n_iter < 100  # plain iteration needs about 400
    assert solve(*data, params, Start(cold.potential, cold.drift)).n_iter <= 1


def test_cost_divisors():
    source, target, *_ = problem(20, 30)
    matrix = cdist(source, target, "sqeuclidean")
    found = [cost.cost_divisor(source, target, scaling) for scaling in ("mean", "median", 3, None)]
    np.testing.assert_allclose(found, [matrix.mean(), np.median(matrix), 3, 1])


def test_a_dense_kernel_keeps_the_entries_that_a_long_step_brings_into_play():
    points = np.array([[0.0], [10.0]])
    np.testing.assert_allclose(np.log(gibbs.build(points, points, 1, np.zeros(2)).matrix), [[0, -100], [-100, 0]])
