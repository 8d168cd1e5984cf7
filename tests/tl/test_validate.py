import numpy as np
import pandas as pd
import pytest
from clonal import crossed
from helpers import blobs, doubts_ignored, refused, saved, small, solved

import timo_sc as tm
from timo_sc._inference import held_out_clones, held_out_times
from timo_sc._store.result import Result


@pytest.fixture
def moving():
    """Types on straight lines, sampled at uneven times."""
    adata = small(times=["0h", "6h", "1d"], n=450)
    hours = np.repeat([0, 6, 24], 450)
    adata.obsm["X_pca"] += (hours / 2)[:, None] * np.eye(3, 4)[adata.obs["kind"].cat.codes]
    tm.tl.timo(adata, groupby="kind")
    return adata


def test_straight_lines_are_predicted_better_than_by_either_baseline(moving):
    tm.tl.validate(moving)
    (row,) = tm.get.table(moving, "validate").itertuples()
    assert (row.time, row.best) == ("6h", True)
    assert abs(row.timo) < 0.005
    assert min(row.independent, row.nearest) > 0.03
    assert row.shift < 1e-6


def test_settings_are_compared_and_the_result_stays(moving):
    before = tm.get.coupling(moving, "0h", "6h")
    tm.tl.validate(moving, epsilon=[0.005, 5], lambda1=[0.1, np.inf], graining=[10, 40])
    table = tm.get.table(moving, "validate")
    assert len(table) == 8
    assert table.loc[table["best"], "timo"].item() == table["timo"].min()
    assert table.loc[table["best"], "epsilon"].item() == 0.005
    assert table.query("epsilon == 5")["shift"].min() > 0.4 > 0.05 > table.query("epsilon < 5")["shift"].max()
    assert tm.get.coupling(moving, "0h", "6h").equals(before)


def test_refusals(moving):
    two = solved(small(times=(0, 1)))
    with refused(two, "at least three"):
        tm.tl.validate(two)
    with refused(moving, "`epsilon` must be a positive"):
        tm.tl.validate(moving, epsilon=[0.1, 0])
    with refused(moving, "`graining` is empty"):
        tm.tl.validate(moving, graining=[])
    with refused(moving, "`model` must be one of"):
        tm.tl.validate(moving, model=["paper", "best"])
    two.obs["clone"] = np.arange(180) // 10
    with refused(two, "none can be held out"):
        tm.tl.validate(two, clone_key="clone")


def test_models_are_compared_on_time_points_too():
    adata = small()
    adata.obsm["X_pca"][:, 0] += 8 * adata.obs["time"].to_numpy()
    with doubts_ignored():
        solved(adata)
    tm.tl.validate(adata, model=["paper", "robust"])
    table = tm.get.table(adata, "validate")
    assert table["model"].tolist() == ["paper", "robust"]
    assert table["shift"][0] < 1e-6 < 0.05 < table["shift"][1]


def test_clones_choose_the_setting_that_is_true(tmp_path):
    adata = small(times=(0, 1), n=180)
    adata.obs["clone"] = np.arange(360) % 60
    adata = adata[(adata.obs["time"] == 0) | (adata.obs["kind"] == "a") | (adata.obs["clone"] < 20)].copy()
    with doubts_ignored():
        solved(adata)
    tm.tl.validate(adata, clone_key="clone", model=["paper", "robust"], lambda1=[0.1, np.inf])
    table = tm.get.table(saved(adata, tmp_path, "h5ad"), "validate")
    assert table.attrs["clones_given"] == 0
    assert table.loc[table["best"], "lambda1"].item() == 0.1
    np.testing.assert_allclose(table.query("lambda1 > 1")["growth_error"], 1, atol=1e-6)
    stored = tm.metrics.clone_agreement(adata, "clone")
    pd.testing.assert_frame_equal(table[stored.columns][:1], stored, check_dtype=False)


def test_given_clones_are_used_whatever_the_order_of_cells():
    adata = solved(crossed(), clone_key="clone", use_rep={(0, 1): "X_pca"})
    adata.obs["again"] = adata.obs["clone"].astype(str)
    tm.tl.validate(adata, clone_key="again")
    table = tm.get.table(adata, "validate")
    assert (table.attrs["clones_given"], table["n_clones"].item()) == (0.5, 60)
    assert table["ancestry_error"].item() < 0.25
    turned = tm.tl.validate(adata[::-1].copy(), clone_key="clone", copy=True)
    pd.testing.assert_frame_equal(tm.get.table(turned, "validate"), table, atol=0.02)


def test_held_out_clones_do_not_leak(monkeypatch):
    adata, given = crossed(), []
    adata.obs["copy"] = adata.obs["clone"]
    solved(adata, clone_key="copy")
    score = held_out_clones._score

    def watched(problem, truth, types):
        given.append(set(problem.source.clones.indices) | set(problem.target.clones.indices))
        own = np.bincount(types[problem.source.cells], problem.source.clones.sum(axis=1))
        np.testing.assert_array_equal(own + truth.barcoded, 60)
        return score(problem, truth, types)

    monkeypatch.setattr(held_out_clones, "_score", watched)
    tm.tl.validate(adata, clone_key="clone", n_jobs=1)
    assert [len(given[0]), len(given[1]), len(given[0] & given[1])] == [30, 30, 0]


def test_a_held_out_time_point_does_not_leak_through_maturity():
    stages = [(300, 30, 30), (150, 150, 60), (60, 150, 150)]
    adata = blobs(
        {
            t: {kind: (n, 2 * i) for i, (kind, n) in enumerate(zip("abc", ns, strict=True))}
            for t, ns in enumerate(stages)
        }
    )
    adata.obs["own"] = adata.obs["kind"] + (np.arange(adata.n_obs) % 3).astype(str)
    with doubts_ignored():
        full, ends = (
            Result(solved(adata.copy(), model="robust", time_points=times), "timo") for times in ([0, 1, 2], [0, 2])
        )
    blind = held_out_times._blind_to(full.course, 1, 1).maturity[0]
    np.testing.assert_allclose(blind.source, ends.course.maturity[0].source)
    assert not np.allclose(blind.source, full.course.maturity[0].source, atol=0.05)


def test_scores_against_clones_that_have_changed_are_refused():
    adata = solved(crossed())
    tm.tl.validate(adata, clone_key="clone")
    adata.obs["clone"] = "clone " + adata.obs["clone"].astype(str)
    assert len(tm.get.table(adata, "validate")) == 1
    adata.obs["clone"] = np.random.default_rng(0).permutation(adata.obs["clone"].to_numpy())
    with refused(adata, "clones in 'clone' have changed.*tl.validate"):
        tm.get.table(adata, "validate")
