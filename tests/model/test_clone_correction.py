from dataclasses import replace

import numpy as np
import pytest
from clonal import CROSSED, crossed, with_sisters
from helpers import blobs, doubts_ignored, said, small, solved
from scipy import sparse

import timo_sc as tm
from timo_sc._core.statistics.sisters import Barcoded, Sisters
from timo_sc._model.clones import states
from timo_sc._model.pair import pose
from timo_sc._store.result import Result

no_sisters = pytest.mark.filterwarnings("ignore:No clone has two cells")


def joint(adata, **options):
    with doubts_ignored():
        solved(adata, **{"clone_key": "clone", **options})
    table = tm.get.transitions(adata, 0, 1, normalize=None).to_numpy()
    late = adata.obs.loc[adata.obs["time"] == 1, "kind"]
    np.testing.assert_allclose(table.sum(axis=0), late.value_counts(normalize=True).sort_index(), atol=1e-12)
    return table


def error(table, truth=CROSSED):
    return np.abs(table - truth).sum() / 2


@pytest.mark.parametrize("options", [{}, {"model": "robust"}, {"metacell_key": None}])
def test_dense_clones_overrule_transport(options):
    adata = crossed()
    assert error(joint(adata, clone_key=None)) > 0.95
    assert error(joint(adata, **options)) < 0.1
    assert tm.get.diagnostics(adata)["clone_share"].item() > 0.9


@pytest.mark.parametrize("options", [{}, {"model": "robust"}, {"groupby": None}])
def test_sisters_of_another_type_are_not_taken_for_ancestors(options):
    adata = solved(with_sisters(), clone_key="clone", **options)
    assert error(tm.get.transitions(adata, 0, 1, groupby="kind", normalize=None).to_numpy(), np.eye(2) / 2) < 0.03


def test_a_true_change_of_type_is_found_among_unlike_sisters():
    """A third of the late b come from a, and as many a from b, which transport cannot see."""
    adata = with_sisters(6_000)
    late = np.flatnonzero(adata.obs["time"] == 1)[::3]
    adata.obs.iloc[late, adata.obs.columns.get_loc("clone")] = adata.obs["clone"].to_numpy()[late[::-1]]
    assert error(joint(adata), np.array([[2, 1], [1, 2]]) / 6) < 0.05


def test_clones_that_confirm_growth_do_not_undo_it():
    adata = blobs({0: {"a": (150, 0, 3), "b": (450, 0, -3)}, 1: {"a": (450, 0, 3), "b": (150, 0, -3)}})
    adata.obs["own"] = np.arange(1_200) // 50
    adata.obs["clone"] = adata.obs["kind"] + (np.arange(1_200) % 30).astype(str)
    assert (
        error(joint(adata, lambda1=0.5), np.diag([0.75, 0.25]))
        <= error(joint(adata, lambda1=0.5, clone_key=None), np.diag([0.75, 0.25])) + 0.01
    )


def test_a_result_of_the_earlier_version_keeps_its_links():
    result = Result(solved(with_sisters(), clone_key="clone"), "timo")
    coupling = pose(result.course, replace(result.model, correct_sisters=False), 0, 1).solve().matrix
    assert coupling[:6, 6:].sum() + coupling[6:, :6].sum() == pytest.approx(2 * 0.85 * 0.15, abs=0.02)


@pytest.mark.parametrize("n_clones", [1, 3])
def test_a_few_clones_leave_transport_nearly_as_it_is(n_clones):
    adata = crossed()
    adata.obs["clone"] = adata.obs["clone"].where(adata.obs["clone"] < n_clones)
    assert error(joint(adata), np.eye(3) / 3) < 0.02
    assert 0 < tm.get.diagnostics(adata)["clone_share"].item() < 0.1


def test_the_tables_of_sisters_are_those_worked_out_on_paper():
    """Clone 0: a, a, b → b, b. Clone 1: b → a. A resample draws the first twice."""
    early, late = (
        Barcoded(sparse.csr_array(np.eye(2)[clones]), np.array(types), 2, 2.0 - np.array(clones))
        for clones, types in (([0, 0, 0, 1], [0, 0, 1, 1]), ([0, 0, 1], [1, 1, 0]))
    )
    sisters = Sisters(early, late)
    np.testing.assert_allclose(sisters.links, [[0, 8 / 3], [1, 4 / 3]])
    np.testing.assert_allclose(sisters.pairs, [[2, 2], [2, 0]])
    np.testing.assert_allclose(sisters.n_clones, [1, 2])


def test_a_large_population_is_cut_where_it_varies_most():
    centroids = np.array([[-3, 0], [-3, 1], [3, 0], [3, 1], [9, 9], [9, 9]], float)
    found = states(np.array([0, 0, 0, 0, 1, 1]), centroids, np.array([40.0, 40, 40, 40, 90, 90]))
    assert found[::2].tolist() == found[1::2].tolist()
    assert len(set(found)) == 3


def test_clones_are_not_blurred_across_clusters_without_labels():
    adata = crossed()
    solved(adata, groupby=None, clone_key="clone")
    assert error(tm.get.transitions(adata, 0, 1, groupby="kind", normalize=None).to_numpy()) < 0.1


