"""Every figure of transitions or growth shows the verdicts of its table, in the same way."""

from unittest import mock

import numpy as np
import pytest
from figures import drawn, faults, named, notes, texts
from helpers import doubts_ignored, refused, small, solved

import timo_sc as tm
from timo_sc._store.result import Result

pytestmark = pytest.mark.xdist_group("verdicts in figures")

CERTIFIED = ("present", "absent", "gains", "loses")
#: Each plot, and the table that it draws.
PLOTS = {
    "flow": (lambda adata: tm.pl.transitions(adata, threshold=0), lambda adata: tm.get.lineage(adata, threshold=0)),
    "lineage": (tm.pl.lineage, tm.get.lineage),
    "heatmap": (lambda adata: tm.pl.transitions(adata, 0, 1), tm.get.transition_edges),
    "growth": (tm.pl.growth, tm.get.growth),
    "over_time": (lambda adata: tm.pl.over_time(adata, "timo_growth_rate")[0], tm.get.growth),
    "intervals": (lambda adata: tm.pl.intervals(adata, n_top=20)[0], tm.get.transition_edges),
    "sensitivity": (lambda adata: tm.pl.sensitivity(adata, n_top=20)[0], tm.get.transition_edges),
}


@pytest.fixture(scope="module")
def judged():
    """Two time points, at which type `a` shrinks, and three cells have a type of their own."""
    adata = small((0, 1), n=600)
    position = np.arange(1200)
    adata.obsm["X_pca"] += 20 * np.eye(3, 4)[position % 3]  # too far apart for one to become another
    adata.obs["kind"] = np.where(np.isin(position % 600, (1, 4, 7)), "rare", adata.obs["kind"])
    adata = adata[(position < 900) | (adata.obs["kind"] != "a")].copy()
    with doubts_ignored():
        solved(adata, model="robust")
        tm.tl.bootstrap(adata, n_boot=20, n_jobs=1)
        tm.tl.sensitivity(adata, n_jobs=1)
    return adata


def marks(ax):
    """Count the points, lines or bands of each verdict."""
    shown = (c for c in ax.collections if c.get_gid() in (*CERTIFIED, "undecided") and c.get_paths())
    return {c.get_gid(): max(len(c.get_offsets()), len(c.get_paths())) for c in shown}


@pytest.mark.parametrize("name", PLOTS)
def test_each_verdict_is_drawn_and_explained(judged, name):
    plot, table = PLOTS[name]
    with mock.patch.object(Result, "__init__", autospec=True, side_effect=Result.__init__) as read:
        ax = plot(judged)
    assert read.call_count == 1
    expected = table(judged)["verdict"].value_counts().to_dict()
    assert len(expected) > 1
    if name == "heatmap":
        del expected["absent"]
    assert marks(ax) == expected
    assert {f"certified: {verdict}" if verdict in CERTIFIED else verdict for verdict in expected} <= set(texts(ax))
    assert faults(ax.figure) == []


@pytest.mark.parametrize("name", PLOTS)
def test_nothing_looks_certified_before_both_steps(judged, name):
    adata, step = judged.copy(), "bootstrap" if name == "sensitivity" else "sensitivity"
    del adata.uns["timo"][step]
    ax = PLOTS[name][0](adata)
    assert set(marks(ax)) <= {"undecided"}
    assert f"Nothing is certified yet: run tl.{step}." in notes(ax)


def test_verdicts_differ_without_colour(judged):
    flow, lineage, growth = (PLOTS[name][0](judged) for name in ("flow", "lineage", "growth"))
    for ax in (flow, lineage):
        assert [drawn(ax, gid).get_linestyle()[0][1] is None for gid in ("present", "undecided")] == [True, False]
    assert (drawn(growth, "undecided").get_facecolors() == 1).all()
    assert (drawn(growth, "loses").get_facecolors() < 1).any()


def test_the_range_is_from_low_to_high(judged):
    edges, growth = tm.get.transition_edges(judged), tm.get.growth(judged)
    edges.index = [f"{e.source} → {e.target} (0 to 1)" for e in edges.itertuples()]
    growth.index = [f"{name} (0 to 1)" for name in growth["type"]]
    for ax, table in zip(tm.pl.sensitivity(judged), (edges, growth), strict=True):
        rows = table.loc[named(ax.yaxis)]
        for gid, ends in (("ranges", ["low", "high"]), ("range", ["range_low", "range_high"])):
            np.testing.assert_allclose([line[:, 0] for line in drawn(ax, gid).get_segments()], rows[ends], atol=1e-8)
        assert [" ".join(text.get_text().split()) for text in ax.texts] == rows["reason"].tolist()
    lines = drawn(tm.pl.growth(judged), "ranges").get_segments()
    np.testing.assert_allclose([line[:, 1] for line in lines], growth[["low", "high"]], atol=1e-8)


def test_without_ranges_the_step_is_named():
    adata = solved()
    with refused(adata, "Run `tm.tl.sensitivity`"):
        tm.pl.sensitivity(adata)
