import numpy as np
import pandas as pd
import pytest
from helpers import refused, small, solved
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


def test_conditions_that_cannot_be_compared(arms):
    adata = solved(arms)
    with refused(adata, r"Two different conditions.*conditions=\(reference, other\)"):
        tm.tl.compare_conditions(adata, "kind")
    with refused(adata, "'z' is not in.*'x', 'y'"):
        tm.tl.compare_conditions(adata, "arm", conditions=("x", "z"))
    with refused(adata, "share no pair"):
        tm.tl.compare_conditions(adata, "time", conditions=(0, 1))
    with refused(adata, "only one at '0 in x'"):
        tm.tl.compare_conditions(adata, "arm", sample_key="arm")
