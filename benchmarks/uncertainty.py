"""The paper's simulation studies, the coverage of the intervals, and the tests between conditions."""

import warnings
from itertools import product

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import rel_entr
from simulations import experiment

import timo_sc as tm

KINDS = ("percentile", "normal", "calibrated")


def solved_mixture(n_metacells, graining, noise, population, dataset):
    adata = tm.datasets.mixture(
        n_metacells, graining, noise=noise, population=population, rng=1_000 * population + dataset
    )
    with warnings.catch_warnings(action="ignore"):
        tm.tl.timo(adata, groupby="cell_type", n_jobs=1)
    return adata


def errors(n_metacells, grainings, n_populations, n_datasets):
    """The mean L1 error and KL divergence of the coupling from the truth, by number of cells."""
    rows = []
    for graining, population, dataset in product(grainings, range(n_populations), range(n_datasets)):
        adata = solved_mixture(n_metacells, graining, 1.0, population, dataset)
        truth = adata.uns["truth"]["coupling"]
        found = tm.get.coupling(adata, 0, 1).reindex_like(truth).fillna(0).to_numpy()
        # Entries below 1e-12 of their row and column are not stored; the floor keeps the divergence finite.
        rows.append(
            (adata.n_obs, np.abs(found - truth.to_numpy()).sum(), rel_entr(found, truth.to_numpy().clip(1e-15)).sum())
        )
    return pd.DataFrame(rows, columns=["n_cells", "l1", "kl"]).groupby("n_cells", as_index=False).mean()


def _hits(n_metacells, graining, noise, population, dataset, n_boot):
    adata = solved_mixture(n_metacells, graining, noise, population, dataset)
    truth, rows = adata.uns["truth"], []
    forward = truth["transitions"].div(truth["transitions"].sum(axis=1), axis=0).to_numpy().ravel()
    for kind in KINDS:
        tm.tl.bootstrap(adata, n_boot=n_boot, interval=kind, rng=dataset, n_jobs=1)
        by_metacell = tm.get.growth(adata, by="metacell")
        for quantity, table, true in (
            ("transitions", tm.get.transition_edges(adata), forward),
            ("type growth", tm.get.growth(adata), truth["type_growth"]["growth"].to_numpy()),
            ("metacell growth", by_metacell, truth["metacell_growth"]["growth"][by_metacell["metacell"]].to_numpy()),
        ):
            covered, width = (table["ci_low"] <= true) & (true <= table["ci_high"]), table["ci_high"] - table["ci_low"]
            part = pd.DataFrame(
                {"quantity": quantity, "interval": kind, "population": population, "coverage": covered, "width": width}
            )
            rows.append(part[true > 0.02])
    return pd.concat(rows)


def coverage(n_metacells, graining, noise, n_populations, n_datasets, n_boot, n_jobs=1):
    """How often 95% intervals hold the truth, for true values above 0.02, and how wide they are."""
    runs = product(range(n_populations), range(n_datasets))
    hits = pd.concat(Parallel(n_jobs)(delayed(_hits)(n_metacells, graining, noise, *run, n_boot) for run in runs))
    by_population = (
        hits.groupby(["quantity", "interval", "population"], sort=False).mean().groupby(level=[0, 1], sort=False)
    )
    return by_population.mean().assign(lowest=by_population["coverage"].min()).reset_index()


def compared(seed, *, sample_key, n_boot, **design):
    """The table of one simulated experiment."""
    adata = experiment(seed, **design)
    with warnings.catch_warnings(action="ignore"):
        tm.tl.timo(adata, groupby="cell_type", n_jobs=1)
    tm.tl.compare_conditions(adata, "genotype", sample_key=sample_key, n_boot=n_boot, rng=seed, n_jobs=1)
    return tm.get.table(adata, "compare_conditions")
