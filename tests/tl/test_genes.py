import tracemalloc

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from helpers import blobs, cell_chain, doubts_ignored, refused, saved, small, solved
from scipy import sparse, stats

import timo_sc as tm
from timo_sc._data import expression
from timo_sc._warnings import SamplingWarning
from timo_sc.tl import _growth_genes


def test_planted_drivers_rank_first(simulated):
    tm.tl.driver_genes(simulated, ["A", "B"], target=4, groups="Stem")
    for fate, ranking in tm.get.table(simulated, "driver_genes").groupby("fate"):
        assert set(simulated.var["program"][ranking["gene"][:15]]) == {fate}
        assert ranking["pvalue_adj"][:15].max() < 1e-6
        assert ranking["effect"][:15].min() > 0.2


def assert_t_test_or_larger(pvalues, expected):
    pvalues, expected = np.asarray(pvalues), np.asarray(expected)
    np.testing.assert_allclose(pvalues[expected >= 0.05], expected[expected >= 0.05])
    assert (pvalues >= expected * (1 - 1e-9)).all()


def with_genes(cells, matrix):
    return AnnData(matrix, cells.obs, obsm=dict(cells.obsm))


def test_sparse_noise_is_no_driver_of_a_rare_fate_and_does_not_go_with_growth():
    early, late = {"common": (400, 0), "rare": (8, 9)}, {"common": (400, 0), "rare": (16, 9)}
    cells, rng = blobs({0: early, 1: late}), np.random.default_rng(0)
    matrix = rng.random((cells.n_obs, 3000)) * (rng.random((cells.n_obs, 3000)) < 0.005)
    matrix[:, 0] = cells.obs["kind"] == "rare"
    adata = with_genes(cells, sparse.csr_matrix(matrix))
    adata.obs["two_rates"] = 1 + matrix[:, 0]
    with doubts_ignored():
        tm.tl.timo(adata, groupby="kind", graining=8)
    with pytest.warns(SamplingWarning, match="'rare' sets only one metacell apart"):
        tm.tl.driver_genes(adata, "rare")
    table = tm.get.table(adata, "driver_genes")
    assert table["pvalue"].isna().all()
    assert table["gene"][0] == "0"
    with doubts_ignored():
        tm.tl.timo(adata, groupby="kind", graining=2)
    tm.tl.driver_genes(adata, "rare")
    assert tm.get.table(adata, "driver_genes").query("pvalue_adj < 0.05")["gene"].tolist() == ["0"]
    tm.tl.growth_genes(adata, growth="two_rates")
    assert tm.get.table(adata, "growth_genes").query("pvalue_adj < 0.05")["gene"].tolist() == ["0"]


