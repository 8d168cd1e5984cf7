"""Positions, each time point in a frame of its own."""

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from helpers import refused, said, saved
from scipy.stats import ortho_group

import timo_sc as tm

pytestmark = pytest.mark.filterwarnings("ignore:.*follows drift")


def tissue(dims=2, n=400, frames=None, signal=1.0):
    """The same places at three times. Expression tells them apart only roughly, and `place` says how well."""
    rng = np.random.default_rng(0)
    place = rng.gamma(3, 1, (n, dims)) * np.array([3.0, 2, 1])[:dims]
    expression = [
        signal * (place - place.mean(axis=0)) / place.std(axis=0) + rng.normal(size=(n, dims)) for _ in range(3)
    ]
    positions = [place + rng.normal(0, 0.05, place.shape) for _ in range(3)]
    if frames is not None:
        turns = ortho_group.rvs(dims, 2, random_state=frames)
        positions[1:] = [7.0 ** (2 * t - 1) * positions[t + 1] @ turns[t] + 1e3 for t in range(2)]
    obs = pd.DataFrame({"time": np.repeat(range(3), n), "kind": "one", "side": np.tile(place[:, 0] > 8, 3)})
    return AnnData(obs=obs.rename(index=str), obsm={"X_pca": np.vstack(expression), "spatial": np.vstack(positions)})


@pytest.mark.parametrize("model", ["paper", "robust"])
@pytest.mark.parametrize("dims", [2, 3])
def test_frames_do_not_matter_and_are_aligned(dims, model):
    plain, turned = tissue(dims), tissue(dims, frames=dims)
    for adata in (plain, turned):
        tm.tl.timo(adata, groupby="kind", spatial_key="spatial", model=model)
    pd.testing.assert_frame_equal(tm.get.coupling(plain, 0, 2), tm.get.coupling(turned, 0, 2), atol=1e-6)
    error = np.linalg.norm(turned.obsm["timo_spatial"] - plain.obsm["spatial"], axis=1)
    assert error.mean() < 0.15 * np.sqrt(plain.obsm["spatial"].var(axis=0).sum())


@pytest.mark.parametrize("groupby", ["kind", None])
def test_space_sharpens_ancestry_and_metacells(groupby):
    found = {}
    for key in (None, "spatial"):
        adata = tissue(frames=0)
        tm.tl.timo(adata, groupby=groupby, spatial_key=key, spatial_weight=0.8)
        compactness = tm.metrics.metacell_quality(adata, use_rep="spatial").query("time == 0")["compactness"].mean()
        found[key] = np.diag(tm.get.transitions(adata, 0, 1, groupby="side")).mean(), compactness
    assert found["spatial"][0] > found[None][0] + 0.1
    assert found["spatial"][1] < found[None][1] / 2


@pytest.mark.parametrize("form", ["h5ad", "zarr"])
def test_space_is_taken_over_saved_and_watched(form, tmp_path):
    adata = tissue(frames=1)
    tm.pp.metacells(adata, groupby="kind", spatial_key="spatial", spatial_weight=0.8)
    tm.tl.timo(adata)
    adata = saved(adata, tmp_path, form)
    assert adata.uns["timo"]["params"]["spatial_weight"] == 0.8
    tm.tl.bootstrap(adata, n_boot=20, groupby="side", interval="percentile")
    stays = tm.get.transition_edges(adata, groupby="side").query("source == target")
    assert stays["ci_low"].min() > 0.7
    adata.obsm["spatial"][:20] += 5
    with refused(adata, "positions in 'spatial' have changed"):
        tm.get.growth(adata)


def test_the_alignment_goes_with_the_result():
    adata = tissue()
    tm.tl.timo(adata, groupby="kind", spatial_key="spatial")
    tm.tl.timo(adata)
    assert "timo_spatial" not in adata.obsm


def test_an_alignment_without_support_is_doubted():
    assert any("turned or mirrored" in text for text in said(tm.tl.timo, tissue(signal=0), spatial_key="spatial"))


def test_bad_positions():
    adata = tissue()
    adata.obsm["four"], adata.obsm["spatial"][5, 0] = np.zeros((adata.n_obs, 4)), np.nan
    for key, match in (("xy", "`spatial_key='xy'` is not in"), ("four", "2 or 3 dim"), ("spatial", "1 cells have NaN")):
        with refused(adata, match):
            tm.tl.timo(adata, spatial_key=key)


def test_a_position_that_sets_the_scale_of_its_section_is_named():
    adata = tissue()
    adata.obsm["spatial"][500] = 1e4
    (warning,) = [text for text in said(tm.tl.timo, adata, groupby="kind", spatial_key="spatial") if "outside" in text]
    assert "('500')" in warning


def test_the_default_weight_given_on_purpose_overrides_that_of_the_metacells():
    adata = tissue()
    tm.pp.metacells(adata, groupby="kind", spatial_key="spatial", spatial_weight=0.9)
    for options, weight in (({}, 0.9), ({"spatial_weight": 0.5}, 0.5)):
        assert tm.tl.timo(adata, copy=True, **options).uns["timo"]["params"]["spatial_weight"] == weight


@pytest.mark.filterwarnings("ignore:.*(says little about position|may not fit|several sections)")
def test_each_condition_has_its_own_frame():
    adata = tissue()
    adata.obs["arm"] = ["control", "treated"] * 600
    tm.pp.metacells(adata, groupby="side", spatial_key="spatial")
    moved, rows = adata.copy(), (adata.obs["arm"] == "treated") & (adata.obs["time"] == 1)
    moved.obsm["spatial"][rows] = 0.4 * moved.obsm["spatial"][rows][:, ::-1] + 30
    tables = []
    for data in (adata, moved):
        tm.tl.timo(data, scale_cost=10)
        tm.tl.compare_conditions(data, "arm", n_boot=2)
        tables.append(tm.get.table(data, "compare_conditions")[["reference", "other"]])
    np.testing.assert_allclose(*tables, atol=1e-3)


@pytest.mark.parametrize("sign", ["pieces far apart", "library_id"])
def test_several_sections_at_one_time_point_are_warned_of(sign):
    adata = tissue()
    second = (adata.obs["time"] == 1) & (np.arange(adata.n_obs) % 3 == 0)
    adata.obs["library_id"] = adata.obs["time"] + 10 * second * (sign == "library_id")
    adata.obsm["spatial"][second, 1] += 40 * (sign != "library_id")
    (warning,) = said(tm.pp.metacells, adata, groupby="kind", spatial_key="spatial")
    assert "several sections" in warning
    assert sign in warning
    assert " at 1" in warning
