import numpy as np
import pandas as pd
import pytest
from helpers import cell_chain, cell_coupling, doubts_ignored, refused, small, solved, unchanged
from scipy import sparse

import timo_sc as tm

pytestmark = [pytest.mark.xdist_group("cellrank"), pytest.mark.filterwarnings("ignore")]


@pytest.mark.parametrize("self_transitions", ["similarity", "uniform", "diagonal"])
def test_blocks_equal_the_row_normalised_couplings(self_transitions):
    adata = solved(small(["d2", "d4", "d10"])[np.random.default_rng(0).permutation(270)].copy(), epsilon=0.3)
    with unchanged(adata):
        kernel = tm.get.cellrank_kernel(adata, self_transitions=self_transitions)
    matrix, names = kernel.transition_matrix.toarray(), kernel.adata.obs_names
    for source, target in (("d2", "d4"), ("d4", "d10")):
        plan = tm.get.coupling(adata, source, target)
        rows, columns = (
            names.get_indexer(f"{source}_" + plan.index.astype(str)),
            names.get_indexer(f"{target}_" + plan.columns.astype(str)),
        )
        np.testing.assert_allclose(matrix[np.ix_(rows, columns)], plan.div(plan.sum(axis=1), axis=0), atol=1e-12)
    np.testing.assert_allclose(matrix.sum(axis=1), 1, rtol=1e-6)


@pytest.mark.parametrize("genes", [True, False])
def test_gpcca_runs_on_to_fate_probabilities(simulated, genes):
    from cellrank.estimators import GPCCA

    if not genes:
        simulated.X = None
    estimator = GPCCA(tm.get.cellrank_kernel(simulated))
    estimator.compute_schur(n_components=6, method="brandts")
    estimator.compute_macrostates(n_states=3, cluster_key="cell_type", n_cells=5)
    estimator.set_terminal_states(n_cells=5)
    estimator.compute_fate_probabilities(use_petsc=False, solver="direct", show_progress_bar=False)
    fates, kind = estimator.fate_probabilities, estimator.adata.obs["cell_type"]
    assert sorted(fates.names) == ["A1", "A2", "B"]
    assert fates["B"].X[kind == "B"].min() > 0.9


def shuffled(adata):
    return adata[np.random.default_rng(0).permutation(adata.n_obs)].copy()


def rows_to_one(matrix):
    return matrix / matrix.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("level", ["metacell", "cell"])
def test_a_kernel_over_single_cells_is_in_their_order(level):
    adata = shuffled(small(n=30))
    adata.obs["own"] = np.arange(adata.n_obs)
    kernel = tm.get.cellrank_kernel(solved(adata, epsilon=0.3), level)
    assert kernel.adata.obs_names.tolist() == adata.obs_names.tolist()
    block = kernel.transition_matrix.toarray()[np.ix_(adata.obs["time"] == 0, adata.obs["time"] == 1)]
    np.testing.assert_allclose(block, rows_to_one(cell_coupling(adata, 0, 1)), atol=1e-12)


@pytest.mark.parametrize("self_transitions", ["similarity", "uniform", "diagonal"])
def test_the_cell_kernel_is_sparse_and_keeps_the_moves_between_metacells(self_transitions):
    adata = solved(small((0, 1), n=450, genes=1), epsilon=0.5)
    other = shuffled(adata)
    with unchanged(other):
        kernel = tm.get.cellrank_kernel(other, "cell", self_transitions=self_transitions)
    assert kernel.adata is other
    assert np.diff(kernel.transition_matrix.indptr).max() < 200
    moves = pd.DataFrame(kernel.transition_matrix.toarray(), other.obs_names, other.obs_names)
    np.testing.assert_allclose(moves.sum(axis=1), 1)
    early, late = (other.obs["own"][other.obs["time"] == t] for t in (0, 1))
    summed = moves.loc[early.index, late.index].groupby(early).mean().T.groupby(late).sum().T
    np.testing.assert_allclose(summed, rows_to_one(tm.get.coupling(adata, 0, 1).to_numpy()), atol=1e-3)
    staying = {"similarity": 0.5, "uniform": 0, "diagonal": 1}[self_transitions]
    np.testing.assert_allclose(np.diag(moves.loc[late.index, late.index]).mean(), staying, atol=0.01)
    in_order = tm.get.cellrank_kernel(adata, "cell", self_transitions=self_transitions).transition_matrix
    np.testing.assert_allclose(moves.loc[adata.obs_names, adata.obs_names], in_order.toarray())


