"""Genes in `.raw`, under symbols, or in a modality."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import refused, small, solved
from scipy import sparse

import timo_sc as tm

pytestmark = pytest.mark.filterwarnings("ignore:.*not on the scale")  # these few genes were never normalised


def outputs(adata, **options):
    genes = ["Gene7", "gene2"]
    tm.tl.driver_genes(adata, genes=genes, **options)
    tm.tl.growth_genes(adata, genes, **options)
    tm.pp.growth_prior(adata, "time", proliferation=genes, days=1, **options)
    tm.pp.pair_pca(adata, "time", genes=genes, **options)
    return [
        tm.get.table(adata, "driver_genes"),
        tm.get.table(adata, "growth_genes"),
        tm.get.gene_trends(adata, genes, **options),
        tm.get.metacells(adata, **options).to_df(),
        adata.obs[["growth_prior"]],
        pd.DataFrame(adata.obsm["X_pair_pca_odd"]),
    ]


def assert_same(found, expected):
    for first, second in zip(found, expected, strict=True):
        pd.testing.assert_frame_equal(first, second, check_dtype=False, check_column_type=False, atol=1e-5)


@pytest.fixture(scope="module")
def expected():
    return outputs(solved(small(genes=100)))


def test_genes_in_raw_under_symbols_are_pointed_to_and_read(expected):
    adata = small(genes=100)
    adata.var["symbol"] = adata.var_names
    adata.var_names = [f"ENSG{i}" for i in range(100)]
    adata.raw = adata
    adata = solved(adata[:, :3].copy())
    with refused(adata, r"`adata.raw.var\['symbol'\]` has 1 of them: pass `use_raw=True` and `gene_symbols='symbol'`"):
        tm.get.gene_trends(adata, "Gene7")
    with pytest.warns(UserWarning, match="has 1 of them: pass `use_raw=True`"):
        tm.get.gene_trends(adata, ["Gene1", "Gene7"], gene_symbols="symbol")
    with refused(adata, "not a column of `adata.var`, which has 'symbol'"):
        tm.tl.growth_genes(adata, gene_symbols="name")
    with refused(adata, "name two matrices"):
        tm.tl.growth_genes(adata, use_raw=True, layer="counts")
    assert_same(outputs(adata, use_raw=True, gene_symbols="symbol"), expected)


def test_missing_and_repeated_symbols():
    adata = solved(small(genes=3))
    adata.var["symbol"] = ["A", None, "A"]
    assert tm.get.metacells(adata, gene_symbols="symbol").var_names.tolist() == ["A", "Gene1", "A-1"]
    with refused(adata, "matching several genes"):
        tm.get.gene_trends(adata, "A", gene_symbols="symbol")
    with refused(adata, "no `adata.raw`"):
        tm.get.metacells(adata, use_raw=True)


@pytest.mark.filterwarnings("ignore::FutureWarning:mudata")
@pytest.mark.parametrize(("name", "layer", "form"), [("RNA", None, np.asarray), ("gex", "gex:X", sparse.csc_matrix)])
def test_genes_of_a_modality_are_aligned_with_the_cells(expected, name, layer, form):
    mudata, adata = pytest.importorskip("mudata"), small(genes=100)
    atac = ad.AnnData(np.zeros((270, 2)), adata.obs[[]])
    rna = ad.AnnData(form(adata.X), adata.obs[[]], adata.var)[np.random.default_rng(0).permutation(270)].copy()

    def joined(rna):
        data = mudata.MuData({"atac": atac, name: rna})
        data.obs[adata.obs.columns] = adata.obs
        data.obsm["X_pca"] = adata.obsm["X_pca"]
        return solved(data)

    data = joined(rna)
    assert_same(outputs(data, layer=layer), expected)
    if layer:
        with refused(data, "Cannot tell which of the modalities 'atac', 'gex'"):
            tm.get.gene_trends(data, "Gene1")
    with pytest.raises(ValueError, match=f"5 cells lack the modality `adata.'{name}'.`"):
        tm.get.gene_trends(joined(rna[5:].copy()), "Gene1", layer=layer)
