import numpy as np
import pytest
from helpers import refused, small, solved, unchanged

import timo_sc as tm


def ends(edges):
    return [f"{row.source}{row.source_time}>{row.target}" for row in edges.itertuples()]


@pytest.mark.parametrize("threshold", [0, 0.2, 0.9])
def test_edges_are_the_shares_of_ancestors_above_the_threshold(threshold):
    adata = solved(small(["d2", "d4", "d10"]), epsilon=0.5)
    with unchanged(adata):
        edges = tm.get.lineage(adata, threshold=threshold)
    assert edges.columns.tolist() == [
        "source_time",
        "source",
        "target_time",
        "target",
        "share",
        "n_source_cells",
        "n_target_cells",
    ]
    for source, target in (("d2", "d4"), ("d4", "d10")):
        joint = tm.get.transitions(adata, source, target, normalize=None)
        shares = (joint / joint.sum()).to_numpy().ravel()
        np.testing.assert_allclose(edges["share"][edges["source_time"] == source], shares[shares >= threshold])


def test_groups_keep_a_whole_ancestry_or_progeny_but_no_siblings(simulated):
    before, after = ["Stem0>Stem", "Stem2>A"], ["A4>A1", "A4>A2", "A16>A1", "A26>A2"]
    assert ends(tm.get.lineage(simulated, groups="A", direction="ancestors")) == before
    assert ends(tm.get.lineage(simulated, groups="A", direction="descendants")) == after
    assert ends(tm.get.lineage(simulated, groups="A")) == before + after
    assert ends(tm.get.lineage(simulated, groups="A", span=("2", 6.0))) == [before[1], *after[:2]]


def test_intervals_are_those_of_the_ancestors(full):
    edges = tm.get.transition_edges(full, normalize="target").query("probability >= 0.2")
    np.testing.assert_array_equal(tm.get.lineage(full)[["ci_low", "ci_high"]], edges[["ci_low", "ci_high"]])


@pytest.mark.parametrize(
    ("options", "says"),
    [
        ({"span": 2}, "`span` must be the first and the last"),
        ({"span": (4, 2)}, "from earlier to later"),
        ({"span": (0, 3)}, "not a time point"),
        ({"groups": "A1", "span": (0, 2)}, "no cells of 'A1' from 0 to 2"),
        ({"direction": "up"}, "`direction` must be"),
        ({"threshold": 2}, "`threshold` must be"),
    ],
)
def test_wrong_arguments_are_refused(full, options, says):
    with refused(full, says):
        tm.get.lineage(full, **options)
