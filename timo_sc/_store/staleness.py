"""The one check of whether a stored fit still describes its object.

A coupling depends on the cells only through the size and the centroid of each metacell, and on the evidence that has
a fingerprint. It holds exactly as long as those do: names and order are free to change. Each function here reads one
input as the object has it now, and refuses it if it has changed.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from timo_sc._core.arrays import Floats, Ints, group_means, members
from timo_sc._data import obs
from timo_sc._data.clones import read_clones
from timo_sc._data.embedding import Choice, Embedding
from timo_sc._data.messages import InputError
from timo_sc._data.renaming import present_codes
from timo_sc._data.space import Space
from timo_sc._data.time_order import contradicts
from timo_sc._data.timeline import Timeline, storable, time_codes
from timo_sc._model.fit import Fit, sizes_of

from . import fingerprints, layout
from .layout import Record


def stale(record: Record, why: str) -> InputError:
    """Make the error for a result that no longer fits."""
    return InputError(
        f"The result in `adata.uns[{record.key!r}]` no longer fits this object: {why}. Run `tm.tl.timo` again."
    )


def index(adata: AnnData, record: Record) -> Ints:
    """Read each cell's metacell, numbered through the whole course; -1 for a cell left out."""
    name = layout.index_column(record.key)
    if not obs.has_column(adata, name):
        raise stale(record, f"obs[{name!r}] is gone")
    found = obs.column(adata, name, "key").to_numpy()
    if found.dtype.kind != "i":  # joining objects can make it float, with missing values
        found = np.nan_to_num(obs.numbers(adata, name, "key"), nan=-1).astype(np.int32)
    if not np.array_equal(np.bincount(found.clip(-1) + 1)[1:], np.concatenate(sizes_of(record.pairs))):
        raise stale(record, "cells were removed or added")
    return found


def timeline(adata: AnnData, record: Record, index: Ints) -> Timeline:
    """Give the cells of each time point, under the label that they have now."""
    counts = [len(sizes) for sizes in sizes_of(record.pairs)]
    time_of = np.append(np.repeat(np.arange(len(counts), dtype=np.int16), counts), np.int16(-1))
    cells, time_key = members(time_of[index], len(counts)), record.params["time_key"]
    if not obs.has_column(adata, time_key):
        return Timeline(record.time_points, cells)
    values = obs.column(adata, time_key, "time_key")
    codes, labels = time_codes(values)
    now = [code for code in present_codes(codes, cells) if code is not None]
    if np.bincount(codes + 1)[np.add(now, 1, dtype=int, casting="unsafe")].tolist() != list(map(len, cells)):
        raise stale(record, f"cells have changed their time in obs[{time_key!r}]")
    ordered_by_categories = getattr(values.dtype, "ordered", False) and record.params["time_points"] is None
    if ordered_by_categories and sorted(now) != now:
        raise stale(record, f"the categories of obs[{time_key!r}] put the time points in another order")
    current = [labels[code] for code in now]
    if storable(current) != record.time_points and contradicts(current, record.time_points):
        raise stale(record, f"the new labels in obs[{time_key!r}] put the time points in another order")
    return Timeline(current, cells)


def metacell_names(adata: AnnData, record: Record, fit: Fit) -> list[pd.Index]:
    """Give the names that the metacells of each time point have now."""
    key = record.params["metacell_key"]
    if key is None:
        return [adata.obs_names[c[np.argsort(codes)]] for c, codes in zip(fit.timeline.cells, fit.codes, strict=True)]
    if not obs.has_column(adata, key):
        return [pd.Index(names) for names in record.metacell_names]
    labels = obs.labels(adata, key, "metacell_key")
    found = [fit.counts(labels, time).indices for time in range(len(fit.sizes))]
    if any(not len(own) == len(np.unique(own)) == len(sizes) for own, sizes in zip(found, fit.sizes, strict=True)):
        raise stale(record, f"the metacells in obs[{key!r}] have changed")
    return [labels.names[own] for own in found]


def embedding(adata: AnnData, record: Record, fit: Fit) -> Embedding:
    """Read the embedding that the couplings were solved in."""
    choice = Choice.recorded(record.params)
    if absent := choice.absent(adata):
        raise stale(record, f"the embedding {absent[0]!r} is gone")
    try:
        return Embedding(adata, fit.timeline, choice)
    except InputError:
        raise stale(record, "the embedding has changed") from None


def check_centroids(adata: AnnData, record: Record, fit: Fit) -> None:
    """Compare the stored centroids with those of the embedding as it is now."""
    now = embedding(adata, record, fit)
    for i, pair in enumerate(fit.pairs):
        for time, then in {i: pair.source_centroids, i + 1: pair.target_centroids}.items():
            points = now.at(time, i)
            means = group_means(points, fit.codes[time], len(then))
            if means.shape != then.shape or np.abs(means - then).max() > 2e-7 * max(points.max(), -points.min()):
                raise stale(record, f"the embedding {now.keys[i]!r} has changed")


def populations(adata: AnnData, record: Record, fit: Fit) -> tuple[obs.Labels, Ints]:
    """Give the populations that the model used, and the present code of each one's recorded code."""
    then: dict[str, Any] = record.inputs["populations"]
    if not obs.has_column(adata, then["key"]):
        raise stale(record, f"obs[{then['key']!r}] is gone")
    labels = obs.labels(adata, then["key"], "groupby")
    if (codes := fingerprints.match(then, fingerprints.of_labels(fit, labels))) is None:
        raise stale(record, f"cells have changed their label in obs[{labels.key!r}]")
    return labels, codes


def clones(adata: AnnData, record: Record, fit: Fit) -> sparse.csr_array:
    """Read the cells × clones matrix."""
    key = record.params["clone_key"]
    try:
        found = read_clones(adata, key)
    except InputError:
        raise stale(record, f"the clones in {key!r} are gone") from None
    if fingerprints.of_clones(fit.index, found) != record.inputs["clones"]:
        raise stale(record, f"the clones in {key!r} have changed")
    return found


def space(adata: AnnData, record: Record, fit: Fit) -> Space:
    """Read the positions of the cells."""
    key = record.params["spatial_key"]
    try:
        found = Space(adata, fit.timeline, key, record.params["spatial_weight"])
    except InputError:
        raise stale(record, f"the positions in {key!r} are gone") from None
    then, now = record.inputs["positions"], fingerprints.of_positions(found, fit.codes)
    if then.shape != now.shape or np.abs(then - now).max() > 1e-4:  # of a section's radius
        raise stale(record, f"the positions in {key!r} have changed")
    return found


def prior(adata: AnnData, record: Record, fit: Fit) -> list[Floats]:
    """Read the growth prior of each cell of each time point but the last."""
    key = record.params["prior_growth"]
    if not obs.has_column(adata, key):
        raise stale(record, f"the growth prior obs[{key!r}] is gone")
    values = obs.numbers(adata, key, "prior_growth")
    found = [values[cells] for cells in fit.timeline.cells[:-1]]
    for codes, weights, pair in zip(fit.codes, found, fit.pairs, strict=False):
        if not np.allclose(np.bincount(codes, weights), pair.source_mass * weights.sum(), rtol=1e-5, atol=0):
            raise stale(record, f"the growth prior obs[{key!r}] has changed")
    return found
