import dask.array as da
import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from helpers import doubts_ignored, refused, small, solved, unchanged
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import timo_sc as tm


@pytest.mark.parametrize("n", [1, 2, 10, 16])
@pytest.mark.parametrize("graining", [None, 1, 1_000])
@pytest.mark.parametrize("groupby", ["kind", None])
def test_tiny_time_points_and_types(n, graining, groupby):
    adata = small()[np.r_[:n, 90:270]].copy()
    adata.obs["kind"] = np.where(np.isin(np.arange(adata.n_obs), np.arange(n, 2 * n)), "rare", adata.obs["kind"])
    with doubts_ignored():
        tm.pp.metacells(adata, groupby=groupby, graining=graining)
        tm.tl.timo(adata)
    assert adata.obs["metacell"].value_counts().min() >= 1
    assert tm.get.transitions(adata, 0, 1, groupby="kind", normalize=None)["rare"].sum() == pytest.approx(n / 90)
    assert tm.get.transitions(adata, 1, 2, groupby="kind").loc["rare"].sum() == pytest.approx(1)


@pytest.mark.parametrize("where", [np.s_[:30], np.s_[:], np.s_[:, 3]], ids=["30 cells", "all cells", "a dimension"])
@pytest.mark.parametrize("groupby", ["kind", None])
def test_identical_values(where, groupby):
    adata = small()
    adata.obsm["X_pca"][where] = 0.1
    with doubts_ignored():
        tm.tl.timo(adata, groupby=groupby)
    tm.tl.bootstrap(adata, n_boot=5, groupby="kind")
    assert np.isfinite(adata.obs["timo_growth_rate"][:180]).all()
    assert np.isfinite(tm.get.transition_edges(adata).iloc[:, 4:]).all(axis=None)


def test_integer_and_missing_labels():
    adata = small()
    adata.obs["kind"] = pd.array([10, 2, None] * 90, "Int64")
    tm.tl.timo(adata, groupby="kind")
    table = tm.get.transitions(adata, 0, 1)
    assert table.index.tolist() == table.columns.tolist() == [2, 10, "unlabelled"]
    assert np.diag(table).min() > 0.95


@pytest.mark.filterwarnings("ignore:Observation names are not unique")
@pytest.mark.parametrize("metacell_key", ["own", None])
def test_duplicate_names_work_by_position(metacell_key):
    adata, clean = small(), solved(metacell_key=metacell_key)
    adata.obs_names = ["same"] * adata.n_obs
    adata = solved(adata, metacell_key=metacell_key)[::-1].copy()
    np.testing.assert_array_equal(adata.obs["timo_growth_rate"][::-1], clean.obs["timo_growth_rate"])
    pd.testing.assert_frame_equal(tm.get.transitions(adata, 0, 2), tm.get.transitions(clean, 0, 2))
    assert tm.get.metacells(adata).obs_names.is_unique


@pytest.mark.parametrize(
    "convert",
    [
        lambda x, _: x.astype(np.float32),
        lambda x, _: x.astype(np.int16),
        lambda x, names: pd.DataFrame(x, names),
        lambda x, names: pd.DataFrame(x, names).astype("Int64"),
        lambda x, _: sparse.csr_matrix(x),
        lambda x, _: sparse.csc_array(x),
        lambda x, _: da.from_array(x, chunks=50),
        lambda x, _: np.asfortranarray(x * 1_000),
        lambda x, _: x + 1e4,
    ],
)
def test_any_form_of_embedding_gives_the_same_result(convert):
    adata, clean = small(), small()
    clean.obsm["X_pca"] = np.round(100 * clean.obsm["X_pca"])
    adata.obsm["X_pca"] = convert(clean.obsm["X_pca"], adata.obs_names)
    for each in (adata, clean):
        tm.tl.timo(each, groupby="kind")
    pd.testing.assert_series_equal(adata.obs["metacell"], clean.obs["metacell"])
    pd.testing.assert_frame_equal(tm.get.coupling(adata, 0, 2), tm.get.coupling(clean, 0, 2), atol=1e-8)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_non_finite_embedding(value):
    adata = small()
    adata.obsm["X_pca"][[3, 50, 200], :2] = value
    with refused(adata, "3 cells.*'X_pca'"):
        tm.tl.timo(adata)


def test_a_view_gets_the_results_and_its_parent_does_not():
    parent = small(genes=3)
    view = parent[parent.obs["time"] < 2]
    with unchanged(parent):
        tm.tl.timo(view, groupby="kind")
    assert tm.get.transitions(view, 0, 1).loc["b", "b"] > 0.95


