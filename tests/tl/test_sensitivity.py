from itertools import product

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import doubts_ignored, refused, small, solved

import timo_sc as tm

MODEL_ONLY = {"contrary_prior": 1, "graining": [], "n_seeds": 0, "n_jobs": 1}
NOTHING = {"model": [], "lambda1": [], "epsilon": [], **MODEL_ONLY}
COLUMNS = ["range_low", "range_high", "stable", "factor"]


@pytest.fixture
def adata():
    """Type a dwindles, b holds its share, and c gains."""
    adata = small()
    time, kind = adata.obs["time"], adata.obs["kind"]
    rank = adata.obs.groupby(["time", "kind"], observed=True).cumcount()
    return adata[rank < np.select([kind == "a", kind == "c"], [30 - 10 * time, 10 + 10 * time], 20)].copy()


def fit(adata, **options):
    with doubts_ignored():
        return solved(adata.copy(), n_jobs=1, **options)


def with_evidence(adata):
    adata.obs["prior"] = 1 + adata.obs["own"] % 3
    adata.obs["clone"] = np.where(np.arange(adata.n_obs) % 4 == 0, adata.obs["own"], -1)
    return {"prior_growth": "prior", "clone_key": "clone", "allowed": [("a", "b"), ("b", "c")], "max_growth": 1.5}


@pytest.mark.parametrize("evidence", [False, True])
def test_ranges_are_those_of_solving_by_hand(adata, evidence):
    options = with_evidence(adata) if evidence else {}
    grid = {"model": ["paper", "robust"], "lambda1": [0.1, 1], "epsilon": [0.005, 0.1]}
    runs = [fit(adata, **dict(zip(grid, values, strict=True)), **options) for values in product(*grid.values())]
    result, default = runs[0].copy(), runs[0].copy()
    tm.tl.sensitivity(default, spans=[(0, 2)], **MODEL_ONLY)
    tm.tl.sensitivity(result, model="robust", lambda1=1, epsilon=0.1, spans=[(0, 2)], **MODEL_ONLY)

    views = [(tm.get.transition_edges, {"normalize": how}, "probability") for how in ("source", "target", None)]
    views += [(tm.get.transition_edges, {"source": 0, "target": 2}, "probability")]
    views += [(tm.get.growth, {"by": by}, "growth") for by in ("type", "metacell")]
    n_clear = 0
    for get, view, column in views:
        table, values = get(result, **view), np.array([get(run, **view)[column] for run in runs])
        anyway = get(default, **view)
        ends = np.vstack([values, anyway["range_low"], anyway["range_high"]])
        np.testing.assert_allclose(table["range_low"], ends.min(axis=0), atol=1e-3)
        np.testing.assert_allclose(table["range_high"], ends.max(axis=0), atol=1e-3)
        assert table[column].between(table["range_low"] - 1e-12, table["range_high"] + 1e-12).all()
        moves = np.abs(values - values[0])
        moves = np.vstack([moves[[4, 2, 1]], moves[[3, 5, 6, 7]].max(axis=0) / 2])
        clear = (np.diff(np.sort(moves, axis=0)[-2:], axis=0)[0] > 2e-3) & (table["factor"] != "growth")
        n_clear += clear.sum()
        assert (table["factor"] == np.array([*grid, "several"])[moves.argmax(axis=0)])[clear].all()
        if view.get("normalize", "source"):
            # Growth that is 1 up to rounding, as that of b can be, is on neither side.
            below, above = (1 - 1e-5, 1 + 1e-5) if column == "growth" else (0.05, 0.05)
            assert table["stable"].tolist() == ((ends < below).all(axis=0) | (ends >= above).all(axis=0)).tolist()
    assert evidence or n_clear  # clones leave the model little to decide


def test_an_edge_that_needs_growth_to_be_costly_is_unstable(adata):
    adata = fit(adata, lambda1=0.01)
    tm.tl.sensitivity(adata, **NOTHING | {"lambda1": np.inf})
    edges = tm.get.transition_edges(adata).query("source_time == 0").set_index(["source", "target"])
    assert edges.loc[("a", "a"), "stable"]
    assert not edges.loc[("a", "c"), "stable"]
    assert not tm.get.growth(adata)["stable"].any()  # balanced transport has no growth
    tm.tl.sensitivity(adata, threshold=0.9, **NOTHING | {"lambda1": np.inf})
    assert not tm.get.transition_edges(adata)["stable"][0]


@pytest.mark.parametrize("options", [{}, {"metacell_key": None}, {"metacell_key": "metacell", "groupby": None}])
def test_new_metacells_move_the_results_and_leave_the_cells_alone(adata, options):
    adata = fit(adata, **options)
    before = adata.obs.copy()
    tm.tl.sensitivity(adata, **NOTHING | {"n_seeds": 1, "graining": 3})
    pd.testing.assert_frame_equal(adata.obs, before)
    runs = tm.get.table(adata, "sensitivity")
    np.testing.assert_array_equal(runs.query("metacells > 0")["graining"], [np.nan, 3])
    assert runs["mass_moved"].iloc[0] == 0 < runs["mass_moved"].iloc[-1]


