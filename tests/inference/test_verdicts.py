"""What may be claimed, through the tables that users read."""

import numpy as np
import pandas as pd
import pytest
import truths
from helpers import blobs, doubts_ignored, saved

import timo_sc as tm

COLUMNS = ["low", "high", "verdict", "reason"]
FAR = (0, 0, 40)
#: Stem cells mature 12-fold faster than growth could explain. Two unrelated types gain and lose.
COURSE = {
    0: {"stem": (560, 0), "mature": (40, 4), "up": (100, *FAR), "down": (300, 0, 40), "stray": (2, 0, -4)},
    1: {"stem": (324, 0), "mature": (276, 4), "up": (250, *FAR), "down": (150, 0, 40), "stray": (2, 0, -4)},
}


def solved(adata, **options):
    with doubts_ignored():
        tm.tl.timo(adata, **{"groupby": "kind", "model": "robust", "n_jobs": 1} | options)
    return adata


def judged(adata, spans=None, **options):
    solved(adata, **options)
    with doubts_ignored():
        tm.tl.bootstrap(adata, n_boot=40, spans=spans, n_jobs=1)
        tm.tl.sensitivity(adata, n_jobs=1)
    return adata


def edges(adata, **options):
    return tm.get.transition_edges(adata, **options).set_index(["source", "target"])


@pytest.fixture(scope="module")
def course():
    return judged(blobs(COURSE), scale_cost="median")


def test_each_kind_of_verdict_and_its_reason(course):
    table = edges(course)
    assert table.loc[("stem", "mature"), COLUMNS[2:]].tolist() == ["present", "unless mature outgrows stem 12-fold"]
    assert table.loc[("stem", "down"), COLUMNS[2:]].tolist() == ["absent", ""]
    assert table.loc[("stray", "stray"), COLUMNS[2:]].tolist() == ["undecided", "rests on fewer than 10 cells"]
    assert (table.query("verdict == 'undecided'")["reason"] != "").all()
    verdicts = tm.get.growth(course).set_index("type")["verdict"]
    assert verdicts.to_dict() == {"up": "gains", "down": "loses"} | dict.fromkeys(
        ["stem", "mature", "stray"], "undecided"
    )


@pytest.mark.parametrize("normalize", ["source", "target", None])
def test_the_range_holds_the_interval_and_the_assumptions_under_one_verdict(course, normalize):
    table = edges(course, normalize=normalize)
    assert (table["low"] <= table[["probability", "ci_low", "range_low"]].min(axis=1) + 1e-12).all()
    assert (table["high"] >= table[["probability", "ci_high", "range_high"]].max(axis=1) - 1e-12).all()
    assert table["verdict"].tolist() == edges(course)["verdict"].tolist()


def test_the_lineage_carries_the_verdict_and_the_cells(course):
    row = tm.get.lineage(course).set_index(["source", "target"]).loc["stem", "mature"]
    assert row[["verdict", "n_source_cells", "n_target_cells"]].tolist() == ["present", 560, 276]


def test_absolute_growth_is_judged_in_its_own_unit(course):
    table = tm.get.growth(course, population_sizes={0: 1, 1: 9}, per="time", times={0: 0, 1: 2}).set_index("type")
    assert table.loc["down", "verdict"] == "gains"
    assert table.loc["down", "low"] == pytest.approx(
        np.sqrt(9 * tm.get.growth(course).set_index("type")["low"]["down"])
    )


def test_nothing_is_certified_before_both_steps_whose_order_does_not_matter(course, tmp_path):
    adata = solved(blobs(COURSE), scale_cost="median")
    assert tm.get.lineage(adata).attrs["missing"] == ["tl.bootstrap", "tl.sensitivity"]
    tm.tl.sensitivity(adata, n_jobs=1)
    for table in (tm.get.transition_edges(adata), tm.get.growth(adata)):
        assert table.attrs["missing"] == ["tl.bootstrap"]
        assert "verdict" not in table
    with doubts_ignored():
        tm.tl.bootstrap(adata, n_boot=40, n_jobs=1)
    pd.testing.assert_frame_equal(edges(saved(adata, tmp_path, "h5ad"))[COLUMNS], edges(course)[COLUMNS])


def test_a_span_gets_verdicts_around_its_own_estimate():
    adata = judged(tm.datasets.simulate(300), groupby="cell_type", spans=[(0, 6)])
    table = edges(adata, source=0, target=6)
    assert table["probability"].between(table["low"] - 1e-9, table["high"] + 1e-9).all()
    assert table.loc[[("Stem", "A1"), ("Support", "A1")], "verdict"].tolist() == ["present", "absent"]
    assert tm.get.transition_edges(adata, source=0, target=4).attrs["missing"]


@pytest.mark.parametrize("model", ["robust", "paper"])
def test_threefold_selection_is_not_certified_as_conversion(model):
    table = tm.get.transition_edges(judged(truths.selection(3).adata, groupby="cell_type", model=model))
    assert table.query("verdict == 'present' and source != target").empty


@pytest.mark.parametrize("options", [{}, {"lambda1": 1}, {"model": "paper"}, {"maturation": 0}])
def test_a_line_of_maturing_cells_shows_no_growth_under_any_model(options):
    rng = np.random.default_rng(1)
    position = np.r_[rng.random(800) ** 1.8, rng.random(800) ** 0.6]
    adata = blobs({0: {"": (800, 0)}, 1: {"": (800, 0)}}, dims=4)
    adata.obsm["X_pca"][:, 0] += 25 * position
    adata.obs["kind"] = pd.cut(position, 3, labels=["young", "between", "old"])
    assert (tm.get.growth(judged(adata, **options))["verdict"] == "undecided").all()


@pytest.mark.parametrize(
    ("course", "options", "edge", "reason"),
    [
        (
            {0: {"A": (200, 0), "B": (200, 0)}, 1: {"A": (200, 0), "B": (200, 0)}},
            {"metacell_key": None},
            "AB",
            "overlap",
        ),
        ({0: {"A": (200, 0)}, 1: {"B": (200, 3)}, 2: {"A": (40, 0), "B": (160, 3)}}, {}, "BA", "younger"),
        ({0: {"A": (200, 0), "B": (200, 40)}, 1: {"B": (400, 40)}}, {"lambda1": 0.01}, "AB", "dies out"),
        ({0: {"A": (200, 0), "B": (200, 4)}, 1: {"A": (20, 0), "B": (380, 4)}}, {"max_iter": 1}, "AB", "converge"),
        ({0: {"A": (380, 0), "B": (20, 40)}, 1: {"A": (200, 0), "B": (200, 40)}}, {"max_growth": 2}, "AB", "limit"),
    ],
)
@pytest.mark.filterwarnings("ignore::timo_sc.ConvergenceWarning")
def test_doubts_that_no_range_can_settle(course, options, edge, reason):
    adata = solved(blobs(course), **options)
    adata.uns["timo"]["params"]["max_iter"] = 2_000  # only the estimate is to fail
    with doubts_ignored():
        tm.tl.bootstrap(adata, n_boot=20, n_jobs=1)
        tm.tl.sensitivity(adata, n_jobs=1)
    row = tm.get.transition_edges(adata).query("source == @edge[0] and target == @edge[1]").iloc[-1]
    assert row["verdict"] == "undecided"
    assert reason in row["reason"]
