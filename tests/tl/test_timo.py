import random

import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from helpers import doubts_ignored, refused, small, solved, unchanged
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import timo_sc as tm
from timo_sc._metacells import grouping


def plain_sinkhorn(source, target, p, q, epsilon=0.05, lambda1=0.1):
    cost = cdist(source, target, "sqeuclidean")
    kernel, u = np.exp(-cost / cost.mean() / epsilon), np.ones(len(p))
    for _ in range(500):
        u = (p / (kernel @ (q / (u @ kernel)))) ** (lambda1 / (lambda1 + epsilon))
    return u[:, None] * kernel * q / (u @ kernel)


@pytest.mark.parametrize("metacell_key", ["own", None])
@pytest.mark.parametrize("prior_growth", [None, "prior"])
def test_couplings_and_growth_follow_from_centroids_and_proportions(metacell_key, prior_growth):
    adata = small()
    adata.obs["prior"] = np.where(
        adata.obs["time"] == 2, np.nan, np.linspace(0.5, 3, 270) * (1 + (adata.obs["kind"] == "a"))
    )
    solved(adata, metacell_key=metacell_key, prior_growth=prior_growth, epsilon=0.05, n_pcs=3)
    cells = adata.obs.join(pd.DataFrame(adata.obsm["X_pca"][:, :3], adata.obs_names)).assign(
        unit=adata.obs.get(metacell_key, adata.obs_names)
    )
    early, late = (cells[cells["time"] == t].groupby("unit") for t in (1, 2))
    p = early["prior"].sum() if prior_growth else early.size()
    expected = plain_sinkhorn(
        early[[0, 1, 2]].mean(), late[[0, 1, 2]].mean(), (p / p.sum()).to_numpy(), late.size().to_numpy() / 90
    )
    np.testing.assert_allclose(tm.get.coupling(adata, 1, 2).loc[p.index, late.size().index], expected, atol=1e-9)
    growth = expected.sum(axis=1) / (early.size() / 90)
    np.testing.assert_allclose(cells["timo_growth_rate"][90:180], growth[cells["unit"][90:180]], atol=1e-7)
    assert cells["timo_growth_rate"][180:].isna().all()


@given(st.integers(0, 999), st.sampled_from([1e-3, 1, 1e3]))
@settings(max_examples=10)
def test_cell_order_and_scale_do_not_matter_and_mean_growth_is_one(seed, factor):
    adata = small(seed=seed)
    other = adata[np.random.default_rng(seed).permutation(270)].copy()
    other.obsm["X_pca"] *= factor
    pd.testing.assert_frame_equal(tm.get.coupling(solved(adata), 0, 2), tm.get.coupling(solved(other), 0, 2), atol=1e-8)
    np.testing.assert_allclose(other.obs.groupby("time")["timo_growth_rate"].mean(), [1, 1, np.nan])


def test_the_true_lineage_and_growth_are_recovered(simulated):
    assert tm.metrics.curated_accuracy(simulated, simulated.uns["lineage_edges"])["accuracy"].min() > 0.99
    means = (
        simulated.obs.groupby(["day", "cell_type"], observed=True)[["timo_growth_rate", "true_growth_rate"]]
        .mean()
        .dropna()
    )
    np.testing.assert_allclose(means["timo_growth_rate"], means["true_growth_rate"], atol=0.2)
    assert means.corr().iloc[0, 1] > 0.95


def test_no_other_argument_is_needed_and_each_choice_is_logged(monkeypatch):
    adata = tm.datasets.simulate(100)
    del adata.obsm["X_pca"]
    logged = []
    monkeypatch.setattr(sc.logging, "info", lambda message, **_: logged.append(message))
    states = random.getstate(), np.random.get_state()[1].copy()  # noqa: NPY002
    assert tm.tl.timo(adata) is None
    for choice in (
        "obs['day'] as time",
        "0 < 2 < 4 < 6 < 8",
        "30 principal components",
        "building metacells",
        "finished in",
    ):
        assert choice in "\n".join(logged)
    assert adata.uns["timo"]["format_version"] == 3
    assert [pair["converged"] for pair in adata.uns["timo"]["couplings"].values()] == [True] * 4
    assert random.getstate() == states[0]
    np.testing.assert_array_equal(np.random.get_state()[1], states[1])  # noqa: NPY002


def test_the_earlier_step_is_taken_over():
    adata = small(["PS", "NP", "HF"])
    adata.obs = adata.obs.rename(columns={"time": "when"})
    adata.obsm["X_other"] = adata.obsm.pop("X_pca")
    tm.pp.metacells(adata, "when", groupby="kind", use_rep="X_other", n_pcs=3, time_points=["NP", "PS"], key_added="mc")
    with unchanged(adata):
        result = tm.tl.timo(adata, metacell_key="mc", key_added="run", copy=True)
    assert result.uns["run"]["time_points"] == ["NP", "PS"]
    assert result.uns["run"]["couplings"]["000"]["source_centroids"].shape == (9, 3)
    assert result.obs["run_growth_rate"].notna().tolist() == [False] * 90 + [True] * 90 + [False] * 90
    assert tm.get.transitions(result, "NP", "PS", key="run").index.tolist() == ["a", "b", "c"]
    with refused(adata, "90 cells have no metacell"):
        tm.tl.timo(adata, metacell_key="mc", time_points=["PS", "NP", "HF"])


