import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

from timo_sc._core.transport.diffuse import EPSILON, diffuse


def case(seed):
    rng = np.random.default_rng(seed)
    source, target = rng.normal(0, 0.3, (12, 3)), rng.normal(0, 0.3, (15, 3))
    early, late = np.arange(12) % 3, np.arange(15) % 2
    sharp = rng.random((12, 15)) ** 8 * ((early[:, None] != 2) | (late != 0))
    return sharp / sharp.sum(), source, target, early, late


@pytest.mark.parametrize("seed", range(3))
def test_it_is_the_gibbs_kernel_scaled_to_rows_columns_and_blocks(seed):
    sharp, source, target, early, late = case(seed)
    plan, block = np.exp(-cdist(source, target, "sqeuclidean") / EPSILON), 2 * early[:, None] + late
    for _ in range(2_000):
        plan *= (
            np.bincount(block.ravel(), sharp.ravel()) / np.maximum(np.bincount(block.ravel(), plan.ravel()), 1e-300)
        )[block]
        plan *= sharp.sum(axis=1, keepdims=True) / plan.sum(axis=1, keepdims=True)
        plan *= sharp.sum(axis=0) / plan.sum(axis=0)
    np.testing.assert_allclose(diffuse(sparse.csr_array(sharp), source, target, early, late).toarray(), plan, atol=1e-7)


def test_outliers_and_dying_or_barren_sources_keep_their_sums():
    sharp, source, target, early, late = case(0)
    source[0], target[0] = 1e3, -1e3
    sharp[early == 1] *= 1e-250
    sharp[3] = 0
    plan = diffuse(sparse.csr_array(sharp), source, target, early, late)
    for axis in (0, 1):
        np.testing.assert_allclose(plan.sum(axis=axis), sharp.sum(axis=axis), rtol=1e-3)
