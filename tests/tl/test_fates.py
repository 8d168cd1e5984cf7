import re
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import doubts_ignored, refused, small, solved

import timo_sc as tm


def test_the_table_follows_renaming_and_reordering():
    adata = solved()
    with refused(adata, "Run `tm.tl.fates` first"):
        tm.get.table(adata, "fates")
    tm.tl.fates(adata, 1)
    adata = adata[::-1].copy()
    adata.obs["kind"] = adata.obs["kind"].map({"a": "z", "b": "a", "c": "b"}).astype(str)
    adata.obs["time"] *= 10
    table = tm.get.table(adata, "fates")
    assert table.attrs["target"] == 10
    assert table.columns.tolist() == ["z", "a", "b"]
    pd.testing.assert_series_equal(table["z"], adata.obs["timo_fate_a"], check_names=False)


def test_the_table_refuses_merged_types_and_outlives_their_column():
    adata = solved()
    adata.obs["other"] = adata.obs["kind"].astype(str) + "/"
    tm.tl.fates(adata, groupby="other")
    adata.obs["other"] = adata.obs["other"].replace("a/", "b/")
    with refused(adata, "Run `tm.tl.fates` again"):
        tm.get.table(adata, "fates")
    del adata.obs["other"]
    assert tm.get.table(adata, "fates").columns.tolist() == ["a/", "b/", "c/"]


def test_fates_of_the_first_release_are_read():
    adata = ad.read_h5ad(Path(__file__).parents[1] / "data" / "format_1.h5ad")
    adata.obs["cell_type"] = adata.obs["cell_type"].cat.rename_categories({"A1": "first"})
    table = tm.get.table(adata, "fates")
    assert table.attrs["target"] == 8
    np.testing.assert_array_equal(table["first"], adata.obs["timo_fate_A1"])


def test_columns_are_valid_folder_names_and_valid_names_stay():
    names = ["a:b", "a_b", "T", "t", "Entropy", "cf.", "cf ", 'why?"*<|>', "tab\t", "x/y", "CD4+ β", "a. b"]
    adata = small()
    adata.obs["odd"] = pd.Categorical.from_codes(np.arange(270) % len(names), names)
    tm.tl.fates(solved(adata), groupby="odd")
    columns = adata.obs.filter(like="_fate_").columns
    assert columns.str.lower().nunique() == len(names) + 1
    assert not any(re.search(r'[<>:"/\\|?*\t]|[. ]$', name) for name in columns)
    table = tm.get.table(adata, "fates")
    assert table.columns.tolist() == names
    for name in ("a_b", "T", "x/y", "CD4+ β", "a. b"):
        np.testing.assert_array_equal(adata.obs["timo_fate_" + name.replace("/", "_")], table[name])
    final = adata.obs["time"] == 2
    assert (table[final].idxmax(axis=1) == adata.obs["odd"][final]).all()


def test_fates_weighted_by_progeny_are_the_transitions():
    adata = small(times=range(4), n=60)
    adata.obs["mixed"] = np.random.default_rng(1).choice(["u", "v"], 240)
    tm.tl.fates(solved(adata, epsilon=0.05), 2)
    progeny = adata.obs["timo_progeny"]
    np.testing.assert_allclose(progeny.groupby(adata.obs["time"]).mean(), [1, 1, 1, np.nan])
    np.testing.assert_allclose(progeny[adata.obs["time"] == 1], adata.obs.query("time == 1")["timo_growth_rate"])
    tm.tl.fates(adata, groupby="mixed")
    fates, progeny = tm.get.table(adata, "fates"), adata.obs["timo_progeny"]
    cells = (adata.obs["time"] == 0) & (adata.obs["mixed"] == "u")
    expected = tm.get.transitions(adata, 0, 3, groupby="mixed").loc["u"]
    np.testing.assert_allclose(np.average(fates[cells], axis=0, weights=progeny[cells]), expected)


def test_cells_that_may_have_no_descendants_have_no_fate():
    adata = small()
    adata = solved(adata[(adata.obs["kind"] != "c") | (adata.obs["time"] < 2)].copy(), allowed=[("a", "b")])
    tm.tl.fates(adata)
    barren = adata.obs["kind"] == "c"
    columns = adata.obs.filter(like="_fate_")
    assert columns[barren].isna().all(axis=None)
    assert columns[~barren].notna().all(axis=None)
    assert (adata.obs["timo_progeny"][barren] == 0).all()
    with pytest.warns(UserWarning, match="no descendants from 2 on"):
        tm.tl.descendants(adata, 0, "c")
    np.testing.assert_allclose(adata.obs.groupby("time")["timo_descendants"].sum(), [1, 1, 0])


def test_the_ensemble_is_the_mean_over_the_settings_of_sensitivity():
    adata, runs = small(), []
    adata.obs["kind"] = adata.obs["kind"].cat.rename_categories({"c": "range"})
    for epsilon in (0.2, 0.1, 0.005):
        tm.tl.fates(solved(adata, epsilon=epsilon))
        runs.append(tm.get.table(adata, "fates"))
    sums = []
    for epsilon in ([], [0.1, 0.2]):
        tm.tl.sensitivity(adata, epsilon=epsilon, n_seeds=0)
        tm.tl.fates(adata, ensemble=True)
        sums.append(tm.get.table(adata, "fates") * len(tm.get.table(adata, "sensitivity")))
    pd.testing.assert_frame_equal(sums[1] - sums[0], runs[0] + runs[1], atol=1e-4)
    assert (adata.obs["timo_fate_range"] >= np.ptp(runs, axis=0).max(axis=1) - 1e-4).all()


@pytest.mark.parametrize(("priming", "least", "most"), [(0, 0, 0.02), (0.5, 0.6, 1)])
def test_robust_fates_are_sure_only_where_cells_are_primed(priming, least, most):
    adata = tm.datasets.simulate(priming=priming)
    tm.tl.timo(adata, groupby="cell_type", model="robust", time_points=[2, 4])
    tm.tl.fates(adata)
    stem = (adata.obs["day"] == 2) & (adata.obs["cell_type"] == "Stem")
    fates = tm.get.table(adata, "fates")[stem]
    assert least <= (fates.max(axis=1) > 0.95).mean() <= most
    by_type = np.average(fates, axis=0, weights=adata.obs["timo_progeny"][stem])
    np.testing.assert_allclose(by_type, tm.get.transitions(adata, 2, 4).loc["Stem"], atol=1e-5)


def test_the_ensemble_is_seldom_sure_where_nothing_gives_fate_away():
    adata = tm.datasets.simulate(priming=0)
    with doubts_ignored():
        tm.tl.timo(adata, groupby="cell_type", time_points=[2, 4])
    stem, sure = (adata.obs["day"] == 2) & (adata.obs["cell_type"] == "Stem"), {}
    for ensemble in (False, True):
        tm.tl.fates(adata, ensemble=ensemble, n_jobs=1)
        sure[ensemble] = (tm.get.table(adata, "fates")[stem].max(axis=1) > 0.95).mean()
    assert sure[True] < sure[False] / 2
    assert adata.obs["timo_fate_range"][stem].mean() > 0.5