def test_few_barcodes_and_uneven_rates_still_decide():
    adata = crossed(n=900)
    rate = np.where(adata.obs["time"] == 0, 0.3, 0.1)
    adata.obs.loc[np.random.default_rng(0).random(adata.n_obs) > rate, "clone"] = -1
    assert error(joint(adata)) < 0.1


@pytest.mark.filterwarnings("ignore:.*One clone has")
def test_a_giant_clone_does_not_drown_the_others():
    adata = crossed(n=900)
    adata.obs.loc[np.random.default_rng(0).random(adata.n_obs) < 0.6, "clone"] = 1_000
    assert error(joint(adata)) < 0.05


@pytest.mark.filterwarnings("ignore:.*nearly all cells of a type")
def test_one_clone_of_a_whole_type_of_single_cells_keeps_to_it():
    adata = small(times=(0, 1), n=300)
    adata.obs["clone"] = np.where(adata.obs["kind"] == "a", 0, -1)
    assert error(joint(adata, metacell_key=None), np.eye(3) / 3) < 0.02


def test_several_barcodes_in_a_cell_count_it_once():
    adata = crossed()
    once = joint(adata)
    adata.obsm["X_clone"] = sparse.hstack([sparse.csr_matrix(np.eye(60)[adata.obs["clone"]])] * 3, format="csr")
    np.testing.assert_allclose(joint(adata, clone_key="X_clone"), once, atol=1e-9)


@pytest.fixture
def merging():
    """Two types of 200 cells, equally far from the one that they become. Each cell is a clone with one late cell."""
    adata = blobs({0: {"a": (200, 0, 3), "b": (200, 0, -3)}, 1: {"c": (400, 3, 0)}})
    adata.obs["own"] = np.arange(800) // 50
    adata.obs["clone"] = np.concatenate([np.arange(400), np.random.default_rng(0).permutation(400)])
    return adata


@no_sisters
def test_a_low_barcoding_rate_is_not_low_growth(merging):
    clone = merging.obs["clone"]
    merging.obs["clone"] = clone.where((clone < 200) | (clone % 5 == 0))
    np.testing.assert_allclose(joint(merging).ravel(), [0.5, 0.5], atol=0.03)


@no_sisters
def test_clones_that_die_out_are_low_growth(merging):
    clone = merging.obs["clone"]
    merging.obs["clone"] = clone.where((clone < 200) | (clone % 5 == 0) | (merging.obs["time"] == 0))
    np.testing.assert_allclose(joint(merging).ravel(), [5 / 6, 1 / 6], atol=0.03)


@no_sisters
def test_a_type_without_barcodes_keeps_most_of_its_descendants(merging):
    merging.obs["clone"] = merging.obs["clone"].where(merging.obs["clone"] < 200)
    assert joint(merging, lambda1=np.inf)[1, 0] > 0.25


def test_forbidden_pairs_get_nothing_whatever_the_clones_say():
    table = joint(crossed(), allowed=[("a", "b")])
    assert table[0, 1] > 0.3
    assert table[1, 2] == table[2, 0] == 0


def test_a_pair_without_a_shared_clone_is_left_to_transport():
    adata = crossed(times=(0, 1, 2))
    adata.obs.loc[adata.obs["time"] == 2, "clone"] += 100
    (message,) = said(solved, adata, clone_key="clone")
    assert "No clone is shared" in message
    assert tm.get.diagnostics(adata)["clone_share"].iloc[1] == 0
    assert tm.get.coupling(adata, 1, 2).equals(tm.get.coupling(solved(adata.copy()), 1, 2))


def test_a_clone_drawn_twice_counts_as_two_and_weights_may_empty_a_metacell():
    adata = crossed()
    adata.obs["clone"] = adata.obs["clone"].where(adata.obs["own"] != 1)
    result = Result(solved(adata, clone_key="clone"), "timo")
    problem = pose(result.course, result.model, 0, 1, with_points=True)
    sides, twice = (problem.source, problem.target), np.arange(60) % 2
    weights = [side.clones @ (1.0 + twice[: side.clones.shape[1]]) for side in sides]
    weighted = problem.reweighted(*weights)
    copies = []
    for side, n in zip(sides, weights, strict=True):
        once, again = np.flatnonzero(n), np.flatnonzero(n == 2)
        clones = sparse.block_diag([side.clones[once], side.clones[again]], format="csr")
        copies.append(replace(side.take(np.concatenate([once, again])), clones=clones))
    coupling = weighted.solve().matrix.toarray()
    np.testing.assert_allclose(coupling.sum(axis=0), weighted.target.marginal.shares, atol=1e-12)
    assert not coupling[1].any()
    expected = replace(problem, source=copies[0], target=copies[1]).solve().matrix.toarray()
    np.testing.assert_allclose(coupling, expected, atol=1e-8)


def test_the_order_of_cells_and_the_names_of_clones_do_not_matter():
    adata = crossed()
    other = adata[np.random.default_rng(0).permutation(adata.n_obs)].copy()
    other.obs["clone"] = (100 - other.obs["clone"]).astype(str)
    np.testing.assert_allclose(joint(other), joint(adata), atol=1e-9)
