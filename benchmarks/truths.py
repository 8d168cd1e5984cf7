"""Time courses whose ancestry and growth are known, and the scores of an estimate against them.

>>> truth = embryo()  # or tree(), blastocyst(), barcoded(), simulated(), continuum(), fan(), selection()
>>> tm.tl.timo(truth.adata, **truth.arguments, groupby=truth.groupby)
>>> truth.scores(truth.adata)
"""

from dataclasses import dataclass, field
from itertools import combinations, pairwise

import landscape
import numpy as np
import pandas as pd
import trees
from anndata import AnnData
from common import load

import timo_sc as tm


@dataclass
class Truth:
    """A course, with the true growth of its cells in `obs["true_growth_rate"]` (NaN where unknown)."""

    adata: AnnData
    time_key: str
    groupby: str
    use_rep: str
    # (earlier time, later time) → the joint mass of source types × target types, which sums to 1.
    tables: dict = field(repr=False)
    # A real cell's count of descendants is mostly chance, so real growth is compared as means by type and time.
    growth_by_type: bool

    @property
    def times(self):
        return sorted(self.adata.obs[self.time_key].unique().tolist())

    @property
    def arguments(self):
        """What `pp.metacells` and `tl.timo` need to know, without the labels."""
        return {"time_key": self.time_key, "use_rep": self.use_rep}

    def scores(self, result, key="timo"):
        """Both errors of an object that holds these cells, and that `tl.timo` has run on."""
        tables = {
            pair: tm.get.transitions(result, *pair, groupby=self.groupby, normalize=None, key=key)
            for pair in pairwise(self.times)
        }
        return self.scores_of(tables, result.obs[f"{key}_growth_rate"].loc[self.adata.obs_names])

    def scores_of(self, tables, rates):
        """Both errors of any method's joint tables, by pair of time points, and of its rate for each cell."""
        return {"growth error": self.growth_error(rates), "ancestry error": self.ancestry_error(tables)}

    def growth_error(self, rates):
        """The RMSE of relative growth, over that of assuming none: 0 is exact, and 1 is worthless."""
        obs = self.adata.obs
        both = pd.DataFrame({"true": obs["true_growth_rate"], "estimate": np.asarray(rates, float)})
        both = both[both["true"].notna()]
        if both["estimate"].isna().any():
            raise ValueError("Some cells with a true growth rate have no estimate.")
        if self.growth_by_type:
            both = both.groupby([obs[self.time_key], obs[self.groupby]], observed=True).transform("mean")
        return float(np.linalg.norm(both["estimate"] - both["true"]) / np.linalg.norm(1 - both["true"]))

    def ancestry_error(self, tables):
        """The total variation between the estimated and the true joint table, averaged over consecutive pairs."""
        errors = []
        for pair in pairwise(self.times):
            estimate = _joint(tables[pair])
            errors.append(estimate.sub(self.tables[pair], fill_value=0).abs().sum().sum() / 2)
        return float(np.mean(errors))


def tree(seed=0, n_cells=1_500, n_times=4, barcoded=1.0, marked=3):
    """A random tree of trees.py, with a table for any two days, `obs["clone"]` and `obsm["true_fates"]`."""
    adata, tables = trees.course(seed, n_cells, n_times, barcoded, marked)
    tables = {pair: _joint(table) for pair, table in tables.items()}
    return Truth(adata, "day", "cell_type", "X_pca", tables, growth_by_type=True)


def embryo():
    """The filmed worm embryo."""
    return _filmed(load("murray2012_embryo"), "window", "X_pca")


def blastocyst():
    """Filmed mouse blastocysts, whose founders hardly differ in growth."""
    return _filmed(load("saiz2020_blastocyst"), "hour", "X_features")


def _filmed(adata, time_key, use_rep):
    """Cells that each name their ancestor. There is a table for any two time points."""
    obs = adata.obs
    obs["true_growth_rate"] = _relative(obs["descendants"], obs[time_key])
    times, tables = sorted(obs[time_key].unique().tolist()), {}
    for steps, late in enumerate(times):
        cells = ancestors = obs[obs[time_key] == late]
        for early in reversed(times[:steps]):
            ancestors = obs.loc[ancestors["ancestor"].astype(str)]
            tables[early, late] = _joint(pd.crosstab(ancestors["founder"].to_numpy(), cells["founder"].to_numpy()))
    return Truth(adata, time_key, "founder", use_rep, tables, growth_by_type=True)


def barcoded(clones=None, n_cells=None, seed=0):
    """The 49,302 barcoded blood cells, or a sample of `n_cells` of them. There is a table for any two days.

    The truth rests on all the cells of `clones` (numbers in `obs["clone"]`; by default all), sampled or not. Each late
    cell descends in equal parts from its clone's early cells, whose growth is the late count over the early count.
    """
    adata = load("weinreb2020_full_2d")
    adata = adata[adata.obs["clone"] >= 0].copy()
    obs = adata.obs
    scored = obs if clones is None else obs[obs["clone"].isin(clones)]
    by_type = scored.groupby(["day", "clone", "cell_type"], observed=True).size().unstack(fill_value=0)
    days, tables = sorted(obs["day"].unique().tolist()), {}
    for pair in combinations(days, 2):
        early, late = by_type.loc[pair[0]].align(by_type.loc[pair[1]], join="inner", axis=0)
        tables[pair] = _joint(early.div(early.sum(axis=1), axis=0).T @ late)
    sizes = pd.crosstab(scored["clone"], scored["day"])
    growth = pd.Series(np.nan, obs.index)
    for day, next_day in pairwise(days):
        clone = scored.loc[scored["day"] == day, "clone"]
        growth[clone.index] = clone.map(sizes[next_day] / sizes[day])
    obs["true_growth_rate"] = _relative(growth, obs["day"])
    if n_cells is not None:
        adata = adata[np.sort(np.random.default_rng(seed).choice(adata.n_obs, n_cells, replace=False))].copy()
    return Truth(adata, "day", "cell_type", "X_spring", tables, growth_by_type=True)


