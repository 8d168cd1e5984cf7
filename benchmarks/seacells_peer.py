"""The archetype model on one group of cells, fitted by us and by the SEACells package."""

import contextlib
import io

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from timo_sc._core.arrays import standardised
from timo_sc._core.clustering import archetypes, neighbors
from timo_sc._core.clustering.kmeans import kmeans
from timo_sc._core.clustering.partition import KMEANS_ROUNDS


def fit_ours(points, k):
    """The steps of `pp.metacells` for one block, keeping the kernel and the factors."""
    rng, points = np.random.default_rng(0), standardised(points)
    kernel = neighbors.adaptive_kernel(points, rng)
    return kernel, archetypes.fit(kernel, kmeans(points, k, rng, KMEANS_ROUNDS), k)


def fit_package(points, k):
    """The package with its defaults: its kernel, its objective and its labels."""
    from SEACells.core import SEACells

    np.random.seed(0)  # noqa: NPY002
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        model = SEACells(AnnData(np.zeros((len(points), 1)), obsm={"X_pca": points}), "X_pca", k, verbose=False)
        model.construct_kernel_matrix()
        model.fit()
    return sparse.csr_array(model.kernel_matrix), model.compute_RSS(), model.A_.argmax(axis=0)


def objective(kernel, model):
    """|M - M B A|_F, from sparse traces."""
    kernel, loadings = kernel.astype(np.float64), model.loadings
    profiles = kernel @ model.mixing
    profiles = sparse.hstack([profiles, profiles.sum(axis=1)[:, None] / model.k], format="csc")
    cross = profiles.multiply(kernel @ loadings.T).sum()
    fitted = (profiles.T @ profiles).multiply(loadings @ loadings.T).sum()
    return float(np.sqrt(max(np.square(kernel.data).sum() - 2 * cross + fitted, 0.0)))


def scatter(points, labels):
    """The mean squared distance of a cell from its metacell's centroid."""
    table = pd.DataFrame(points)
    return float(np.square(table - table.groupby(np.asarray(labels)).transform("mean")).sum(axis=1).mean())
