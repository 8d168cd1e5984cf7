import numpy as np
import pytest
from helpers import small, solved, unchanged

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