@pytest.mark.parametrize("self_transitions", ["similarity", "diagonal"])
def test_the_recipe_gives_the_composed_couplings_only_if_weighted_by_growth(self_transitions):
    from cellrank.estimators import GPCCA

    adata = small()
    adata = adata[(adata.obs["time"] < 2) | (adata.obs["kind"] == "a") | (np.arange(270) % 4 == 0)].copy()
    solved(adata, epsilon=0.5)
    final = adata.obs["kind"].where(adata.obs["time"] == 2)
    expected = rows_to_one(cell_chain(adata, [0, 1, 2]) @ pd.get_dummies(final.dropna()).to_numpy())
    errors = {}
    for weighted in (False, True):
        kernel = tm.get.cellrank_kernel(adata, "cell", growth_weighted=weighted, self_transitions=self_transitions)
        estimator = GPCCA(kernel).set_terminal_states(final)
        estimator.compute_fate_probabilities(use_petsc=False, show_progress_bar=False)
        errors[weighted] = np.abs(estimator.fate_probabilities[["a", "b", "c"]].X[:90] - expected).max()
    assert errors[True] < 1e-4 < 0.03 < errors[False]


@pytest.mark.parametrize("level", ["metacell", "cell"])
def test_under_the_robust_model_the_walk_gives_the_fates_of_tl_fates(level):
    adata = tm.datasets.simulate(200, n_genes=90)
    tm.tl.timo(adata, groupby="cell_type", model="robust", graining=None if level == "cell" else 1)
    tm.tl.fates(adata)
    kernel = tm.get.cellrank_kernel(adata, level, growth_weighted=True, self_transitions="diagonal")
    fates = pd.get_dummies(adata.obs["cell_type"].where(adata.obs["day"] == 8)).astype(float)
    for _ in range(4):
        fates[:] = kernel.transition_matrix @ fates.to_numpy()
    expected = tm.get.table(adata, "fates")
    np.testing.assert_allclose(fates[expected.columns], expected, atol=0.03)


def test_gpccas_defaults_find_the_mature_types_among_cells():
    from cellrank.estimators import GPCCA

    adata = tm.datasets.simulate([40, 40, 40, 40, 200], n_genes=90)
    tm.tl.timo(adata, groupby="cell_type")
    estimator = GPCCA(tm.get.cellrank_kernel(adata, "cell"))
    estimator.compute_schur(n_components=5, method="brandts")
    estimator.compute_macrostates(n_states=4, cluster_key="cell_type")
    assert sorted(estimator.macrostates.cat.categories) == ["A1", "A2", "B", "Support"]
    assert not (adata.obs["cell_type"][estimator.macrostates.notna()] == "Stem").any()


def test_the_cell_kernel_adds_to_others_and_projects_along_the_drift():
    from cellrank.kernels import ConnectivityKernel
    from sklearn.neighbors import kneighbors_graph

    adata = small(genes=1)
    adata.obsm["X_view"] = np.random.default_rng(0).normal(size=(270, 2)) + np.outer(adata.obs["time"], [5, 0])
    graph = kneighbors_graph(adata.obsm["X_pca"], 10)
    adata.obsp["connectivities"] = sparse.csr_matrix(graph + graph.T)
    kernel, neighbours = tm.get.cellrank_kernel(solved(adata), "cell"), ConnectivityKernel(adata)
    both = 0.8 * kernel + 0.2 * neighbours.compute_transition_matrix()
    expected = 0.8 * kernel.transition_matrix + 0.2 * neighbours.transition_matrix
    np.testing.assert_allclose(both.transition_matrix.toarray(), expected.toarray(), atol=1e-6)
    pytest.importorskip("scvelo")
    kernel.plot_projection(basis="view", show=False)
    np.testing.assert_allclose(adata.obsm["T_fwd_view"][:180].mean(axis=0), [5, 0], atol=0.4)


def test_cells_outside_the_course_get_a_row_and_a_warning():
    adata = solved(time_points=[0, 1])
    with pytest.warns(UserWarning, match="90 cells are not in the course"):
        moves = tm.get.cellrank_kernel(adata, "cell").transition_matrix.toarray()
    np.testing.assert_allclose(moves[180:, :90].sum(axis=1), 1)
    assert not moves[:, 180:].any()
    with refused(adata, "`level` must be"):
        tm.get.cellrank_kernel(adata, "cells")


@pytest.mark.parametrize("level", ["metacell", "cell"])
def test_a_dead_end_makes_no_forbidden_move(level):
    adata = small((0, 1))
    with doubts_ignored():
        adata = solved(adata[(adata.obs["time"] == 0) | (adata.obs["kind"] != "c")].copy(), allowed=[("a", "b")])
    with pytest.warns(UserWarning, match="30 cells have no descendants"):
        kernel = tm.get.cellrank_kernel(adata, level)
    moves, nodes = kernel.transition_matrix.toarray(), kernel.adata.obs
    np.testing.assert_allclose(moves.sum(axis=1), 1)
    assert not moves[np.ix_(nodes["kind"] == "c", (nodes["time"] == 1) | (nodes["kind"] == "c"))].any()
