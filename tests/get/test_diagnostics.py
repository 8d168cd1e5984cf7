"""The diagnostics, and the warnings that rest on them."""

from functools import partial
from pathlib import Path

import numpy as np
import pytest
import truths
from helpers import blobs, cell_coupling, doubts_ignored, said, small, solved

import timo_sc as tm
from timo_sc._model.diagnostics import DIAGNOSTICS

TWO = {"A": (100, 0, 0), "B": (100, 0, 6)}


def drifting(n_times=5):
    adata = blobs({t: {"A": (200, 1.2 * t)} for t in range(n_times)}, dims=3)
    adata.obsm["X_pca"][:, 0] += np.random.default_rng(1).normal(size=adata.n_obs)
    return adata


def test_each_measure_follows_its_definition():
    adata = small()[np.r_[0:90, 90:120:3, 120:270]].copy()
    with doubts_ignored():
        row = tm.get.diagnostics(solved(adata)).iloc[0]
    early, late = (adata[adata.obs["time"] == t] for t in (0, 1))
    centroids = early.obs.assign(x=early.obsm["X_pca"] @ (late.obsm["X_pca"].mean(0) - early.obsm["X_pca"].mean(0)))
    position = centroids.groupby("own")["x"].transform("mean")
    assert row["drift_share"] == pytest.approx(np.corrcoef(position, np.log(early.obs["timo_growth_rate"]))[0, 1] ** 2)
    assert row["max_growth"] == pytest.approx(tm.get.growth(adata).query("source_time == 0")["growth"].max())
    ancestry = np.array([cell_coupling(adata, 0, 1)[:, late.obs["kind"] == kind].sum(axis=1) for kind in "abc"])
    effective = ancestry.sum(axis=1) ** 2 / np.square(ancestry).sum(axis=1)
    assert (row["effective_ancestors"], row["narrowest_type"]) == (
        pytest.approx(effective.min()),
        "abc"[effective.argmin()],
    )


def test_growth_that_follows_drift_is_said_once_and_the_remedy_works():
    adata = drifting()
    (warning,) = said(tm.tl.timo, adata, groupby="kind")
    assert "follows drift in all 4 pairs" in warning
    assert "model='robust'" in warning
    assert adata.obs["timo_growth_rate"].std() > 0.5
    assert not said(tm.tl.timo, adata, model="robust")
    assert adata.obs["timo_growth_rate"].std() < 0.05


def test_true_growth_is_not_taken_for_drift():
    adata = blobs({0: {"A": (300, 0), "B": (300, 6)}, 1: {"A": (120, 0), "B": (480, 6)}})
    assert not said(tm.tl.timo, adata, groupby="kind")
    assert tm.get.diagnostics(adata)["drift_share"].item() > 0.9
    assert not tm.get.diagnostics(adata)["growth_follows_drift"].item()


def test_a_bottleneck_is_counted_and_capped():
    adata = blobs({0: {"Prog": (1000, 0), "Ery": (2, 5)}, 1: {"Prog": (500, 0), "Ery": (500, 5)}})
    assert any("'Ery' (500 cells) in 0 → 1 from about 2" in text for text in said(tm.tl.timo, adata, groupby="kind"))
    assert not any("handful" in text for text in said(tm.tl.timo, adata, model="robust", maturation=0))
    assert tm.get.diagnostics(adata)["max_growth"].item() == pytest.approx(10)


@pytest.mark.parametrize("model", ["paper", "robust"])
@pytest.mark.parametrize("n_new", [10, 220, 3000])
def test_newcomers_are_named_however_many(n_new, model):
    adata = blobs({0: TWO, 1: {**TWO, "new": (n_new, 30, 3)}})
    warnings = said(tm.tl.timo, adata, groupby="kind", model=model)
    assert sum(f"no plausible ancestor: 'new' ({n_new:,} cells) in 0 → 1." in text for text in warnings) == 1
    assert tm.get.diagnostics(adata)[["without_ancestor", "n_without_ancestor"]].to_numpy().tolist() == [["new", n_new]]


def test_without_types_newcomers_are_counted_in_cells():
    adata = blobs({0: TWO, 1: {**TWO, "new": (10, 30, 3)}})
    assert any("ancestor: 10 cells in 0 → 1" in text for text in said(tm.tl.timo, adata, metacell_key="kind"))


@pytest.mark.parametrize("model", ["paper", "robust"])
@pytest.mark.parametrize("cell", [50, 250])
@pytest.mark.parametrize("distance", [60, 200, 1e5])
def test_one_far_cell_does_no_harm_or_is_named(distance, cell, model):
    adata = blobs({0: TWO, 1: TWO})
    adata.obsm["X_pca"][cell, 3] += distance
    named = any(f"1 far cell ('c{cell}')" in text for text in said(tm.tl.timo, adata, groupby="kind", model=model))
    assert named or np.diag(tm.get.transitions(adata, 0, 1)).min() > 0.99


def test_a_shifted_time_point_is_named():
    adata = blobs({0: TWO, 1: TWO})
    adata.obsm["X_pca"][200:, 3] += 20
    (warning,) = said(tm.tl.timo, adata, groupby="kind")
    assert "In 0 → 1, a shift of the whole time point" in warning


def test_a_dominant_metacell_is_not_independence():
    adata = blobs({time: {"A": (480, 0, 0), "B": (20, 0, 6)} for time in (0, 1)})
    assert not said(tm.tl.timo, adata, groupby="kind", metacell_key="kind")
    assert tm.get.diagnostics(adata)["dependence"].item() == pytest.approx(1)


