"""The first-order response against full solves, and how the two are combined."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import doubts_ignored, small, solved

import timo_sc as tm
from timo_sc._inference import replicates
from timo_sc._inference.bootstrap import Resampler
from timo_sc._inference.draws import Units
from timo_sc._inference.estimates import STEP
from timo_sc._inference.first_order import FirstOrder
from timo_sc._store.result import Result


def course(**options):
    """Types that mature and change their shares, with labels that cut across the metacells, and a prior."""
    adata, rng = small(n=300), np.random.default_rng(0)
    time, kind = adata.obs["time"].to_numpy(), adata.obs["kind"].cat.codes.to_numpy()
    adata = adata[rng.random(900) < 0.3 + 0.17 * np.where(kind == 0, 4 - 2 * time, time * kind)].copy()
    adata.obs["mixed"], adata.obs["prior"] = rng.choice(["u", "v"], adata.n_obs), rng.uniform(1, 2, adata.n_obs)
    with doubts_ignored():
        return solved(adata, epsilon=0.05, **options)


def resampling_of(adata, groupby):
    result = Result(adata, "timo")
    return Resampler(result.course, result, result.types(groupby), None, 0).stretch([(0, 1), (1, 2), (0, 2)])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"lambda1": np.inf, "prior_growth": "prior"},
        {"model": "robust", "prior_growth": "prior"},
        {"model": "robust", "max_growth": 1.1, "allowed": [("a", "b"), ("a", "c"), ("b", "c")]},
    ],
    ids=str,
)
@pytest.mark.parametrize("groupby", ["kind", "mixed"])
def test_the_response_is_the_derivative_of_a_full_solve(options, groupby, monkeypatch):
    monkeypatch.setattr("timo_sc._core.transport.response._SLIGHT", 0)
    resampling = resampling_of(course(scale_cost=30, **options), groupby)
    predicted = FirstOrder(resampling.times, resampling.steps, resampling.spans).predict(range(1), by_cell=True)
    weights = Units.weights
    monkeypatch.setattr(Units, "weights", lambda self, number: 1 + STEP * (weights(self, number) - 1))
    steps = [(replace(each, model=replace(each.model, tol=1e-11)), pair) for each, pair in resampling.steps]
    moved = replace(resampling, steps=steps).replicates(range(1))
    for estimate, prediction, batch in zip(resampling.estimate(), predicted, moved, strict=True):
        for read in (lambda e: e.joint.toarray(), lambda e: e.type_growth, lambda e: e.metacell_growth):
            change = read(batch.solved) - read(estimate)
            assert np.linalg.norm(read(prediction) - read(batch.solved)) <= 0.01 * np.linalg.norm(change)


@pytest.mark.parametrize("sample_key", [None, "sample"])
def test_intervals_are_those_of_solving_every_replicate(sample_key, monkeypatch):
    adata = course(time_points=[0, 1])
    adata.obs["sample"] = np.random.default_rng(1).integers(12, size=adata.n_obs)
    errors, n_solved = [], []
    for least in (replicates._LEAST_SOLVED, 120):
        monkeypatch.setattr(replicates, "_LEAST_SOLVED", least)
        tm.tl.bootstrap(adata, n_boot=120, sample_key=sample_key)
        tables = tm.get.transition_edges(adata).query("0.02 < probability < 0.98"), tm.get.growth(adata, by="metacell")
        errors.append(np.concatenate([table["se"] for table in tables]))
        n_solved.append(adata.uns["timo"]["bootstrap"]["pairs"]["000"]["n_solved"])
    assert n_solved[0] < 50 < n_solved[1]
    assert np.median(errors[0] / errors[1]) == pytest.approx(1, abs=0.08)


def test_where_predictions_fail_the_replicates_are_solved(monkeypatch):
    adata, predict = course(time_points=[0, 1]), FirstOrder.predict
    monkeypatch.setattr(FirstOrder, "predict", lambda self, numbers, by_cell=False: predict(self, numbers))
    tm.tl.bootstrap(adata, n_boot=40)
    assert adata.uns["timo"]["bootstrap"]["pairs"]["000"]["n_solved"] > 30