@pytest.mark.parametrize(("model", "n_others"), [("robust", 3), ("paper", 4)])
def test_the_default_varies_growth_against_movement_in_a_few_solves(adata, model, n_others):
    robust = tm.get.transition_edges(fit(adata, model="robust"))["probability"]
    adata = fit(adata, model=model)
    tm.tl.sensitivity(adata, n_jobs=1)
    assert len(tm.get.table(adata, "sensitivity")) == 1 + n_others
    edges = tm.get.transition_edges(adata)
    assert robust.between(edges["range_low"] - 1e-4, edges["range_high"] + 1e-4).all()
    maturing = edges.query("source == 'a' and target == 'c'")
    assert (maturing["factor"] == "growth").all()
    assert (maturing["range_high"] - maturing["range_low"] > 0.2).all()


def test_ranges_survive_files_and_renaming_but_not_a_new_solution(adata, tmp_path):
    adata = fit(adata)
    tm.tl.sensitivity(adata, **NOTHING | {"lambda1": 1})
    edges = tm.get.transition_edges(adata)
    adata.write_h5ad(tmp_path / "a.h5ad")
    back = ad.read_h5ad(tmp_path / "a.h5ad")[::-1].copy()
    back.obs["kind"] = back.obs["kind"].astype(str).replace("a", "z")
    renamed = tm.get.transition_edges(back).replace("z", "a").sort_values(["source_time", "source", "target"])
    pd.testing.assert_frame_equal(renamed[COLUMNS].reset_index(drop=True), edges[COLUMNS])
    assert tm.get.table(back, "sensitivity")["lambda1"].tolist() == [0.1] * 4 + [1]
    assert "stable" not in tm.get.transition_edges(back, groupby="own")
    assert "stable" not in tm.get.growth(fit(back))


def test_a_contrary_prior_is_laid_on_the_users_own(adata):
    adata.obs["prior"] = 1 + adata.obs["own"] % 3
    result = fit(adata, prior_growth="prior")
    tm.tl.sensitivity(result, **NOTHING)
    anyway = tm.get.growth(result, by="metacell")
    tm.tl.sensitivity(result, **NOTHING | {"contrary_prior": 2})
    adata.obs["prior"] /= result.obs["timo_growth_rate"].clip(0.5, 2).fillna(1)
    table, by_hand = (tm.get.growth(x, by="metacell") for x in (result, fit(adata, prior_growth="prior")))
    np.testing.assert_allclose(table["range_low"], np.minimum(anyway["range_low"], by_hand["growth"]), atol=1e-3)
    np.testing.assert_allclose(table["range_high"], np.maximum(anyway["range_high"], by_hand["growth"]), atol=1e-3)
    assert "contrary_prior" in set(table["factor"])


def test_bootstrapped_spans_get_a_range(adata):
    adata = fit(adata)
    tm.tl.sensitivity(adata, **NOTHING | {"lambda1": 1})
    assert "stable" not in tm.get.transition_edges(adata, source=0, target=2)
    tm.tl.bootstrap(adata, n_boot=3, spans=[(0, 2)], n_jobs=1)
    tm.tl.sensitivity(adata, **NOTHING | {"lambda1": 1})
    assert "stable" in tm.get.transition_edges(adata, source=0, target=2)


def test_settings_without_a_solution_are_left_out(adata):
    adata = fit(adata, allowed=[("c", "a")])
    with pytest.warns(UserWarning, match="conflict with `allowed`: model='paper', lambda1=inf") as said:
        tm.tl.sensitivity(adata, **NOTHING | {"lambda1": [1, np.inf], "epsilon": 0.05})
    assert len(said) == 1
    assert tm.get.table(adata, "sensitivity")["lambda1"].tolist() == [0.1] * 5 + [1, 1]
    with pytest.warns(UserWarning, match="converge"):
        adata = fit(adata, max_iter=1)
    with refused(adata, "No other setting.*max_iter=1"):
        tm.tl.sensitivity(adata, **NOTHING | {"lambda1": 1})


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"model": "best"}, "'paper', 'robust'"),
        ({"epsilon": [0.1, 0]}, "`epsilon` must be a positive"),
        ({"lambda1": "high"}, "`lambda1` must be a positive"),
        ({"graining": 0.5}, "`graining`"),
        ({"contrary_prior": 0.5}, "`contrary_prior`"),
        ({"n_seeds": -1}, "`n_seeds`"),
        ({"threshold": 1}, "`threshold`"),
        ({"spans": [(0, 1, 2)]}, "`spans`"),
        ({"spans": [(2, 0)]}, "before"),
    ],
)
def test_bad_arguments(adata, options, match):
    adata = fit(adata)
    with refused(adata, match):
        tm.tl.sensitivity(adata, **options)