def test_an_uninformative_coupling_is_reported():
    with pytest.warns(UserWarning, match="independence.*epsilon=10") as caught:
        solved(epsilon=10)
    assert len(caught) == 1
    assert caught[0].filename.endswith("helpers.py")


def test_not_converging_is_reported_and_stored():
    with pytest.warns(UserWarning, match=r"0 → 1 has not converged: its residual is 0\.\d+.*Raise `max_iter`"):
        adata = solved(small(times=(0, 1)), max_iter=2)
    pair = adata.uns["timo"]["couplings"]["000"]
    assert (pair["converged"], pair["n_iter"]) == (False, 2)
    np.testing.assert_allclose(pair["matrix"].toarray().sum(axis=0), pair["target_sizes"] / 90)


def test_a_pair_says_whether_the_penalty_decided_its_growth():
    adata = truths.continuum(300, seed=5).adata
    for maturation, decided in ((None, True), (0, False)):
        with doubts_ignored():
            tm.tl.timo(adata, groupby="cell_type", model="robust", maturation=maturation)
        table = tm.get.diagnostics(adata)
        assert table["maturation_decided"].any() == decided
        assert (table["continuum_growth"].max() < 0.3) == decided


@pytest.mark.parametrize("n_staying", [0, 30])
def test_a_type_that_gives_way_to_its_children_is_their_plausible_ancestor(n_staying):
    late = {"left": (135, -8), "right": (135, 8), "stem": (n_staying, 0), "rest": (30, 0, 4)}
    assert not said(
        tm.tl.timo, blobs({0: {"stem": (270, 0), "rest": (30, 0, 4)}, 1: late}), groupby="kind", model="robust"
    )


@pytest.mark.parametrize("labels", [True, False])
@pytest.mark.parametrize(
    "make",
    [
        *(partial(truths.tree, seed) for seed in range(4)),
        *(partial(truths.continuum, in_step=in_step) for in_step in (True, False)),
        *(partial(truths.simulated, noise) for noise in (0.3, 1, 2)),
        truths.fan,
        truths.selection,
    ],
)
def test_clean_courses_give_no_warning(make, labels):
    truth = make()
    groupby = truth.groupby if labels else None
    assert not said(tm.tl.timo, truth.adata, **truth.arguments, groupby=groupby, model="robust", n_jobs=1)


def test_growth_between_types_that_stand_apart_is_not_that_of_a_continuum():
    apart = blobs({0: {"A": (300, 0), "B": (300, 6)}, 1: {"A": (120, 0), "B": (480, 6)}})
    assert not said(tm.tl.timo, apart, groupby="kind", model="robust")
    assert tm.get.diagnostics(apart)["continuum_growth"].item() == 0


SHARES = {
    "swapped": ((480, 120), (120, 480)),
    "the larger of two vanishes": ((480, 120), (0, 400)),
    "the last in a row vanishes": ((300, 300, 300), (300, 300, 0)),
    "the largest vanishes": ((100, 100, 600), (300, 300, 0)),
}


@pytest.mark.parametrize(("groupby", "shift"), [("kind", 0), ("kind", 50), (None, 0)])
@pytest.mark.parametrize("sizes", SHARES.values(), ids=SHARES)
def test_a_change_of_shares_is_not_taken_for_drift(sizes, groupby, shift):
    adata = blobs(
        {time: {f"t{i}": (n, 12 * i + shift * time) for i, n in enumerate(row)} for time, row in enumerate(sizes)}
    )
    assert said(tm.tl.timo, adata, groupby=groupby, model="robust") == []
    early, late = (np.divide(row, sum(row)) for row in sizes)
    np.testing.assert_allclose(tm.get.growth(adata, groupby="kind")["growth"], late / early, atol=0.05)


def test_a_change_of_shares_is_not_called_a_shift():
    adata = blobs({0: {"A": (540, 0), "B": (60, 12)}, 1: {"A": (60, 0), "B": (540, 12)}})
    assert said(tm.tl.timo, adata, groupby="kind") == []


def test_growth_that_the_preset_limit_sets_is_named():
    adata = blobs({0: {"A": (980, 0), "B": (20, 12)}, 1: {"A": (500, 0), "B": (500, 12)}})
    (warning,) = said(tm.tl.timo, adata, groupby="kind", model="robust")
    assert "`max_growth=10`, and not the data, sets the growth of 'B' (20 cells)" in warning
    assert said(tm.tl.timo, adata, model="robust", max_growth=30) == []
    assert tm.get.growth(adata)["growth"].iloc[1] == pytest.approx(25, rel=0.01)


@pytest.mark.parametrize("metacell_key", [None, "own"])
def test_a_bottleneck_is_found_without_any_types(metacell_key):
    adata = blobs({0: {"A": (400, 0), "B": (2, 12)}, 1: {"A": (300, 0), "B": (200, 12)}})
    adata.obs["own"] = adata.obs["kind"] + (np.arange(adata.n_obs) % 15).astype(str)
    assert any("handful of cells" in text for text in said(tm.tl.timo, adata, metacell_key=metacell_key))
    assert tm.get.diagnostics(adata)["effective_ancestors"].item() < 2.5


def test_the_manual_lists_every_diagnostic_with_its_remedy():
    page = Path(__file__).parents[2] / "docs" / "method.md"
    if not page.exists():
        pytest.skip("a source distribution has no manual")
    rows = [line.strip("| ").split(" | ") for line in page.read_text("utf-8").splitlines()]
    assert {(d.name, d.remedy) for d in DIAGNOSTICS} <= {(row[0], row[-1]) for row in rows}
