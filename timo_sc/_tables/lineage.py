"""A result's lineage tree, as a table of edges."""

from __future__ import annotations

import numpy as np
import pandas as pd

from timo_sc._core.arrays import Ints, Mask
from timo_sc._data import arguments
from timo_sc._store.result import Result

from .subset import Subset
from .transitions import edges_table

_FIRST = ["source_time", "source", "target_time", "target", "share"]


def lineage_table(result: Result, subset: Subset, threshold: float, direction: str = "both") -> pd.DataFrame:
    """Tabulate the edges of a result that lead to or from a subset's chosen types."""
    threshold = arguments.within("threshold", threshold, 0, 1)
    arguments.choice("direction", direction, ("both", "ancestors", "descendants"))
    edges = edges_table(result, subset.types, [(t, t + 1) for t in subset.counts.columns[:-1]], "target")
    edges = edges.rename(columns={"probability": "share"})
    edges = edges[(edges["share"] >= threshold) & (edges["share"] > 0)]

    if len(subset.chosen) < len(subset.counts):
        names = subset.types.names
        pair = pd.Index(subset.times).get_indexer(edges["source_time"])
        sources, targets = names.get_indexer(edges["source"]), names.get_indexer(edges["target"])
        chosen = names.get_indexer(subset.chosen)
        kept = np.zeros(len(edges), bool)
        if direction != "ancestors":
            kept |= _reached(chosen, pair, sources, targets)
        if direction != "descendants":
            kept |= _reached(chosen, -pair, targets, sources)
        edges = edges[kept]
    return edges[[*_FIRST, *edges.columns.drop([*_FIRST, "mass", "source_growth"])]].reset_index(drop=True)


def _reached(chosen: Ints, step: Ints, tails: Ints, heads: Ints) -> Mask:
    """Mark the edges on any path that starts at a chosen type, taking the steps in increasing order."""
    reached = np.zeros(len(step), bool)
    for now in np.unique(step):
        starts = np.union1d(chosen, heads[reached & (step == now - 1)])
        reached |= (step == now) & np.isin(tails, starts)
    return reached
