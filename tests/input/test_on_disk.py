import anndata as ad
import dask.array
import h5py
import numpy as np
import pandas as pd
import pytest
import zarr
from helpers import assert_same_tables, small, solved, tables
from scipy import sparse

import timo_sc as tm
from timo_sc._data import coordinates, expression
from timo_sc._data.messages import InputError


@pytest.fixture
def expected():
    adata = small(genes=5)
    tm.tl.timo(adata, groupby="kind")
    return tm.get.transition_edges(adata)


@pytest.mark.parametrize("copy", [False, True])
def test_a_backed_file_is_neither_loaded_nor_changed(tmp_path, expected, copy):
    path = tmp_path / "cells.h5ad"
    small().write_h5ad(path)
    with h5py.File(path, "a") as file:  # an X whose values lie in a file that does not exist
        del file["var"]
        ad.io.write_elem(file, "var", pd.DataFrame(index=list("abcde")))
        matrix = file.create_dataset("X", (270, 5), "f4", external=[(str(tmp_path / "absent"), 0, 270 * 5 * 4)])
        matrix.attrs.update({"encoding-type": "array", "encoding-version": "0.2.0"})
    before, backed = path.read_bytes(), ad.read_h5ad(path, backed="r")
    backed.layers["added"] = np.ones(backed.shape)
    adata = tm.tl.timo(backed, groupby="kind", copy=copy) or backed
    assert adata.layers["added"].all()
    pd.testing.assert_frame_equal(tm.get.transition_edges(adata), expected)
    tm.tl.bootstrap(adata, n_boot=3)
    tm.tl.fates(adata)
    assert adata.isbacked
    assert ("timo" in backed.uns) != copy
    assert path.read_bytes() == before


def test_a_view_of_a_backed_file_needs_a_copy(tmp_path, expected):
    small(genes=5).write_h5ad(tmp_path / "cells.h5ad")
    view = ad.read_h5ad(tmp_path / "cells.h5ad", backed="r")[:180]
    with pytest.raises(InputError, match="copy=True"):
        tm.tl.timo(view)
    pd.testing.assert_frame_equal(tm.get.transition_edges(tm.tl.timo(view, groupby="kind", copy=True)), expected[:9])


def test_of_a_lazy_store_only_obs_and_the_embedding_are_read(tmp_path, expected):
    adata = small(genes=5)
    adata.layers["counts"], adata.obsm["X_other"] = adata.X.copy(), np.ones((270, 2))
    adata.write_zarr(store := tmp_path / "cells.zarr")
    for folder in ("X", "layers/counts", "obsm/X_other"):
        chunks = [path for path in (store / folder).rglob("[0-9]*") if path.is_file()]
        assert chunks
        for chunk in chunks:
            chunk.write_bytes(b"unreadable")
    lazy = ad.experimental.read_lazy(store)
    tm.tl.timo(lazy, groupby="kind")
    pd.testing.assert_frame_equal(tm.get.transition_edges(lazy), expected)


@pytest.mark.parametrize("form", ["zarr", "h5ad"])
def test_a_saved_result_can_be_opened_lazily(tmp_path, full, form):
    getattr(full, f"write_{form}")(tmp_path / f"full.{form}")
    lazy = ad.experimental.read_lazy(tmp_path / f"full.{form}")
    assert_same_tables(tables(full), tables(lazy))
    assert_same_tables(tables(full), tables(tm.tl.fates(lazy, 4, copy=True)))
    assert "timo_fate_A1" in lazy.obs
    tm.tl.fates(lazy, 4)
    assert "timo_fate_A1" not in lazy.obs


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
def test_expression_is_streamed_from_disk(tmp_path, monkeypatch, form):
    adata = solved(small(genes=12)[np.random.default_rng(0).permutation(270)].copy())
    genes = ["Gene9", "Gene1", "Gene4"]
    tm.tl.growth_genes(adata, genes)
    stored = adata.copy()
    stored.X = form(adata.X)
    stored.write_h5ad(tmp_path / "cells.h5ad")
    backed = ad.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    expected = tm.get.metacells(adata).X, tm.get.table(adata, "growth_genes"), tm.get.gene_trends(adata, genes)
    monkeypatch.setattr(expression, "_ENTRIES_AT_ONCE", 600)
    tm.tl.growth_genes(backed, genes)
    np.testing.assert_allclose(tm.get.metacells(backed).X, expected[0], rtol=1e-5)
    pd.testing.assert_frame_equal(tm.get.table(backed, "growth_genes"), expected[1])
    pd.testing.assert_frame_equal(tm.get.gene_trends(backed, genes), expected[2])


def test_a_lazy_copy_keeps_raw(tmp_path):
    adata = small(genes=3)
    adata.raw = adata
    adata.write_zarr(tmp_path / "raw.zarr")
    out = tm.tl.timo(ad.experimental.read_lazy(tmp_path / "raw.zarr"), groupby="kind", copy=True)
    np.testing.assert_array_equal(out.raw.X, adata.X)


@pytest.mark.parametrize("change", ["edited", "written anew"])
def test_a_lazy_embedding_that_changes_after_a_table_was_read_is_noticed(tmp_path, monkeypatch, change):
    monkeypatch.setattr(coordinates, "_ENTRIES_AT_ONCE", 200)
    adata = solved()
    adata.write_zarr(store := tmp_path / "cells.zarr")
    adata.obsm["X_pca"] = dask.array.from_zarr(store, "obsm/X_pca", chunks=(50, 4))
    pd.testing.assert_frame_equal(tm.get.growth(adata), tm.get.growth(adata))
    if change == "edited":
        adata.obsm["X_pca"][200, 0] = 50
    else:
        zarr.open(store)["obsm/X_pca"][:] = small(seed=1).obsm["X_pca"]
    with pytest.raises(InputError, match="has changed"):
        tm.get.growth(adata)
