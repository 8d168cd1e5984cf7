import anndata as ad
import numpy as np
import pytest
import scanpy as sc
from helpers import refused, said, small
from scipy import sparse

import timo_sc as tm
from timo_sc._data.gene_sets import GENE_SETS

SCORES = {"proliferation": "cycling", "apoptosis": "dying"}


def scored(times, column="time"):
    adata = small(times, n=3)
    adata.obs[column] = adata.obs.pop("time")
    adata.obs["cycling"], adata.obs["dying"] = 9.0, 0.1  # birth 1.7 and death 1 a day
    return adata


def with_symbols(organism):
    adata = small(["D0", "D1"], genes=700)
    adata.X *= np.random.default_rng(0).random(adata.shape)
    adata.X = np.log1p(1e4 * adata.X / adata.X.sum(axis=1, keepdims=True), dtype=float)
    symbols = list(dict.fromkeys(gene for genes in GENE_SETS[organism].values() for gene in genes))
    adata.var_names = [*symbols, *adata.var_names[len(symbols) :]]
    return adata


@pytest.mark.parametrize(
    ("times", "column", "days", "lengths"),
    [
        (["0d", "12h", "3d"], "time", None, [0.5, 2.5]),
        (["E7.5", "E8", "E10"], "time", None, [0.5, 2]),
        ([0, 2, 5], "culture_day", None, [2, 3]),
        ([0, 6, 30], "hpf", None, [0.25, 1]),
        ([0, 2, 5], "time", 2, [2, 2]),
        (["2-cell", "4-cell", "8-cell"], "time", [1, 0.5], [1, 0.5]),
    ],
)
def test_the_factor_spans_the_real_interval(times, column, days, lengths):
    adata = scored(times, column)
    tm.pp.growth_prior(adata, column, days=days, **SCORES)
    np.testing.assert_allclose(adata.obs["growth_prior"][::3], np.exp(0.7 * np.r_[lengths, np.nan]))


def test_what_cannot_be_used_is_refused():
    adata = scored([0, 1, 2])
    for match, options in {
        "does not tell how long '0 → 1', '1 → 2' lasts. Pass `days=`": {},
        "one for each": {"days": [1, 2, 3]},
        "must be a positive number": {"days": 0},
        "too long": {"days": 900},
        "would overwrite": {"days": 1, "key_added": "cycling"},
        "`organism` must be one of": {"organism": "worm"},
    }.items():
        with refused(adata, match):
            tm.pp.growth_prior(adata, **SCORES, **options)
    adata = small(["D0", "D1"], genes=5)
    with refused(adata, "Cannot tell the organism"):
        tm.pp.growth_prior(adata)
    with refused(adata, "too few controls"):
        tm.pp.growth_prior(adata, proliferation=["Gene1"])


@pytest.mark.parametrize(("organism", "form"), [("human", np.asarray), ("mouse", sparse.csc_matrix)])
def test_scores_from_disk_are_scanpys(tmp_path, organism, form):
    adata = with_symbols(organism)
    adata.X = form(adata.X)
    adata.write_h5ad(tmp_path / "cells.h5ad")
    backed = ad.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    tm.pp.growth_prior(backed)
    for kind, genes in GENE_SETS[organism].items():
        sc.tl.score_genes(adata, genes)
        adata.obs[kind] = adata.obs["score"]
        np.testing.assert_allclose(backed.obs[f"growth_prior_{kind}"], adata.obs[kind], atol=1e-6)
    tm.pp.growth_prior(adata, proliferation="proliferation", apoptosis="apoptosis")
    np.testing.assert_allclose(backed.obs["growth_prior"], adata.obs["growth_prior"], rtol=1e-5)


def test_doubtful_input_is_named():
    adata = with_symbols("human")
    adata.raw = adata
    with refused(filtered := adata[:, 400:].copy(), "Only 0 of .* pass `use_raw=True`"):
        tm.pp.growth_prior(filtered, organism="human")
    with pytest.warns(UserWarning, match="more than 1,000-fold"):
        tm.pp.growth_prior(adata, days=100)
    adata.X = np.round(adata.X * 3)
    with pytest.warns(UserWarning, match="not logged"):
        tm.pp.growth_prior(adata)


def test_the_time_column_is_that_of_the_metacells():
    adata = scored([0, 1, 2], "day")
    adata.obs["age"] = adata.obs["day"].map({0: "0h", 1: "6h", 2: "12h"})
    tm.pp.metacells(adata, "age", groupby="kind")
    tm.pp.growth_prior(adata, **SCORES)
    np.testing.assert_allclose(adata.obs["growth_prior"][:6], np.exp(0.7 / 4))


@pytest.mark.parametrize(("time_points", "doubted"), [(["D0", "D2"], True), (["D1", "D2"], False)])
def test_a_prior_for_other_intervals_is_doubted(time_points, doubted):
    adata = scored(["D0", "D1", "D2"])
    tm.pp.growth_prior(adata, **SCORES)
    warnings = said(tm.tl.timo, adata, groupby="kind", prior_growth="growth_prior", time_points=time_points)
    assert any("not over 'D0 → D2'" in text for text in warnings) == doubted


def test_scaled_expression_is_doubted():
    adata = with_symbols("human")
    sc.pp.scale(adata)
    with pytest.warns(UserWarning, match="negative values.*scale"):
        tm.pp.growth_prior(adata)


@pytest.mark.parametrize(("total", "base", "form"), [(1e6, None, sparse.csr_matrix), (None, 2, np.asarray)])
def test_the_prior_is_the_same_on_any_scale_that_can_be_undone(total, base, form):
    usual, other = with_symbols("human"), with_symbols("human")
    other.X = form(np.expm1(other.X))
    sc.pp.normalize_total(other, target_sum=total)
    sc.pp.log1p(other, base=base)
    priors = [tm.pp.growth_prior(each, copy=True).obs["growth_prior"] for each in (usual, other)]
    np.testing.assert_allclose(*priors, rtol=1e-3)
    sc.pp.scale(other, zero_center=False, max_value=10)
    (warning,) = said(tm.pp.growth_prior, other)
    assert "not on the scale of log counts per 10,000" in warning
