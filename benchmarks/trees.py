"""Random trees of differentiation, grown cell by cell, so that ancestors, growth and fates are exact.

Each type divides, and moves on to a child type, at random rates of its own. One type aside only divides. In a tree
of even seed the types stand apart, and in one of odd seed the cells lie along the branches between them.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
from anndata import AnnData

#: The defaults of the package were chosen on the first, and the manual reports the second.
TUNING_SEEDS, REPORTED_SEEDS = range(16), range(100, 116)

_N_TYPES, _N_DIMS = 8, 20
_DAYS_BEFORE, _INTERVAL = 3, 2  # from the founders to the first sample, and between samples


@dataclass(frozen=True)
class Tree:
    """Type 0 is the root and the last type is the one aside. `moves` holds each day's chances of every next type."""

    parent: np.ndarray
    centres: np.ndarray
    division: np.ndarray
    moves: np.ndarray

    @classmethod
    def random(cls, rng):
        parent, centres = np.arange(_N_TYPES), np.zeros((_N_TYPES, _N_DIMS))
        steps = rng.normal(size=centres.shape)
        steps /= np.linalg.norm(steps, axis=1, keepdims=True)
        for child in range(1, _N_TYPES - 1):
            parent[child] = rng.choice([kind for kind in range(child) if np.sum(parent[1:child] == kind) < 2])
            centres[child] = centres[parent[child]] + rng.uniform(5, 8) * steps[child]
        centres[-1] = rng.uniform(12, 16) * steps[-1]
        moves = np.eye(_N_TYPES)
        for kind in np.unique(parent[1:-1]):
            children, leaving = 1 + np.flatnonzero(parent[1:-1] == kind), rng.uniform(0.1, 0.4)
            moves[kind, kind], moves[kind, children] = 1 - leaving, leaving * rng.dirichlet(np.full(len(children), 4))
        return cls(parent, centres, rng.uniform(0.05, 0.5, _N_TYPES), moves)

    def next_day(self, cells, rng):
        cells = pd.concat([cells, cells[rng.random(len(cells)) < self.division[cells["kind"]]]], ignore_index=True)
        kind = (rng.random((len(cells), 1)) > self.moves.cumsum(axis=1)[cells["kind"], :-1]).sum(axis=1)
        return cells.assign(kind=kind, age=np.where(kind == cells["kind"], cells["age"] + 1, 0))

    def descendants(self, days):
        """Types × types: the expected descendants of one cell."""
        return np.linalg.matrix_power((1 + self.division)[:, None] * self.moves, days)

    def positions(self, cells, along_branches, rng):
        kind = cells["kind"].to_numpy()
        # A cell leaves its parent's centre when it changes type, and nears its own over the next days.
        remaining = np.exp(-(cells["age"].to_numpy() + rng.random(len(kind))) / 1.5) * along_branches
        noise = rng.normal(size=(len(kind), _N_DIMS))
        return self.centres[kind] + remaining[:, None] * (self.centres[self.parent] - self.centres)[kind] + noise


def course(seed, n_cells, n_times, barcoded, marked):
    """The sampled cells, and the joint mass by type of any two days, counted on all the cells that were left.

    The share `barcoded` of the cells gets a barcode, `marked` days before the first sample.
    """
    rng = np.random.default_rng(seed)
    tree, names = Tree.random(rng), np.array([f"type {kind}" for kind in range(_N_TYPES - 1)] + ["aside"])
    days = [_INTERVAL * step for step in range(n_times)]
    kind = np.where(rng.random(3 * n_cells) < 0.15, _N_TYPES - 1, 0)
    # Before the founders, each day is one division without a change of type.
    clone = np.argsort(np.argsort(kind, kind="stable")) // 2 ** max(marked - _DAYS_BEFORE, 0)
    cells = pd.DataFrame({"kind": kind, "age": 0, "clone": clone})
    samples, tables, shares = [], {}, {}
    for day in range(-_DAYS_BEFORE, days[-1] + 1):
        if day > -_DAYS_BEFORE:
            cells = tree.next_day(cells, rng)
        if day == -marked:
            cells["clone"] = np.arange(len(cells))
        if day not in days:
            continue
        for early, late in combinations(days, 2):
            if late == day:
                tables[early, late] = pd.crosstab(names[cells[f"on {early}"]], names[cells["kind"]]) / len(cells)
        taken = rng.permutation(len(cells)) < n_cells
        samples.append(cells.loc[taken, ["kind", "age", "clone"]].assign(day=day))
        cells = cells[~taken].assign(**{f"on {day}": cells["kind"]})
        shares[day] = pd.Series(names[cells["kind"]]).value_counts(normalize=True)

    sampled = pd.concat(samples, ignore_index=True).rename(index="cell_{}".format)
    points = tree.positions(sampled, seed % 2, rng)
    obs = sampled[["day"]].assign(cell_type=pd.Categorical.from_codes(sampled["kind"], names))
    has_barcode = rng.random(sampled["clone"].max() + 1) < barcoded
    obs["clone"] = sampled["clone"].where(has_barcode[sampled["clone"]], -1)
    obs["true_growth_rate"], fates = np.nan, pd.DataFrame(0.0, obs.index, names)
    for day in days:
        now = obs["day"] == day
        final = tree.descendants(days[-1] - day)[sampled["kind"][now]]
        fates[now] = final / final.sum(axis=1, keepdims=True)
        if day < days[-1]:
            growth = tables[day, day + _INTERVAL].sum(axis=1) / shares[day]
            obs.loc[now, "true_growth_rate"] = growth.reindex(obs["cell_type"][now]).to_numpy()
    edges = pd.DataFrame({"parent": names[tree.parent[1:-1]], "child": names[1:-1]})
    return AnnData(obs=obs, obsm={"X_pca": points, "true_fates": fates}, uns={"lineage_edges": edges}), tables
