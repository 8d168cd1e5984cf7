"""Which metacells `tl.timo` solves on: its own, the user's, and other tools'."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import blobs, said, saved

import timo_sc as tm
from timo_sc._metacells import grouping


def course(seed=0, n=120):
    adata = blobs({time: {"A": (n, 0, 0), "B": (n, 0, 6)} for time in range(3)}, seed)
    rng = np.random.default_rng(seed)
    adata.obsm["X_noise"] = rng.normal(size=(adata.n_obs, 5))
    adata.obs["random"] = rng.choice(["x", "y"], adata.n_obs)
    return adata


def assert_as_fresh(adata, fresh, **options):
    for data in (adata, fresh):
        tm.tl.timo(data, **options)
    pd.testing.assert_frame_equal(
        tm.get.coupling(adata, 0, 2), tm.get.coupling(fresh, 0, 2), check_index_type=False, check_column_type=False
    )


@pytest.mark.parametrize(
    "first",
    [{"use_rep": "X_noise"}, {"groupby": "random"}, {"time_points": [0, 1]}, {"graining": 60}, {"n_pcs": 1}],
    ids=str,
)
def test_a_second_call_gives_what_a_fresh_object_would(first, tmp_path):
    adata = course()
    said(tm.tl.timo, adata, **{"groupby": "kind", **first})
    options = {"groupby": "kind", "use_rep": "X_pca", "time_points": [0, 1, 2]}
    assert_as_fresh(saved(adata, tmp_path, "h5ad"), course(), **options)


def test_new_values_under_the_same_keys_and_fewer_cells_count_too():
    adata = course()
    tm.tl.timo(adata, groupby="kind")
    adata.obsm["X_pca"] = course(1).obsm["X_pca"]
    assert_as_fresh(adata, course(1), groupby="kind")
    assert_as_fresh(adata[::2].copy(), course(1)[::2].copy(), groupby="kind")


@pytest.mark.parametrize("groupby", ["kind", None])
def test_metacells_that_still_fit_are_not_built_again(groupby, monkeypatch):
    adata = course()
    tm.tl.timo(adata, groupby=groupby)
    monkeypatch.setattr(grouping, "build", None)
    again = tm.tl.timo(adata[::-1], model="robust", copy=True)
    pd.testing.assert_series_equal(again.obs["metacell"], adata.obs["metacell"][::-1])


def test_time_points_that_are_taken_over_are_not_left_out_in_silence():
    adata = course()
    tm.tl.timo(adata, groupby="kind", time_points=[0, 1])
    (warning,) = said(tm.tl.timo, adata)
    assert "leaves out 2" in warning


def test_one_result_does_not_take_anothers_metacells():
    adata = course()
    tm.tl.timo(adata)
    first = tm.get.transition_edges(adata)
    tm.tl.timo(adata, groupby="kind", graining=60, key_added="coarse")
    pd.testing.assert_frame_equal(tm.get.transition_edges(adata), first)
    assert tm.get.coupling(adata, 0, 1, key="coarse").shape == (4, 4)


def test_the_users_edits_are_kept():
    adata = course()
    tm.tl.timo(adata, groupby="kind")
    adata.obs["metacell"] = adata.obs["metacell"].astype(str).replace({"0_1": "0_0"})
    tm.tl.timo(adata)
    assert tm.get.coupling(adata, 0, 1).shape == (11, 12)


@pytest.mark.parametrize("uns_merge", [None, "first"])
def test_joined_objects_get_new_metacells(uns_merge):
    parts = [course(0), course(1, n=70)]
    fresh = ad.concat(parts, index_unique="-")
    for part in parts:
        tm.tl.timo(part, groupby="kind")
    joined = ad.concat(parts, index_unique="-", uns_merge=uns_merge)
    assert len(said(tm.tl.timo, joined, groupby="kind")) == (uns_merge is None)
    assert_as_fresh(joined, fresh, groupby="kind")


@pytest.mark.parametrize(
    ("built", "why"),
    [({"use_rep": "X_noise", "groupby": "kind"}, "built in 'X_noise'"), ({"use_rep": "X_noise"}, "purity")],
)
def test_metacells_built_on_purpose_are_kept_with_a_warning(built, why):
    adata = course()
    tm.pp.metacells(adata, **built)
    before = adata.obs["metacell"].copy()
    warnings = [text for text in said(tm.tl.timo, adata, use_rep="X_pca", groupby="kind") if "may not fit" in text]
    assert len(warnings) == 1
    assert why in warnings[0]
    pd.testing.assert_series_equal(adata.obs["metacell"], before)


def test_names_reused_between_samples_are_noticed_without_labels():
    adata = course()
    adata.obs["SEACell"] = [f"SEACell-{i % 6}" for i in range(adata.n_obs)]
    assert any("do not lie together" in text for text in said(tm.tl.timo, adata, metacell_key="SEACell"))


@pytest.mark.parametrize("groupby", ["kind", None])
@pytest.mark.parametrize("code", [-1, -2, "Outliers", None])
def test_outliers_of_other_tools_are_not_pooled(code, groupby):
    adata, rng = course(), np.random.default_rng(0)
    theirs = pd.Series(10 * (adata.obs["kind"] == "B") + rng.integers(3, size=adata.n_obs)).astype(
        str if code == "Outliers" else object
    )
    adata.obs["metacell"] = theirs = theirs.mask(rng.random(adata.n_obs) < 0.25, code)
    (warning,) = said(tm.tl.timo, adata, groupby=groupby)
    assert "metacells of their own" in warning
    assert np.diag(tm.get.transitions(adata, 0, 1, groupby="kind")).min() > 0.9
    pd.testing.assert_series_equal(adata.obs["metacell"], theirs, check_names=False)


def test_solving_again_keeps_a_derived_column_that_is_its_input():
    adata = course()
    tm.tl.timo(adata, groupby="kind")
    tm.tl.descendants(adata, 0, "A", key_added="w")
    adata.obs["w"] += 1
    tm.tl.timo(adata, prior_growth="w")
    tm.tl.bootstrap(adata, n_boot=3)
    assert "w" in adata.obs


@pytest.mark.parametrize("uns_merge", [None, "same", "unique", "first"])
@pytest.mark.parametrize("step", [tm.pp.metacells, tm.tl.timo])
def test_joined_objects_are_noticed_however_their_records_were_merged(step, uns_merge):
    sizes = [(60, 120), (160, 40)]
    parts = [blobs({time: {"A": (a, 0, 0), "B": (b, 0, 6)} for time in range(2)}, a) for a, b in sizes]
    for part in parts:
        step(part, groupby="kind")
    joined = ad.concat(parts, index_unique="-", uns_merge=uns_merge)
    warnings = said(tm.tl.timo, joined, groupby="kind")
    if step is tm.tl.timo:
        assert joined.obs.groupby("metacell", observed=True)["kind"].nunique().max() == 1
    else:
        assert any("anndata.concat" in text for text in warnings)


def test_the_fates_of_joined_objects_do_not_outlive_their_couplings():
    parts = [course(seed) for seed in range(2)]
    for part in parts:
        tm.tl.timo(part, groupby="kind")
        tm.tl.fates(part)
    joined = ad.concat(parts, index_unique="-")
    said(tm.tl.timo, joined, groupby="kind")
    assert joined.obs.filter(like="timo_").columns.tolist() == ["timo_growth_rate", "timo_index"]
