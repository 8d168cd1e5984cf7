"""Several embeddings, in an AnnData or a MuData."""

from importlib.metadata import version

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from evidence import two_modalities
from helpers import refused, said, saved, small, solved

import timo_sc as tm

mudata = pytest.importorskip("mudata")

BOTH = ["X_pca", "X_lsi"]


def course():
    adata = small(genes=5)
    adata.obsm["X_lsi"] = 100 * small(seed=1, dims=3).obsm["X_pca"]
    return adata


def multimodal(adata):
    """The same cells as a MuData, in another order in one modality."""
    rna = ad.AnnData(adata.X, adata.obs.copy(), adata.var, obsm={"X_pca": adata.obsm["X_pca"]})
    atac = ad.AnnData(np.zeros((adata.n_obs, 2)), adata.obs[[]], obsm={"X_lsi": adata.obsm["X_lsi"]})[::-1].copy()
    data = mudata.MuData({"rna": rna, "atac": atac})
    data.obs["time"] = adata.obs["time"]
    return data


@pytest.mark.parametrize("weights", [None, [3, 1]])
def test_each_modality_is_scaled_to_its_share_of_the_variance(weights):
    adata, shares = course(), (0.75, 0.25) if weights else (0.5, 0.5)
    parts = [
        adata.obsm[key] * np.sqrt(share / adata.obsm[key].var(axis=0).sum())
        for key, share in zip(BOTH, shares, strict=True)
    ]
    adata.obsm["by hand"] = np.hstack(parts)
    solved(adata, use_rep=BOTH, rep_weights=weights, scale_cost=None)
    solved(adata, use_rep="by hand", scale_cost=None, key_added="by hand")
    pd.testing.assert_frame_equal(tm.get.coupling(adata, 0, 2), tm.get.coupling(adata, 0, 2, key="by hand"), atol=1e-9)


def test_two_modalities_trace_what_neither_does_alone():
    adata = two_modalities(100)
    traced = {}
    for use_rep in ("X_rna", ["X_rna", "X_atac"]):
        tm.tl.timo(adata, groupby="cell_type", use_rep=use_rep, model="robust")
        traced[len(use_rep) == 2] = np.diag(tm.get.transitions(adata, 0, 1, normalize="target"))
    assert traced[True].min() > 0.9 > traced[False].max()


@pytest.mark.parametrize("form", ["h5ad", "zarr"])
def test_they_are_taken_over_saved_and_watched(form, tmp_path):
    adata = course()
    tm.pp.metacells(adata, groupby="kind", use_rep=BOTH, rep_weights=[1, 4])
    tm.tl.timo(adata)
    back = saved(adata, tmp_path, form)[::-1].copy()
    assert list(back.uns["timo"]["params"]["rep_weights"]) == [0.2, 0.8]
    for data in (adata, back):
        tm.tl.bootstrap(data, n_boot=5)
    np.testing.assert_allclose(tm.get.growth(back)["se"], tm.get.growth(adata)["se"], atol=1e-5)
    back.obsm["X_lsi"][0, 0] += 50
    with refused(back, "has changed"):
        tm.get.growth(back)


def test_a_mudata_gives_the_same_and_survives_saving(tmp_path):
    adata = solved(course(), use_rep=BOTH, model="robust")
    data = multimodal(adata[:, :].copy())
    tm.tl.timo(
        data,
        groupby="rna:kind",
        metacell_key="rna:own",
        use_rep=["rna:X_pca", "atac:X_lsi"],
        model="robust",
        time_key="time",
    )
    if None in data.mod["rna"].layers and version("mudata") < "0.4":
        pytest.skip("this mudata cannot write the layers of this anndata")
    data.write(tmp_path / "saved.h5mu")
    data = mudata.read_h5mu(tmp_path / "saved.h5mu")
    for each in (adata, data):
        tm.tl.bootstrap(each, n_boot=5)
        tm.tl.fates(each)
        tm.tl.driver_genes(each)
    pd.testing.assert_frame_equal(tm.get.transition_edges(data), tm.get.transition_edges(adata), check_dtype=False)
    np.testing.assert_allclose(data.obs["timo_fate_a"], adata.obs["timo_fate_a"])
    np.testing.assert_allclose(*(tm.get.table(each, "driver_genes")["effect"] for each in (adata, data)))