def simulated(noise=1.0, seed=0, **options):
    """`datasets.simulate`, whose lineages have one type on each day. There is a table for any two days."""
    adata = tm.datasets.simulate(noise=noise, rng=seed, **options)
    obs = adata.obs[["day", "cell_type", "true_fate"]].astype({"cell_type": str, "true_fate": str})
    type_of = obs.groupby(["day", "true_fate"])["cell_type"].first()
    tables = {}
    for early, late in combinations(obs["day"].unique().tolist(), 2):
        cells = obs[obs["day"] == late]
        tables[early, late] = _joint(pd.crosstab(cells["true_fate"].map(type_of[early]), cells["cell_type"]))
    return Truth(adata, "day", "cell_type", "X_pca", tables, growth_by_type=False)


def continuum(n_cells=1_000, noise=0.5, seed=0, in_step=False):
    """Cells that drift and branch on the landscape of landscape.py, `n_cells` a day.

    Each matures at its own pace, as in a culture, or they are `in_step`, as in an embryo.

    There is a table for any two days, exact for the population that the cells are drawn from. `obsm["true_fates"]`
    holds the shares of the types among each cell's expected descendants on the last day.
    """
    adata, tables = landscape.course(n_cells, noise, seed, in_step)
    tables = {pair: _joint(table) for pair, table in tables.items()}
    return Truth(adata, "day", "cell_type", "X_pca", tables, growth_by_type=False)


def fan(n_cells=800, noise=0.5, seed=0):
    """The simplest continuum: three lineages leave one cloud on straight lines, each with its own growth.

    All cells drift along one axis at about one pace. The types are the lineages, even before they part.
    """
    rng = np.random.default_rng(seed)
    names, factors, shares = ["fast", "steady", "slow"], np.array([1.8, 1.0, 0.6]), np.full(3, 1 / 3)
    frames, blocks, tables = [], [], {}
    for day in range(5):
        lineage, age = rng.choice(3, n_cells, p=shares), rng.normal(day, 0.4, n_cells)
        points = rng.normal(0, noise, (n_cells, 30))
        points[:, 0] += 3 * age
        points[np.arange(n_cells), 1 + lineage] += 2 * np.maximum(age - 0.5, 0)
        growth = factors / (shares @ factors)
        columns = {
            "day": day,
            "cell_type": pd.Categorical.from_codes(lineage, names),
            "true_growth_rate": growth[lineage] if day < 4 else np.nan,
        }
        frames.append(pd.DataFrame(columns))
        blocks.append(points)
        tables |= {(early, day): pd.DataFrame(np.diag(shares), names, names) for early in range(day)}
        shares = shares * growth
    adata = AnnData(obs=pd.concat(frames, ignore_index=True).rename(index=str), obsm={"X_pca": np.vstack(blocks)})
    return Truth(adata, "day", "cell_type", "X_pca", tables, growth_by_type=False)


def selection(fold=3.0, n_cells=1_000, seed=0):
    """A resistant type outgrows its sensitive neighbour `fold` times in each interval, and no cell converts."""
    rng = np.random.default_rng(seed)
    names, centres = ["sensitive", "resistant", "bystander"], np.array([[0, 0], [6, 0], [0, 14]])
    factors, shares = np.array([1, fold, np.sqrt(fold)]), np.array([0.7, 0.1, 0.2])
    frames, blocks, tables = [], [], {}
    for day in range(4):
        kind, points = rng.choice(3, n_cells, p=shares), rng.normal(size=(n_cells, 20))
        points[:, :2] += centres[kind]
        growth = factors / (shares @ factors)
        rates = growth[kind] if day < 3 else np.nan
        frames.append(
            pd.DataFrame({"day": day, "cell_type": pd.Categorical.from_codes(kind, names), "true_growth_rate": rates})
        )
        blocks.append(points)
        tables |= {(early, day): pd.DataFrame(np.diag(shares), names, names) for early in range(day)}
        shares = shares * growth
    adata = AnnData(obs=pd.concat(frames, ignore_index=True).rename(index=str), obsm={"X_pca": np.vstack(blocks)})
    return Truth(adata, "day", "cell_type", "X_pca", tables, growth_by_type=False)


def _relative(growth, time):
    return growth / growth.groupby(time).transform("mean")


def _joint(table):
    """A table scaled to sum to 1, with plain strings for labels."""
    mass = table.to_numpy(float)
    return pd.DataFrame(mass / mass.sum(), list(map(str, table.index)), list(map(str, table.columns)))
