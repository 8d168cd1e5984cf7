"""Maturity and families, and what the robust model makes of them."""

import numpy as np
import pytest
import truths
from helpers import blobs, doubts_ignored, refused, small

import timo_sc as tm

#: Stem cells become mature ones, and nothing grows. The other type is far away, and doubles its share.
MATURING = {
    0: {"stem": (480, 0), "mature": (80, 3), "other": (40, 0, 12)},
    1: {"stem": (240, 0), "mature": (280, 3), "other": (80, 0, 12)},
    2: {"stem": (80, 0), "mature": (360, 3), "other": (160, 0, 12)},
}


def growth(adata, **options):
    with doubts_ignored():
        tm.tl.timo(adata, **{"groupby": "kind", "model": "robust", "n_jobs": 1} | options)
    return tm.get.growth(adata, groupby="kind").query("source_time == 0").set_index("type")


def test_maturity_is_the_mean_time_step_of_such_cells():
    table = growth(blobs(MATURING))
    for kind in ("stem", "mature", "other"):
        shares = [MATURING[time][kind][0] for time in MATURING]
        assert table.loc[kind, "maturity"] == pytest.approx(np.average([0, 1, 2], weights=shares), abs=0.35)
    assert table.loc["stem", "family"] == table.loc["mature", "family"] != table.loc["other", "family"]


@pytest.mark.parametrize(
    "options",
    [{}, {"groupby": None}, {"time_points": [0, 1]}, {"use_rep": {(0, 1): "X_pca", (1, 2): "X_other"}}],
    ids=["labels", "no labels", "two times", "an embedding for each pair"],
)
def test_maturing_is_not_growth_but_an_unrelated_type_still_grows(options):
    adata = blobs(MATURING)
    adata.obsm["X_other"] = adata.obsm["X_pca"][:, ::-1] * 7
    table = growth(adata, **options)
    np.testing.assert_allclose(table.loc[["stem", "mature", "other"], "growth"], [0.93, 0.93, 2], atol=0.25)
    assert tm.get.transitions(adata, 0, 1, groupby="kind").loc["stem", "mature"] > 0.35


def test_without_the_penalty_the_mature_type_is_taken_to_grow():
    assert growth(blobs(MATURING), maturation=0, lambda1=0.001).loc["mature", "growth"] > 2


def test_young_cells_may_outgrow_mature_ones():
    adata = blobs(
        {0: {"young": (200, 0), "old": (100, 3)}, 1: {"young": (260, 0), "old": (40, 3)}, 2: {"old": (300, 3)}}
    )
    table = growth(adata)
    assert table.loc["young", "maturity"] < table.loc["old", "maturity"]
    assert table.loc["young", "growth"] > 1.2


def test_a_known_lineage_says_who_is_related():
    table = growth(blobs(MATURING), allowed=[("stem", "other")])
    assert table.loc["stem", "family"] == table.loc["other", "family"] != table.loc["mature", "family"]


def test_lineages_that_move_apart_are_no_family():
    parting = {t: {"A": (200 - 60 * t, 3 + 4 * t), "B": (100 + 60 * t, 0, 3 + 4 * t)} for t in range(3)}
    table = growth(blobs(parting))
    assert table["family"].nunique() == 2
    np.testing.assert_allclose(table["growth"], [0.7, 1.6], atol=0.1)


def test_a_batch_effect_changes_neither_maturity_nor_growth():
    here, there = (truths.tree(1, n_cells=400).adata for _ in range(2))
    tm.pp.metacells(here, groupby="cell_type")
    there.obs["metacell"] = here.obs["metacell"]
    there.obsm["X_pca"] += np.random.default_rng(0).normal(0, 2, (7, 20))[there.obs["day"]]
    for adata in (here, there):
        with doubts_ignored():
            tm.tl.timo(adata, groupby="cell_type", model="robust")
    columns = ["growth", "maturity", "family"]
    np.testing.assert_allclose(tm.get.growth(there)[columns], tm.get.growth(here)[columns], atol=1e-4)


@pytest.mark.parametrize("value", [-1, np.inf, np.nan, "firm", True])
def test_a_bad_maturation_is_refused(value):
    adata = small()
    with refused(adata, "`maturation` must be a number of at least 0"):
        tm.tl.timo(adata, model="robust", maturation=value)