def test_cells_that_lack_a_modality_are_counted():
    data = multimodal(course())
    data = mudata.MuData({"rna": data.mod["rna"], "atac": data.mod["atac"][7:].copy()})
    with pytest.raises(ValueError, match="7 cells lack the modality of 'atac:X_lsi'"):
        tm.tl.timo(data, "rna:time", use_rep=["rna:X_pca", "atac:X_lsi"])
    assert "timo" not in data.uns


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"use_rep": []}, "`use_rep` must be"),
        ({"use_rep": ["X_pca", "X_pca"]}, "different keys"),
        ({"use_rep": ["X_pca", "X_adt"]}, "'X_adt'` is not in `adata.obsm`"),
        ({"use_rep": BOTH, "rep_weights": [1]}, "`rep_weights` must have one number for each"),
        ({"use_rep": BOTH, "rep_weights": [1, -1]}, "`rep_weights` must be a number of at least 0"),
    ],
)
def test_bad_modalities(options, match):
    adata = course()
    with refused(adata, match):
        tm.tl.timo(adata, **options)


@pytest.mark.parametrize("change", [lambda part: part[::-1], lambda part: part[10:]], ids=["sorted", "filtered"])
def test_a_modality_that_was_changed_alone_is_refused(change):
    data = multimodal(course())
    data.mod["atac"] = change(data["atac"]).copy()
    with pytest.raises(ValueError, match=r"'atac' no longer has the cells.*update"):
        tm.tl.timo(data, use_rep=["rna:X_pca", "atac:X_lsi"])


def test_a_sorted_modality_gives_the_same_result_after_an_update():
    options = {"use_rep": ["rna:X_pca", "atac:X_lsi"], "groupby": "rna:kind", "metacell_key": "rna:own"}
    expected, data = solved(multimodal(course()), **options), multimodal(course())
    data.mod["atac"] = data["atac"][::-1].copy()
    data.update()
    np.testing.assert_allclose(tm.get.coupling(solved(data, **options), 0, 1), tm.get.coupling(expected, 0, 1))


@pytest.mark.parametrize(
    ("cells", "says"), [([100], "far cells ('cell100') or shifts"), (slice(180, None), "from shifts")]
)
def test_a_modality_that_its_own_scale_mutes_is_named(cells, says):
    adata = course()
    adata.obsm["X_lsi"][cells] += 1e5
    (warning,) = [text for text in said(solved, adata, use_rep=BOTH) if "less than its weight" in text]
    assert "'X_lsi'" in warning
    assert says in warning
    assert not any("its weight" in text for text in said(solved, adata, use_rep=BOTH, rep_weights=[1, 0]))


@pytest.mark.filterwarnings("ignore:.*may not fit")
def test_a_bare_modality_stands_for_its_components_which_are_computed_if_need_be():
    adata = course()
    data = multimodal(adata)
    solved(data, groupby="rna:kind", metacell_key="rna:own", use_rep=["rna", "atac:X_lsi"])
    np.testing.assert_allclose(tm.get.coupling(data, 0, 1), tm.get.coupling(solved(adata, use_rep=BOTH), 0, 1))
    alone = small(genes=40)
    del alone.obsm["X_pca"]
    data = mudata.MuData({"airr": ad.AnnData(obs=alone.obs[[]][::-1]), "gex": alone.copy()})
    solved(data, groupby="gex:kind", metacell_key="gex:own", epsilon=0.001)
    solved(alone, epsilon=0.001)
    np.testing.assert_allclose(data["gex"].obsm["X_pca"], alone.obsm["X_pca"])
    np.testing.assert_allclose(tm.get.coupling(data, 0, 1), tm.get.coupling(alone, 0, 1), atol=1e-8)


@pytest.mark.xdist_group("cellrank")
@pytest.mark.filterwarnings("ignore")
def test_a_modality_with_other_cells_keeps_its_labels_and_its_kernel():
    rna = course()
    rna.obs["kind"], rna.obsm["X_umap"] = rna.obs["kind"].cat.codes, rna.obsm["X_pca"][:, :2]
    data = mudata.MuData({"atac": ad.AnnData(obs=rna.obs[[]][::-1]), "rna": (rna := rna[5:].copy()).copy()})
    solved(data, groupby="rna:kind", metacell_key="rna:own")
    np.testing.assert_allclose(tm.get.transitions(data, 0, 1), tm.get.transitions(solved(rna), 0, 1))
    assert list(map(str, tm.get.transitions(data, 0, 1).index)) == ["0", "1", "2"]
    np.testing.assert_allclose(*(tm.get.metacells(each).obsm["X_umap"] for each in (data, rna)))
    ours, alone = (tm.get.cellrank_kernel(each, "cell") for each in (data, rna))
    np.testing.assert_allclose(ours.transition_matrix.toarray(), alone.transition_matrix.toarray(), atol=1e-8)
    pd.testing.assert_frame_equal(ours.adata.to_df(), rna.to_df())
    assert {"kind", "rna:kind", "timo_growth_rate", "X_umap"} <= {*ours.adata.obs, *ours.adata.obsm}
