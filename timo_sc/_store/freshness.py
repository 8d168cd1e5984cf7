"""Whether a stored result still describes its object, and what its parts are called now.

A coupling depends on the cells only through the size and the centroid of each metacell, so it holds
exactly as long as those do. Names and order are free to change.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from timo_sc._core.arrays import Ints, group_means
from timo_sc._data import obs
from timo_sc._data.embedding import Embedding
from timo_sc._data.messages import InputError
from timo_sc._data.renaming import present_codes
from timo_sc._data.time_order import contradicts
from timo_sc._data.timeline import Timeline, storable, time_codes
from timo_sc._metacells import grouping

from . import layout
from .layout import Record


def stale(key: str, why: str) -> InputError:
    """Make the error for a result that no longer fits."""
    return InputError(f"The result in `adata.uns[{key!r}]` no longer fits this object: {why}. Run `tm.tl.timo` again.")


def cell_index(adata: AnnData, key: str, record: Record) -> Ints:
    """Read each cell's metacell, numbered through the whole course; -1 for a cell left out."""
    name = layout.index_column(key)
    if not obs.has_column(adata, name):
        raise stale(key, f"obs[{name!r}] is gone")
    index = np.nan_to_num(obs.numbers(adata, name, "key"), nan=-1).astype(np.int32)
    if not np.array_equal(np.bincount(index[index >= 0]), np.concatenate(record.sizes)):
        raise stale(key, "cells were removed or added")
    return index


def time_labels(adata: AnnData, key: str, record: Record, cells: list[Ints]) -> list[Any]:
    """Give the labels that the `cells` of each time point have now."""
    time_key, stored = record.params["time_key"], record.time_points
    if not obs.has_column(adata, time_key):
        return stored
    values = obs.column(adata, time_key, "time_key")
    codes, labels = time_codes(values)
    counts = np.bincount(codes + 1)
    now = [code for code in present_codes(codes, cells) if code is not None]
    if [counts[code + 1] for code in now] != [len(rows) for rows in cells]:
        raise stale(key, f"cells have changed their time in obs[{time_key!r}]")
    ordered_by_categories = getattr(values.dtype, "ordered", False) and record.params["time_points"] is None
    if ordered_by_categories and sorted(now) != now:
        raise stale(key, f"the categories of obs[{time_key!r}] put the time points in another order")
    current = [labels[code] for code in now]
    if storable(current) != stored and contradicts(current, stored):
        raise stale(key, f"the new labels in obs[{time_key!r}] put the time points in another order")
    return current


def metacell_names(adata: AnnData, key: str, record: Record, timeline: Timeline, codes: list[Ints]) -> list[pd.Index]:
    """Give the names that the metacells of each time point have now."""
    metacell_key = record.params["metacell_key"]
    if metacell_key is None:
        now = grouping.single_cells(adata.obs_names, timeline)
    elif obs.has_column(adata, metacell_key):
        now = grouping.from_labels(obs.labels(adata, metacell_key, "metacell_key"), timeline)
    else:
        return [pd.Index(names) for names in record.metacell_names]
    names = []
    for then, sizes, present, labels in zip(codes, record.sizes, now.codes, now.names, strict=True):
        renamed = np.empty(len(sizes), int)
        renamed[then] = present
        if len(labels) != len(sizes) or (renamed[then] != present).any():
            raise stale(key, f"the metacells in obs[{metacell_key!r}] have changed")
        names.append(labels[renamed])
    return names


def check_centroids(key: str, record: Record, embedding: Embedding, codes: list[Ints]) -> None:
    """Compare the stored centroids with those of the embedding as it is now."""
    for i, pair in enumerate(record.pairs):
        sides = {i: pair.source_centroids, i + 1: pair.target_centroids}
        if i > 0 and not embedding.per_pair:
            del sides[i]  # checked as the target of the pair before
        for time, then in sides.items():
            points = embedding.at(time, i)
            now = group_means(points, codes[time], len(then))
            # A cast to float32 is no change.
            if now.shape != then.shape or np.abs(now - then).max() > 2e-7 * max(points.max(), -points.min()):
                raise stale(key, f"the embedding {embedding.keys[i]!r} has changed")
