import tracemalloc

import anndata as ad
import numpy as np
import pytest
from helpers import refused, saved, small, solved
from scipy import sparse

import timo_sc as tm
from timo_sc._core.statistics import components
from timo_sc._data import expression


def course(n=60, genes=40):
    adata = small((0, 1, 2, 3), n, genes=genes)
    adata.X[:, :4] += adata.obsm["X_pca"] * [1, 0.7, 0.5, 2]
    return adata[np.random.default_rng(0).permutation(adata.n_obs)].copy()


def assert_components(result, adata, atol=1e-4):
    for pair, key in enumerate(result.uns["X_pair_pca"]["pair_keys"]):
        cells = adata.obs["time"].isin([pair, pair + 1]).to_numpy()
        left, singular, _ = np.linalg.svd(
            adata.X[cells] - adata.X[cells].mean(axis=0, dtype=float), full_matrices=False
        )
        found, expected = result.obsm[key][cells], (left * singular)[:, :3]
        np.testing.assert_allclose(found * np.sign((found * expected).sum(axis=0)), expected, atol=atol)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
def test_components_from_disk_are_those_of_each_pair(tmp_path, monkeypatch, form):
    adata = course()
    ad.AnnData(form(adata.X), adata.obs).write_h5ad(tmp_path / "cells.h5ad")
    backed = ad.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    monkeypatch.setattr(expression, "_ENTRIES_AT_ONCE", 2000)
    tm.pp.pair_pca(backed, n_comps=3)
    assert_components(backed, adata)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_lazy_expression(tmp_path):
    pytest.importorskip("dask")
    pytest.importorskip("xarray")
    adata = course()
    ad.AnnData(sparse.csr_matrix(adata.X), adata.obs).write_h5ad(tmp_path / "cells.h5ad")
    assert_components(tm.pp.pair_pca(ad.experimental.read_lazy(tmp_path / "cells.h5ad"), n_comps=3, copy=True), adata)


@pytest.mark.parametrize("n", [3, 150])
def test_many_genes_converge_on_the_same_components(monkeypatch, n):
    monkeypatch.setattr(components, "_EXACT_UP_TO", 0)
    monkeypatch.setattr(components, "_START_COLUMNS", 0)
    adata = course(n, genes=250)
    tm.pp.pair_pca(adata, n_comps=3)
    assert_components(adata, adata, atol=0.02)


def test_a_programme_of_many_weak_genes_is_found_among_sparse_noise():
    rng = np.random.default_rng(0)
    state = np.arange(1_200) % 2
    rates = np.where(np.arange(2_500) < 1_100, 0.3, 0.05 + 0.1 * state[:, None])  # the most variable know nothing
    matrix = sparse.csr_array(rng.poisson(rates), dtype=np.float32)
    mean, axes = components.principal_axes(lambda: [matrix[:500], matrix[500:]], 5)
    assert abs(np.corrcoef(components.scores(matrix, mean, axes)[:, 0], state)[0, 1]) > 0.95


def test_the_matrix_is_not_copied(monkeypatch):
    monkeypatch.setattr(expression, "_ENTRIES_AT_ONCE", 200_000)
    adata = small((0, 1), 6000, genes=150)
    tracemalloc.start()
    tm.pp.pair_pca(adata, n_comps=3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < adata.X.nbytes / 3


@pytest.mark.parametrize("form", ["h5ad", "zarr"])
def test_the_saved_entry_is_a_use_rep(tmp_path, form):
    adata = course()
    adata.var["highly_variable"] = np.arange(40) < 4
    tm.pp.pair_pca(adata)
    assert adata.obsm["X_pair_pca_even"].shape == (240, 4)
    by_name = solved(saved(adata, tmp_path, form), use_rep="X_pair_pca")
    solved(adata, use_rep={(0, 1): "X_pair_pca_even", (1, 2): "X_pair_pca_odd", (2, 3): "X_pair_pca_even"})
    np.testing.assert_allclose(by_name.obs["timo_growth_rate"], adata.obs["timo_growth_rate"])


def test_only_its_own_keys_are_overwritten():
    adata = course()
    tm.pp.pair_pca(adata)
    tm.pp.pair_pca(adata, time_points=[1, 3])
    assert "X_pair_pca_odd" not in adata.obsm
    assert np.isnan(adata.obsm["X_pair_pca_even"][:, 0]).sum() == 120
    with refused(adata, "clashes"):
        tm.pp.pair_pca(adata, key_added="X_pca")
