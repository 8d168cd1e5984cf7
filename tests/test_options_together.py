"""Every option of `tl.timo` at once, through every later step, on an AnnData and on a MuData."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_tables, doubts_ignored, small

import timo_sc as tm

mudata = pytest.importorskip("mudata")


def course():
    adata, rng = small(n=120, genes=60), np.random.default_rng(0)
    cell = np.arange(adata.n_obs)
    adata.obs = adata.obs.assign(
        arm=np.where(cell // 3 % 2, "drug", "control"), clone=np.where(cell % 120 < 60, cell % 30, -1)
    )
    adata.obs["prior"] = np.where(adata.obs["kind"] == "a", 1.5, 1)
    adata.obsm["X_lsi"] = 100 * small(n=120, seed=1, dims=3).obsm["X_pca"]
    adata.obsm["spatial"] = adata.obsm["X_pca"][:, :2] * np.where(adata.obs[["time"]] == 1, [-3, 3], 1) + rng.normal(
        0, 0.1, (360, 2)
    )
    return adata


def every_step(data, use_rep):
    evidence = {"prior_growth": "prior", "clone_key": "clone", "allowed": [("a", "b")], "spatial_key": "spatial"}
    with doubts_ignored():
        tm.tl.timo(data, "time", groupby="kind", use_rep=use_rep, model="robust", graining=8, **evidence)
    tm.tl.bootstrap(data, n_boot=6, spans=[(0, 2)])
    tm.tl.sensitivity(data, lambda1=[1], epsilon=[], graining=[])
    tm.tl.compare_conditions(data, "arm", n_boot=4)
    tm.tl.validate(data, clone_key="clone")
    tm.tl.fates(data)
    tm.tl.ancestors(data, 2, "a")
    tm.tl.driver_genes(data)
    tm.tl.growth_genes(data)
    for plot in (tm.pl.transitions, tm.pl.lineage, tm.pl.growth, tm.pl.fates, tm.pl.metacells, tm.pl.sensitivity):
        plot(data)
    tm.pl.over_time(data, "timo_ancestors", basis="timo_spatial")
    stored = {name: tm.get.table(data, name) for name in ("compare_conditions", "validate", "driver_genes")}
    return stored | {
        "edges": tm.get.transition_edges(data),
        "span": tm.get.transition_edges(data, source=0, target=2),
        "growth": tm.get.growth(data),
        "diagnostics": tm.get.diagnostics(data),
        "metacells": tm.get.metacells(data).to_df(),
        "quality": tm.metrics.metacell_quality(data),
    }


def test_they_combine_and_bind_every_step():
    adata = course()
    modalities = {
        "rna": ad.AnnData(adata.X, adata.obs[[]], adata.var, obsm={"X_pca": adata.obsm["X_pca"]}),
        "atac": ad.AnnData(np.zeros((360, 2)), adata.obs[[]], obsm={"X_lsi": adata.obsm["X_lsi"]}),
    }
    data = mudata.MuData(modalities)
    data.obs, data.obsm["spatial"] = adata.obs.copy(), adata.obsm["spatial"]
    found = every_step(adata, ["X_pca", "X_lsi"])
    assert_same_tables(found, every_step(data, ["rna:X_pca", "atac:X_lsi"]))

    assert (found["diagnostics"]["clone_share"] > 0.1).all()
    edges = pd.concat([found["edges"], found["span"], found["compare_conditions"].query("quantity == 'transition'")])
    forbidden = edges.query("source != target and not (source == 'a' and target == 'b')")
    assert not forbidden[["probability", "range_high", "reference", "other"]].fillna(0).to_numpy().any()
    assert found["edges"].query("source == 'c' and target == 'c'")["ci_low"].tolist() == [1, 1]