@pytest.mark.parametrize("groupby", ["kind", None])
def test_each_pair_may_have_its_own_embedding(groupby):
    adata, clean = small(times=range(4)), solved(small(times=range(4)))
    time, points = adata.obs["time"].to_numpy()[:, None], adata.obsm.pop("X_pca")
    adata.obsm["even"] = np.where(time < 2, points, 7 - 3 * points)
    adata.obsm["odd"] = np.where((time == 1) | (time == 2), np.c_[points[:, ::-1], time * 0], np.nan)
    use_rep = {(0, 1): "even", ("1", 2.0): "odd", (2, 3): "even"}
    solved(adata, use_rep=use_rep)
    pd.testing.assert_frame_equal(tm.get.coupling(adata, 0, 3), tm.get.coupling(clean, 0, 3), atol=1e-8)
    tm.pp.metacells(adata, groupby=groupby, use_rep=use_rep)
    tm.tl.timo(adata, groupby="kind")
    tm.tl.bootstrap(adata, n_boot=5)
    assert np.diag(tm.get.transitions(adata, 0, 3)).min() > 0.9
    assert np.isnan(tm.get.metacells(adata).obsm["odd"][0]).all()
    with refused(adata, "one embedding"):
        tm.tl.validate(adata)
    with refused(adata, "no embedding for '2 → 3'"):
        tm.tl.timo(adata, use_rep={(0, 1): "even", (1, 2): "odd"})


@pytest.mark.parametrize("lambda1", [0.1, 1e-3])
def test_a_type_that_vanishes_keeps_a_row_of_descendants(lambda1):
    adata = small()
    adata.obsm["X_pca"][adata.obs["kind"] == "c"] += 30
    adata = adata[(adata.obs["kind"] != "c") | (adata.obs["time"] == 0)].copy()
    with doubts_ignored():
        solved(adata, lambda1=lambda1, epsilon=1e-3)
    assert adata.obs.query("kind == 'c'")["timo_growth_rate"].max() < 1e-6
    for target in (1, 2):
        assert tm.get.transitions(adata, 0, target).loc["c"].sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"epsilon": 0}, "`epsilon` must be a positive number"),
        ({"epsilon": np.nan}, "`epsilon`"),
        ({"lambda1": -1}, "`lambda1` must be a positive number or inf"),
        ({"scale_cost": "max"}, "`scale_cost` must be 'mean', 'median'"),
        ({"model": "best"}, "`model` must be one of 'paper', 'robust'"),
        ({"lambda2": 0}, "`lambda2` must be a positive number or inf"),
        ({"max_growth": 0.5}, "`max_growth` must be a number of at least 1, or inf"),
        ({"remove_drift": "yes"}, "`remove_drift` must be True or False"),
        ({"graining": 0}, "`graining` must be a number of at least 1"),
        ({"spatial_weight": 2}, "`spatial_weight` must be a number between 0 and 1"),
        ({"max_iter": 0}, "`max_iter`"),
        ({"tol": "small"}, "`tol`"),
        ({"prior_growth": "negative"}, "`prior_growth` must be finite and non-negative, but 180 cells"),
        ({"prior_growth": "timo_growth_rate"}, "would be overwritten"),
        ({"prior_growth": "zero"}, "0 for every cell"),
        ({"prior_growth": "kind"}, "numeric column"),
        ({"metacell_key": "SEACell"}, "`metacell_key='SEACell'` is not a column"),
        ({"key_added": "neighbors"}, "would overwrite uns"),
    ],
)
def test_bad_arguments(options, match):
    adata = small()
    adata.obs["negative"], adata.obs["zero"], adata.uns["neighbors"] = -1.0, 0, {"params": {}}
    with refused(adata, match):
        tm.tl.timo(adata, **options)


def test_too_large_a_coupling_is_refused_before_any_work(monkeypatch):
    adata = small(times=(0, 1), n=23_000, dims=3)
    monkeypatch.setattr(grouping, "build", None)
    with refused(adata, "23,000 × 23,000 entries, above the limit of 5e8.*graining"):
        tm.tl.timo(adata, metacell_key=None)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, (False, 0.1, np.inf)),
        ({"lambda2": 2}, (False, 2, np.inf)),
        ({"model": "robust"}, (True, 3, 10)),
        ({"model": "robust", "lambda1": 5, "remove_drift": False, "max_growth": np.inf}, (False, 5, np.inf)),
    ],
)
def test_each_option_overrides_its_preset(options, expected):
    params = solved(**options).uns["timo"]["params"]
    assert (params["remove_drift"], params["lambda2"], params["max_growth"]) == expected


def test_the_robust_model_with_every_option_undone_is_the_papers():
    undone = solved(model="robust", remove_drift=False, lambda2=0.1, max_growth=np.inf, maturation=0)
    pd.testing.assert_frame_equal(tm.get.coupling(undone, 1, 2), tm.get.coupling(solved(), 1, 2))


def test_the_robust_model_ignores_a_shift_also_in_the_bootstrap():
    here, there = small(), small()
    there.obsm["X_pca"][there.obs["time"] == 1] += 50
    for adata in (here, there):
        tm.tl.bootstrap(solved(adata, model="robust"), n_boot=10)
    pd.testing.assert_frame_equal(tm.get.growth(here), tm.get.growth(there), atol=1e-4)


@pytest.mark.parametrize("metacell_key", ["own", None])
def test_without_labels_populations_are_found_for_any_metacells(metacell_key):
    adata = solved(groupby=None, metacell_key=metacell_key, model="robust", lambda2=np.inf)
    assert adata.obs.groupby("timo_population", observed=True)["kind"].nunique().max() <= 2
    if metacell_key is None:
        spread = adata.obs.groupby(["time", "timo_population"], observed=True)["timo_growth_rate"].std()
        assert spread.max() < 1e-5
