"""Objects without `X_pca`."""

import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from helpers import said, small

import timo_sc as tm


@pytest.mark.parametrize("key", ["X_PCA", "PCA", "pca", "X.pca"])
def test_another_spelling_is_used(key):
    adata = small(genes=20)
    adata.obsm[key] = adata.obsm.pop("X_pca")
    tm.tl.timo(adata, groupby="kind")
    assert adata.uns["timo"]["params"]["use_rep"] == key
    assert "X_pca" not in adata.obsm


def test_another_latent_space_is_named():
    adata = small(genes=20)
    adata.obsm["X_scVI"] = adata.obsm["X_umap"] = adata.obsm.pop("X_pca")
    (warning,) = said(tm.pp.metacells, adata, groupby="kind")
    assert "If 'X_scVI' is the embedding" in warning


@pytest.mark.parametrize("total", [None, 30, 1e4, 1e6])
def test_expression_that_is_not_logged_is_noticed(total):
    adata = small(genes=40)
    del adata.obsm["X_pca"]
    adata.X = np.expm1(adata.X).round()
    if total:
        sc.pp.normalize_total(adata, target_sum=total)
    (warning,) = said(tm.pp.metacells, adata, groupby="kind", copy=True)
    assert "normalised and logged" in warning
    sc.pp.log1p(adata)
    assert not said(tm.pp.metacells, adata, groupby="kind")


def test_missing_flags_of_variable_genes_count_as_false():
    first, second = small(genes=20), small(genes=20)
    first.var["highly_variable"] = pd.array([True] * 8 + [None] * 12, dtype="boolean")
    second.var["highly_variable"] = [True] * 8 + [False] * 12
    for adata in (first, second):
        del adata.obsm["X_pca"]
        tm.pp.metacells(adata, groupby="kind")
    np.testing.assert_array_equal(first.obsm["X_pca"], second.obsm["X_pca"])


@pytest.mark.parametrize(
    ("key", "for_neighbours", "named"),
    [("X_pca_harmony", False, True), ("X_scVI", False, True), ("mine", True, True), ("mine", False, False)],
)
def test_a_corrected_embedding_is_named_unless_one_was_chosen(key, for_neighbours, named):
    adata = small()
    adata.obsm[key] = adata.obsm["X_pca"] + 1
    adata.uns["graph"] = {"params": {"use_rep": key if for_neighbours else "X_pca"}}
    warnings = said(tm.tl.timo, adata, groupby="kind", copy=True)
    assert [f"Pass `use_rep={key!r}`" in text for text in warnings] == [True] * named
    tm.tl.timo(adata, groupby="kind", use_rep="X_pca")
