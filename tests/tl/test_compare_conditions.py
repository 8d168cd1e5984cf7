import numpy as np
import pandas as pd
import pytest
from clonal import crossed
from helpers import doubts_ignored, refused, small, solved
from simulations import experiment
from uncertainty import compared

import timo_sc as tm

QUICK = {"n_cells": (150, 150), "n_boot": 30}


@pytest.mark.parametrize(("sample_sd", "sample_key"), [(0, None), (0.2, "embryo")])
def test_false_rejections_stay_near_the_level(sample_sd, sample_key):
    table = pd.concat(compared(seed, sample_sd=sample_sd, sample_key=sample_key, **QUICK) for seed in range(20))
    assert (table["pvalue"] < 0.05).mean() <= 0.07


def test_a_planted_shift_is_found_and_measured():
    table = pd.concat(
        compared(seed, shift=0.2, sample_sd=0.05, sample_key="embryo", n_cells=(500, 500), n_boot=30)
        for seed in range(5)
    )
    planted = table.query("source == 'Stem' and target == 'A'")
    assert (planted["pvalue"] < 0.05).mean() >= 0.8
    assert planted["difference"].mean() == pytest.approx(0.2, abs=0.03)
    np.testing.assert_allclose(table["difference"], table["other"] - table["reference"])
    np.testing.assert_array_equal(table["pvalue"] < 0.05, (table["ci_low"] > 0) | (table["ci_high"] < 0))
    assert (table["pvalue_adj"] >= table["pvalue"]).all()


@pytest.fixture
def arms():
    adata = small(n=240)
    adata.obs["arm"] = ["x", "y"] * 360
    return adata


def test_a_type_missing_from_one_condition(arms):
    adata = solved(arms[(arms.obs["arm"] == "x") | (arms.obs["kind"] != "c")].copy())
    tm.tl.compare_conditions(adata, "arm", conditions=("y", "x"), n_boot=20)
    table = tm.get.table(adata, "compare_conditions")
    assert table.attrs["conditions"] == ["y", "x"]
    assert table.query("source == 'c'")[["reference", "pvalue", "pvalue_adj"]].isna().all(axis=None)
    assert table.query("source != 'c'")["pvalue_adj"].notna().all()
    assert (table.query("source != 'c' and target == 'c'")["reference"] == 0).all()


def test_a_time_point_missing_from_one_condition_is_stepped_over(arms):
    adata = solved(arms[(arms.obs["arm"] == "x") | (arms.obs["time"] != 1)].copy())
    with pytest.warns(UserWarning, match="no cells at 1"):
        tm.tl.compare_conditions(adata, "arm", n_boot=20)
    table = tm.get.table(adata, "compare_conditions")
    assert set(zip(table["source_time"], table["target_time"], strict=True)) == {(0, 2)}
    assert table.query("source == target")["other"].min() > 0.9


@pytest.mark.parametrize("model", ["paper", "robust"])
@pytest.mark.parametrize("start", ["none", "x"])
def test_each_condition_is_solved_from_the_baseline_as_a_fresh_object_would_be(arms, model, start):
    arms.obs.loc[arms.obs["time"] == 0, "arm"] = start
    arms.obsm["X_pca"][arms.obs["arm"] == "y", :2] += [1, -1]
    options = {"model": model, "scale_cost": 30, "epsilon": 0.1, "allowed": [("a", "b"), ("b", "a")]}
    with doubts_ignored():
        tm.tl.compare_conditions(solved(arms, **options), "arm", baseline=start, n_boot=10)
    table = tm.get.table(arms, "compare_conditions")
    for column, arm in (("reference", "x"), ("other", "y")):
        alone = arms[(arms.obs["arm"] == arm) | (arms.obs["time"] == 0)].copy()
        with doubts_ignored():
            solved(alone, **options)
        found = table.set_index("quantity")[column]
        np.testing.assert_allclose(found["transition"], tm.get.transition_edges(alone)["probability"], atol=1e-6)
        np.testing.assert_allclose(found["growth"], tm.get.growth(alone)["growth"], atol=1e-6)
    forbidden = table.query("source == 'a' and target == 'c'")
    assert forbidden[["ci_low", "ci_high", "pvalue"]].to_numpy().tolist() == [[0, 0, 1]] * 2


