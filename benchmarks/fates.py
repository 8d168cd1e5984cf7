"""The fates of single cells against exact ones, beside one answer for all cells. A missed limit fails the run."""

import numpy as np
import pandas as pd
import truths
from common import report, require
from trees import REPORTED_SEEDS

import timo_sc as tm

SURE = 0.95
SEEDS = REPORTED_SEEDS[:3]


def predictions(truth, true, target=None, **options):
    """For the cells with a row in `true`: the squared error of each method's fates, and whether they are sure."""
    adata, found = truth.adata, {}
    for model in ("robust", "paper"):
        tm.tl.timo(adata, **truth.arguments, groupby=truth.groupby, model=model, **options, n_jobs=1)
        tm.tl.fates(adata, target)
        found[model] = tm.get.table(adata, "fates").loc[true.index].rename(columns=str)
    true = true.rename(columns=str).reindex(columns=found["robust"].columns, fill_value=0).astype(float)
    # The trivial rival knows nothing of a cell: it gives each the true mean of the scored cells.
    found["one answer for all"] = true * 0 + true.mean()
    return pd.concat(
        pd.DataFrame(
            {"method": name, "squared error": np.square(fates - true).sum(axis=1), "sure": fates.max(axis=1) > SURE}
        )
        for name, fates in found.items()
    )


def before_the_end(truth, **options):
    """All cells before the last day, against the types of their expected descendants."""
    return predictions(truth, truth.adata.obsm["true_fates"][truth.adata.obs["day"] < truth.times[-1]], **options)


def primed(priming, seed):
    """The stem cells of day 2, of which each becomes A or B by day 4."""
    truth = truths.simulated(0.3, seed, priming=priming)
    stem = truth.adata.obs.query("day == 2 and cell_type == 'Stem'")
    return predictions(truth, pd.get_dummies(stem["true_fate"].astype(str).str[0]), 4)


def clonal():
    """The cells of days 2 and 4 whose clone is seen on day 6, against its types there. The clones are not given."""
    truth = truths.barcoded()
    obs = truth.adata.obs
    late = obs[obs["day"] == 6]
    shares = pd.crosstab(late["clone"], late["cell_type"], normalize="index")
    clone = obs.loc[(obs["day"] < 6) & obs["clone"].isin(shares.index), "clone"]
    return predictions(truth, shares.loc[clone].set_axis(clone.index))


def summary(courses):
    return pd.concat(
        {name: pd.concat(cases).groupby("method", sort=False).mean() for name, cases in courses.items()},
        names=["course"],
    )


def cell_fates():
    courses = {
        "trees": [before_the_end(truths.tree(seed)) for seed in REPORTED_SEEDS],
        "landscape": [before_the_end(truths.continuum(seed=seed)) for seed in SEEDS],
        "blood": [clonal()],
    }
    courses |= {f"priming {priming}": [primed(priming, seed) for seed in SEEDS] for priming in (0, 0.5)}
    table = summary(courses)
    report("cell_fates", table.reset_index())
    error, sure = table["squared error"], table["sure"]
    require(error["trees", "robust"] <= 0.11, "fates: squared error on the trees")
    for name in courses.keys() - {"priming 0"}:  # without priming, one answer for all is the right one
        require(error[name, "robust"] < error[name, "one answer for all"], f"fates: {name} against one answer for all")
    require(sure["priming 0", "robust"] < 0.05, "fates: cells are sure without priming")
    require(sure["priming 0.5", "robust"] > 0.5, "fates: primed cells are not sure")


def fates_with_clones():
    cases = [before_the_end(truths.tree(seed), clone_key="clone") for seed in REPORTED_SEEDS]
    report("fates_with_clones", summary({"trees": cases}).reset_index())


BENCHMARKS = [cell_fates, fates_with_clones]