def in_metacells(kinds, later, effects):
    """Metacells of 10 cells of these kinds, and as many `later`. Expression is each metacell's `effects` and noise."""
    rng, n = np.random.default_rng(0), len(kinds)
    own, kind = np.repeat(np.arange(2 * n), 10), np.repeat(np.r_[kinds, later], 10)
    obs = pd.DataFrame({"time": own // n, "own": own, "kind": kind.astype(str)}).rename(index=str)
    points = 5 * np.eye(kind.max() + 1)[kind] + rng.normal(0, 0.3, (len(own), kind.max() + 1))
    adata = AnnData(effects[own % n] + rng.normal(0, 0.5, (len(own), effects.shape[1])), obs, obsm={"X_pca": points})
    with doubts_ignored():
        tm.tl.timo(adata, groupby="kind", metacell_key="own")
    return adata


def found(adata, name):
    return set(tm.get.table(adata, name).query("pvalue_adj < 0.05")["gene"].astype(int))


def test_genes_that_are_high_in_a_few_random_metacells_do_not_drive_a_rare_fate():
    kinds = (np.arange(60) < 4).astype(int)
    effects = np.c_[3 * kinds, np.random.default_rng(1).lognormal(0, 1, (60, 2000))]
    adata = in_metacells(kinds, kinds, effects)
    tm.tl.driver_genes(adata, "1")
    assert (tm.get.table(adata, "driver_genes")["correlation"] > 0.5).sum() > 5  # a t test would find these
    assert 0 in found(adata, "driver_genes")
    assert len(found(adata, "driver_genes")) <= 2  # the FDR allows a false one now and then


@pytest.mark.parametrize("level", ["cell", "metacell"])
def test_genes_that_differ_between_metacells_follow_growth_only_if_they_do(level):
    rng, kinds = np.random.default_rng(1), np.arange(40) % 2
    rates = rng.uniform(1, 2, 40)
    adata = in_metacells(kinds, kinds, np.c_[5 * rates, rng.normal(size=(40, 300))])
    adata.obs["rate"] = rates[adata.obs["own"] % 40]
    tm.tl.growth_genes(adata, growth="rate", level=level)
    assert found(adata, "growth_genes") == {0}


@pytest.mark.parametrize(("n_later", "expected"), [(21, set()), (32, {0})], ids=["chance", "growth"])
def test_a_marker_goes_with_growth_only_if_its_type_gains_more_than_by_chance(n_later, expected):
    kinds = np.arange(40) % 2
    adata = in_metacells(kinds, (np.arange(40) < n_later).astype(int), np.c_[3 * kinds, 0 * kinds])
    with doubts_ignored():
        tm.tl.timo(adata, groupby="kind", metacell_key="own", epsilon=0.1)
    tm.tl.growth_genes(adata)
    assert found(adata, "growth_genes") == expected
    with pytest.warns(SamplingWarning, match="At 0, growth varies mainly between fewer than 6 types"):
        tm.tl.growth_genes(adata, level="metacell")
    table = tm.get.table(adata, "growth_genes")
    assert table["correlation"][0] > 0.6
    assert table["pvalue"].isna().all()


def test_among_many_types_a_gene_of_growth_is_told_from_markers():
    rng, kinds = np.random.default_rng(1), np.arange(120) % 24
    rates = np.linspace(1, 2, 24)
    adata = in_metacells(kinds, kinds, np.c_[5 * rates, rng.normal(size=(24, 200))][kinds])
    adata.obs["rate"] = rates[adata.obs["kind"].astype(int)]
    tm.tl.growth_genes(adata, growth="rate", level="metacell")
    assert found(adata, "growth_genes") == {0}


def test_memory_by_cell_does_not_grow_with_the_genes(monkeypatch):
    monkeypatch.setattr(_growth_genes, "_FEWEST_VALUES", 0)
    monkeypatch.setattr(expression, "_ENTRIES_AT_ONCE", 500_000)
    peaks = []
    for n_genes in (200, 800):
        adata = solved(small((0, 1), 1_500, genes=n_genes))
        tracemalloc.start()
        tm.tl.growth_genes(adata)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


def test_metacell_size_does_not_tie_sparse_genes_to_growth():
    rng, sizes = np.random.default_rng(0), np.repeat([2, 40], 25)
    cells = blobs({time: {"a": (sizes.sum(), 0)} for time in (0, 1)})
    adata = with_genes(cells, sparse.csr_matrix(rng.random((cells.n_obs, 300)) < 0.03, dtype=float))
    adata.obs["own"] = np.tile(np.repeat(np.arange(50), sizes), 2)
    adata.obs["rate"] = adata.obs["own"] + 1.0
    with doubts_ignored():
        solved(adata)
    tm.tl.growth_genes(adata, growth="rate", level="metacell")
    table = tm.get.table(adata, "growth_genes")
    assert table["correlation"].mean() > 0.3  # the trap is there
    assert (table["pvalue"] < 0.01).mean() < 0.03
    assert table.attrs["level"] == "metacell"


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_cells_without_descendants_have_no_weight():
    living = {"a": (60, 0), "b": (60, 3)}
    cells = blobs({0: {**living, "doomed": (60, -9)}, 1: living})
    adata = with_genes(cells, pd.get_dummies(cells.obs["kind"]).to_numpy(float))
    tm.tl.timo(adata, groupby="kind")
    tm.tl.driver_genes(adata, "a")
    table = tm.get.table(adata, "driver_genes").set_index("gene")
    assert table.loc["2", "effect"] == 0
    assert table.loc["0", "correlation"] > 0.9
    with pytest.warns(UserWarning, match="Only 0 of the . chosen metacells leave descendants at 1"):
        tm.tl.driver_genes(adata, "a", groups="doomed")
    assert tm.get.table(adata, "driver_genes")["pvalue"].isna().all()


def test_a_group_of_types_is_one_fate(tmp_path):
    adata = solved(small(genes=4))
    adata.obs["merged"] = np.where(adata.obs["kind"] == "c", "c", "a + b")
    tm.tl.driver_genes(adata, groupby="merged")
    expected = tm.get.table(adata, "driver_genes")
    tm.tl.driver_genes(adata, [["a", "b"], "c"])
    pd.testing.assert_frame_equal(
        tm.get.table(saved(adata, tmp_path, "h5ad"), "driver_genes"), expected, check_dtype=False
    )
    trends = tm.get.gene_trends(adata, "Gene1", {"a + b": ["b", "a"], "c": "c"})
    pd.testing.assert_frame_equal(trends, tm.get.gene_trends(adata, "Gene1", groupby="merged"), check_dtype=False)
    with refused(adata, "'z' is not in"):
        tm.tl.driver_genes(adata, [["a", "z"]])


def test_driver_effects_equal_the_cell_level_regression_but_count_metacells():
    adata = solved(small(genes=3), epsilon=0.3)
    tm.tl.driver_genes(adata, "a", source=0)
    table = tm.get.table(adata, "driver_genes").set_index("gene")
    joint = cell_chain(adata, [0, 1, 2])
    fate = joint @ (adata.obs["kind"][180:] == "a") / joint.sum(axis=1)
    for gene, values in adata.to_df()[:90].items():
        assert table.loc[gene, "effect"] == pytest.approx(stats.linregress(fate, values).slope, abs=1e-5)
    r = table["correlation"].abs()
    assert_t_test_or_larger(table["pvalue"], 2 * stats.t.sf(r * np.sqrt(7 / (1 - r**2)), 7))


def test_drivers_that_cannot_be_tested(simulated):
    with refused(simulated, "no cells of 'Stem' at 8"):
        tm.tl.driver_genes(simulated, "Stem")
    with refused(simulated, "Only 0 metacells"):
        tm.tl.driver_genes(simulated, "B", source=0, groups="A")
    with refused(simulated, "`layer='counts'`"):
        tm.tl.driver_genes(simulated, layer="counts")
    with pytest.warns(UserWarning, match="do not differ in their probability of 'Support'"):
        tm.tl.driver_genes(simulated, "Support", source=6, groups="A1")
    adata = solved()
    with refused(adata, "no `adata.X`"):
        tm.tl.driver_genes(adata)


@pytest.mark.parametrize("level", ["cell", "metacell"])
def test_growth_genes_equal_scipy(level):
    adata = solved(small(genes=6))
    adata.layers["smooth"] = adata.X * np.random.default_rng(0).random(adata.shape)
    adata.obs["other"] = np.where(np.arange(270) % 9, np.random.default_rng(1).random(270), np.nan)
    tm.tl.growth_genes(adata, growth=["timo_growth_rate", "other"], level=level, layer="smooth")
    table = tm.get.table(adata, "growth_genes")
    assert len(table) == 2 * 2 * 6
    for (growth, time), rows in table.groupby(["growth", "time"]):
        values = adata.to_df("smooth").assign(rate=adata.obs[growth])[adata.obs["time"] == time].dropna()
        values = values.groupby(adata.obs["own"]).mean() if level == "metacell" else values
        tests = [stats.spearmanr(values[gene], values["rate"]) for gene in rows["gene"]]
        np.testing.assert_allclose(rows["correlation"], [test.statistic for test in tests], atol=1e-12)
        assert_t_test_or_larger(rows["pvalue"], [test.pvalue for test in tests])
        np.testing.assert_allclose(rows["pvalue_adj"], stats.false_discovery_control(rows["pvalue"]))
        assert (rows["n"] == len(values)).all()


def test_growth_that_varies_only_by_rounding_goes_with_no_gene():
    adata = solved(small(genes=6), lambda1=np.inf)
    tm.tl.growth_genes(adata)
    assert tm.get.table(adata, "growth_genes")["pvalue"].isna().all()


@pytest.mark.parametrize(
    ("fates", "names"), [([["A1", "A2"], "B"], ["B + A2", "A1"]), ({"A": ["A1", "A2"], "B": "B"}, ["A", "A1"])]
)
def test_groups_of_fates_follow_renamed_types(full, tmp_path, fates, names):
    tm.tl.driver_genes(full, fates)
    before, adata = tm.get.table(full, "driver_genes"), saved(full, tmp_path, "h5ad")
    adata.obs["cell_type"] = adata.obs["cell_type"].cat.rename_categories({"A1": "B", "B": "A1"})
    after = tm.get.table(adata, "driver_genes")
    assert after["fate"].unique().tolist() == names
    assert after["gene"].tolist() == before["gene"].tolist()
