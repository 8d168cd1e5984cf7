from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData

from timo_sc._core.arrays import cross_count
from timo_sc._core.transport import solver
from timo_sc._data import arguments
from timo_sc._data.arguments import Seed
from timo_sc._model.options import ModelOptions


def mixture(
    n_metacells: int = 30,
    graining: int = 30,
    *,
    noise: float = 1.0,
    n_types: int = 3,
    n_dims: int = 30,
    epsilon: float = 0.005,
    lambda1: float = 0.1,
    population: Seed = 0,
    rng: Seed = 0,
) -> AnnData:
    """Draw two time points from the paper's finite-mixture model, whose true coupling is known.

    A component's mean is its type's centre (sd 0.45 per dimension) plus a three-dimensional spread
    (loadings of sd 0.5). Each cell picks a component and adds Gaussian noise to its mean.

    Parameters
    ----------
    n_metacells
        Components per time point.
    graining
        Mean cells per component.
    noise
        The standard deviation of the noise in each dimension.
    n_types
        The number of cell types that the components are dealt to.
    n_dims
        The dimension of the embedding.
    epsilon, lambda1
        The parameters that define the true coupling, with the cost scaled by its mean.
    population
        The seed of the means and proportions.
    rng
        The seed of the cells. Vary it alone for repeated samples of one population.

    Returns
    -------
    An AnnData without genes.

    `obs["time"]`, `obs["cell_type"]`, `obs["metacell"]`, `obsm["X_pca"]`
        The time (0 or 1), the true labels and the coordinates.
    `uns["truth"]`
        `coupling` and `transitions` (joint mass, by metacell and by type), `metacell_growth` and `type_growth`,
        and the `means` and `proportions` of both time points.

    Examples
    --------
    >>> adata = tm.datasets.mixture(12, 200)
    >>> tm.tl.timo(adata, groupby="cell_type")
    >>> error = tm.get.coupling(adata, 0, 1) - adata.uns["truth"]["coupling"]
    >>> bool(error.abs().sum().sum() < 0.2)
    True
    """
    k = arguments.count("n_metacells", n_metacells, arguments.count("n_types", n_types))
    n, n_dims = k * arguments.count("graining", graining), arguments.count("n_dims", n_dims)
    noise = arguments.within("noise", noise, 0)
    settings = ModelOptions(epsilon=epsilon, lambda1=lambda1, tol=1e-11, max_iter=5_000).resolved()
    model, cells = (
        np.random.default_rng([arguments.seed(population), 0]),
        np.random.default_rng([arguments.seed(rng), 1]),
    )

    types = np.arange(k) % n_types
    centres, loadings = model.normal(0, 0.45, (n_types, n_dims)), model.normal(0, 0.5, (3, n_dims))
    means = centres[types] + model.normal(size=(2, k, 3)) @ loadings
    proportions = model.dirichlet(np.full(k, 10.0), size=2)
    source, target = map(solver.Marginal.of, means, proportions)
    coupling = solver.solve(source, target, settings).coupling.toarray()
    joint = cross_count(np.repeat(types, k), np.tile(types, k), (n_types, n_types), coupling.ravel())

    time = np.repeat([0, 1], n)
    component = np.concatenate([cells.choice(k, n, p=p) for p in proportions])
    names, type_names = [f"{t}_{i}" for t in range(2) for i in range(k)], [f"type {i + 1}" for i in range(n_types)]
    obs = {
        "time": time,
        "cell_type": pd.Categorical.from_codes(types[component], type_names),
        "metacell": pd.Categorical.from_codes(time * k + component, names),
    }
    truth = {
        "coupling": pd.DataFrame(coupling, names[:k], names[k:]),
        "transitions": pd.DataFrame(joint, type_names, type_names),
        "metacell_growth": pd.DataFrame({"growth": coupling.sum(axis=1) / proportions[0]}, names[:k]),
        "type_growth": pd.DataFrame({"growth": joint.sum(axis=1) / np.bincount(types, proportions[0])}, type_names),
        "means": means,
        "proportions": proportions,
    }
    return AnnData(
        obs=pd.DataFrame(obs, index=[f"cell_{i}" for i in range(2 * n)]),
        obsm={"X_pca": means[time, component] + cells.normal(0, noise, (2 * n, n_dims))},
        uns={"truth": truth},
    )
