from dataclasses import replace

import numpy as np
import pytest
from clonal import CROSSED, crossed
from helpers import blobs, doubts_ignored, said, small, solved
from scipy import sparse

import timo_sc as tm
from timo_sc._model.pair import pose
from timo_sc._store.result import Result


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


def test_clones_are_not_blurred_across_clusters_without_labels():
    adata = crossed()
    solved(adata, groupby=None, clone_key="clone")
    assert error(tm.get.transitions(adata, 0, 1, groupby="kind", normalize=None).to_numpy()) < 0.1


def test_few_barcodes_and_uneven_rates_still_decide():
    adata = crossed(n=900)
    rate = np.where(adata.obs["time"] == 0, 0.3, 0.1)
    adata.obs.loc[np.random.default_rng(0).random(adata.n_obs) > rate, "clone"] = -1
    assert error(joint(adata)) < 0.1


def test_a_giant_clone_does_not_drown_the_others():
    adata = crossed(n=900)
    adata.obs.loc[np.random.default_rng(0).random(adata.n_obs) < 0.6, "clone"] = 1_000
    assert error(joint(adata)) < 0.05


@pytest.mark.filterwarnings("ignore:.*has only 1 clone")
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


def test_a_low_barcoding_rate_is_not_low_growth(merging):
    clone = merging.obs["clone"]
    merging.obs["clone"] = clone.where((clone < 200) | (clone % 5 == 0))
    np.testing.assert_allclose(joint(merging).ravel(), [0.5, 0.5], atol=0.03)


def test_clones_that_die_out_are_low_growth(merging):
    clone = merging.obs["clone"]
    merging.obs["clone"] = clone.where((clone < 200) | (clone % 5 == 0) | (merging.obs["time"] == 0))
    np.testing.assert_allclose(joint(merging).ravel(), [5 / 6, 1 / 6], atol=0.03)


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


def test_weights_count_like_cells_and_may_empty_a_metacell():
    result = Result(solved(crossed(), clone_key="clone"), "timo")
    problem = pose(result.course, result.model, 0, 1, with_points=True)
    source, target = problem.source, problem.target
    weights = [(side.metacell != 1) * (1.0 + side.clones.indices % 2) for side in (source, target)]
    weighted = problem.reweighted(*weights)
    copies = [
        side.take(np.repeat(np.arange(180), n.astype(int))) for side, n in zip((source, target), weights, strict=True)
    ]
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