def test_the_baseline_s_sampling_error_cancels_and_that_of_the_conditions_does_not():
    adata = small(times=(0, 1), n=600)
    adata.obsm["X_pca"] = 50 * np.eye(3)[adata.obs["kind"].cat.codes]
    adata.obs["arm"] = ["start"] * 600 + ["x", "y"] * 300
    tm.tl.compare_conditions(solved(adata, metacell_key="kind", lambda1=0.01), "arm", baseline="start", n_boot=200)
    growth = tm.get.table(adata, "compare_conditions").query("quantity == 'growth'")
    assert growth["se"].mean() == pytest.approx(3 * np.sqrt(2 * 2 / 9 / 300), rel=0.08)


def test_a_type_of_two_cells_is_never_significant(arms):
    rare = (arms.obs["kind"] == "c") & (arms.obs["time"] == 0) & (arms.obs["arm"] == "y")
    adata = arms[~rare | (rare.cumsum() <= 2)].copy()
    with doubts_ignored():
        tm.tl.compare_conditions(solved(adata, lambda1=0.01), "arm", n_boot=20)
    rows = tm.get.table(adata, "compare_conditions").query("source == 'c' and source_time == 0")
    assert rows["difference"].max() > 5
    assert ((rows["pvalue"] == 1) & (rows["ci_low"] <= 0) & (rows["ci_high"] >= 0)).all()


def test_conditions_that_cannot_be_compared(arms):
    adata = solved(arms)
    with refused(adata, r"Two different conditions.*conditions=\(reference, other\)"):
        tm.tl.compare_conditions(adata, "kind")
    with refused(adata, "'z' is not in.*'x', 'y'"):
        tm.tl.compare_conditions(adata, "arm", conditions=("x", "z"))
    with refused(adata, "share no pair"):
        tm.tl.compare_conditions(adata, "time", conditions=(0, 1))
    with refused(adata, "`baseline='x'` has no cells at a time point before"):
        tm.tl.compare_conditions(adata, "arm", baseline="x")
    with refused(adata, "only one at '0 in x'"):
        tm.tl.compare_conditions(adata, "arm", sample_key="arm")


def test_barcodes_in_one_condition_only_are_doubted():
    adata = crossed()
    adata.obs["arm"] = np.where(adata.obs["clone"] < 30, "control", "treated")
    tm.tl.compare_conditions(solved(adata, clone_key="clone"), "arm", n_boot=5)
    adata.obs.loc[adata.obs["arm"] == "treated", "clone"] = -1
    with doubts_ignored():
        solved(adata, clone_key="clone")
    with pytest.warns(UserWarning, match="unequal shares.*against 0% in 0 → 1"):
        tm.tl.compare_conditions(adata, "arm", n_boot=5)


def test_two_baseline_samples_leave_the_test_its_power():
    adata = experiment(0, shift=0.25, n_samples=6, n_cells=(200, 200))
    start = adata.obs["day"] == 0
    adata.obs["arm"] = adata.obs["genotype"].astype(str).mask(start, "start")
    adata.obs.loc[start, "embryo"] = np.resize(["first", "second"], start.sum())
    with doubts_ignored():
        tm.tl.timo(adata, groupby="cell_type")
    with pytest.warns(UserWarning, match="Too few samples"):
        tm.tl.compare_conditions(adata, "arm", baseline="start", sample_key="embryo", n_boot=30)
    assert (
        tm.get.table(adata, "compare_conditions").query("source == 'Stem' and target == 'A'")["pvalue"].item() < 0.005
    )


@pytest.mark.parametrize(
    ("options", "growth"),
    [({"prior_growth": "prior", "lambda1": np.inf}, 3 * 14 / 20), ({"max_growth": 1.2, "lambda1": 0.001}, 1.2**2)],
)
@pytest.mark.filterwarnings("ignore:One of the conditions has no cells")
def test_what_is_per_interval_is_compounded_over_a_skipped_time_point(arms, options, growth):
    """Type a has a prior of 2. Two thirds of its descendants then have one of 3, and the rest of 1: 14 / 3 in all."""
    time, kind = arms.obs["time"], arms.obs["kind"]
    arms.obs["prior"] = np.where(kind == "a", 2 + time, 1.0)
    skipped, lost = (arms.obs["arm"] == "y") & (time == 1), (time == 2) & (kind == "c") & ("max_growth" in options)
    with doubts_ignored():
        adata = solved(arms[~skipped & ~lost].copy(), **options)
        tm.tl.compare_conditions(adata, "arm", n_boot=2)
    found = tm.get.table(adata, "compare_conditions").query("quantity == 'growth' and source == 'a'")
    assert found["other"].item() == pytest.approx(growth, rel=0.05)