def test_components_are_computed_and_raw_counts_are_remarked_on():
    adata = tm.datasets.simulate(100)
    del adata.obsm["X_pca"]
    counts = adata.copy()
    tm.tl.timo(adata, groupby="cell_type")
    assert adata.obsm["X_pca"].shape == (500, 30)
    counts.X = counts.X.expm1().rint().astype(int)
    with pytest.warns(UserWarning, match="raw counts.*normalised"):
        tm.pp.metacells(counts)


def test_few_genes_keep_all_their_dimensions():
    clean = solved()
    adata = solved(AnnData(clean.obsm["X_pca"], obs=small().obs))
    np.testing.assert_allclose(adata.obs["timo_growth_rate"], clean.obs["timo_growth_rate"], atol=1e-7)


def test_nothing_to_measure_distances_in():
    adata = AnnData(obs=small().obs, obsm={"X_scvi": np.ones((270, 2))})
    with refused(adata, "use_rep.*'X_scvi'"):
        tm.tl.timo(adata)


def test_genes_in_another_case_ambiguous_or_absent():
    adata = solved(small(genes=4))
    adata.var_names = ["Mpo", "Elane", "abc", "ABC"]
    with pytest.warns(UserWarning, match="1 not in.*'Nope'.*1 matching several genes: 'Abc'"):
        trends = tm.get.gene_trends(adata, ["MPO", "Nope", "Abc", "ABC"])
    assert trends["gene"].unique().tolist() == ["Mpo", "ABC"]
    with refused(adata, "None of the genes"):
        tm.tl.growth_genes(adata, ["Nope"])


@given(
    sizes=st.lists(st.integers(1, 40), min_size=2, max_size=4),
    dims=st.integers(1, 4),
    n_types=st.integers(0, 4),
    graining=st.none() | st.integers(1, 50),
    decimals=st.sampled_from([0, 6]),
    lambda1=st.sampled_from([1e-3, 0.1, np.inf]),
)
@settings(max_examples=60)
def test_the_whole_job_on_arbitrary_small_objects(sizes, dims, n_types, graining, decimals, lambda1):
    rng = np.random.default_rng(sizes)
    time = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    obs = pd.DataFrame({"time": time, "kind": rng.integers(max(n_types, 1), size=len(time))}).rename(index=str)
    adata = AnnData(obs=obs, obsm={"X_pca": rng.normal(size=(len(time), dims)).round(decimals)})
    with doubts_ignored():
        tm.pp.metacells(adata, groupby="kind" if n_types else None, graining=graining)
        tm.tl.timo(adata, lambda1=lambda1)
    last = len(sizes) - 1
    np.testing.assert_allclose(adata.obs.groupby("time")["timo_growth_rate"].mean(), [1] * last + [np.nan])
    late = adata.obs["metacell"][time == last].value_counts(normalize=True)
    columns = tm.get.coupling(adata, 0, last).sum()
    np.testing.assert_allclose(columns, late[columns.index])
    np.testing.assert_allclose(tm.get.transitions(adata, 0, last).sum(axis=1), 1)
    tm.tl.fates(adata)
    np.testing.assert_allclose(adata.obs.filter(regex="^timo_fate_(?!entropy)").sum(axis=1), 1)
    tm.tl.bootstrap(adata, n_boot=3)
    edges = tm.get.transition_edges(adata).dropna()
    assert ((edges["ci_low"] >= 0) & (edges["ci_low"] <= edges["ci_high"]) & (edges["ci_high"] <= 1)).all()


@pytest.mark.parametrize("use_rep", ["X_pca", ["X_pca", "X_other"]], ids=["one", "two"])
@pytest.mark.parametrize("metacell_key", ["own", None])
def test_rounding_is_no_change_of_the_embedding_but_a_moved_cell_is(use_rep, metacell_key):
    adata = small(dims=30)
    adata.obsm["X_other"] = adata.obsm["X_pca"][:, ::-1].astype(np.float32)
    adata.obsm["X_pca"] += 1e4
    solved(adata, use_rep=use_rep, metacell_key=metacell_key)
    adata.obsm["X_pca"] = adata.obsm["X_pca"].astype(np.float32)
    tm.get.growth(adata)
    adata.obsm["X_pca"][100, 7] += 1
    with refused(adata, "'X_pca' has changed"):
        tm.get.growth(adata)
