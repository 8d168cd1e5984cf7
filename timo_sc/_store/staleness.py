"""The one check of whether a stored fit still describes its object.

A coupling depends on the cells only through the size and the centroid of each metacell, and on the evidence that has
a fingerprint. It holds exactly as long as those do: names and order are free to change. Each function here reads one
input as the object has it now, and refuses it if it has changed.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from timo_sc._core.arrays import Floats, Ints, members
from timo_sc._data import obs
from timo_sc._data.clones import read_clones
from timo_sc._data.coordinates import as_table, projected
from timo_sc._data.embedding import Choice, Embedding
from timo_sc._data.messages import InputError
from timo_sc._data.space import Space
from timo_sc._data.storage import Dataset
from timo_sc._data.time_order import contradicts
from timo_sc._data.timeline import Timeline, storable, time_codes
from timo_sc._model.fit import Fit, sizes_of

from . import fingerprints, layout
from .layout import Record

_ROUNDING = 3e-7  # a few roundings of a float32, so that an embedding may be saved as one


def stale(record: Record, why: str) -> InputError:
    """Make the error for a result that no longer fits."""
    return InputError(
        f"The result in `adata.uns[{record.key!r}]` no longer fits this object: {why}. Run `tm.tl.timo` again."
    )


def index(adata: Dataset, record: Record) -> Ints:
    """Read each cell's metacell, numbered through the whole course; -1 for a cell left out."""
    name = layout.index_column(record.key)
    if not obs.has_column(adata, name):
        raise stale(record, f"obs[{name!r}] is gone")
    found = obs.column(adata, name, "key").to_numpy()
    if found.dtype.kind != "i":  # joining objects can make it float, with missing values
        found = np.nan_to_num(obs.numbers(adata, name, "key"), nan=-1).astype(np.int32)
    if found.min() < -1 or not np.array_equal(_by_metacell(found), np.concatenate(sizes_of(record.pairs))):
        raise stale(record, "cells were removed or added")
    return found


def timeline(adata: Dataset, record: Record, index: Ints) -> Timeline:
    """Give the cells of each time point, under the label that they have now."""
    counts = [len(sizes) for sizes in sizes_of(record.pairs)]
    narrow = np.min_scalar_type(-len(counts))  # which sorts in linear time
    time_of = np.append(np.repeat(np.arange(len(counts)), counts), -1).astype(narrow).take(index)
    cells, time_key = members(time_of, len(counts)), record.params["time_key"]
    if not obs.has_column(adata, time_key):
        return Timeline(record.time_points, cells)
    values = obs.column(adata, time_key, "time_key")
    codes, labels = time_codes(values)
    now = [int(codes[own[0]]) for own in cells]
    if min(now) < 0 or not np.array_equal(obs.recoded(codes, np.array(now), len(labels)), time_of):
        raise stale(record, f"cells have changed their time in obs[{time_key!r}]")
    ordered_by_categories = getattr(values.dtype, "ordered", False) and record.params["time_points"] is None
    if ordered_by_categories and sorted(now) != now:
        raise stale(record, f"the categories of obs[{time_key!r}] put the time points in another order")
    current = [labels[code] for code in now]
    if storable(current) != record.time_points and contradicts(current, record.time_points):
        raise stale(record, f"the new labels in obs[{time_key!r}] put the time points in another order")
    return Timeline(current, cells)


def metacell_names(adata: Dataset, record: Record, fit: Fit) -> list[pd.Index]:
    """Give the names that the metacells of each time point have now."""
    key = record.params["metacell_key"]
    if key is None:
        return [adata.obs_names[c[np.argsort(codes)]] for c, codes in zip(fit.timeline.cells, fit.codes, strict=True)]
    if not obs.has_column(adata, key):
        return [pd.Index(names) for names in record.metacell_names]
    labels = obs.labels(adata, key, "metacell_key")
    ends = np.cumsum([len(sizes) for sizes in fit.sizes])
    label_of = np.empty(ends[-1] + 1, np.int32)  # the last is for cells that are left out
    label_of[fit.index] = labels.codes
    found = np.split(label_of, ends)[:-1]
    mixed = (label_of.take(fit.index) != labels.codes) & (fit.index >= 0)
    if mixed.any() or any(len(np.unique(own)) < len(own) for own in found):
        raise stale(record, f"the metacells in obs[{key!r}] have changed")
    return [labels.names[own] for own in found]


def embedding(adata: Dataset, record: Record, fit: Fit) -> Embedding:
    """Read the embedding that the couplings were solved in."""
    choice = Choice.recorded(record.params)
    if absent := choice.absent(adata):
        raise stale(record, f"the embedding {absent[0]!r} is gone")
    try:
        return Embedding(adata, fit.timeline, choice)
    except InputError:
        raise stale(record, "the embedding has changed") from None


def check_centroids(adata: Dataset, record: Record, fit: Fit) -> None:
    """Compare the stored centroids with those of the embedding as it is now, along one oblique direction.

    That takes one pass over the embedding and no copy of it. A change would have to be made on purpose to escape.
    """
    choice, firsts = Choice.recorded(record.params), np.cumsum([0, *map(len, fit.sizes)])
    directions, means, typical = {}, {}, {}
    for key in {key for keys in choice.keys for key in keys}:
        table = as_table(adata.array(key, "use_rep"))
        if len(table.shape) != 2 or table.dtype.kind not in "fiub" or table.shape[1] < (choice.n_pcs or 1):
            raise stale(record, f"the embedding {key!r} has changed")
        directions[key] = np.random.default_rng(0).uniform(1, 2, choice.n_pcs or table.shape[1])  # no entry near 0
        along = projected(table, directions[key])
        means[key] = _by_metacell(fit.index, along) / np.concatenate(fit.sizes)
        typical[key] = [np.median(np.abs(along[cells[:100]])) for cells in fit.timeline.cells]
    for i, (pair, keys) in enumerate(zip(fit.pairs, choice.keys, strict=True)):
        ends = np.cumsum([len(directions[key]) for key in keys])
        if ends[-1] != pair.source_centroids.shape[1]:
            raise stale(record, f"the embedding {'+'.join(keys)!r} has changed")
        stored = np.split(np.vstack([pair.source_centroids, pair.target_centroids]), ends[:-1], axis=1)
        for key, centroids in zip(keys, stored, strict=True):
            terms = centroids * directions[key]
            then, now, scale = terms.sum(axis=1), means[key][firsts[i] : firsts[i + 2]], 1.0
            if len(keys) > 1 and np.isfinite(now).all() and now.any():  # each modality was scaled before joining
                scale = abs(then @ now) / (now @ now)
            size = max(np.linalg.norm(terms, axis=1).max(), scale * typical[key][i] / len(directions[key]) ** 0.5)
            if not np.abs(scale * now - then).max() <= _ROUNDING * size < np.inf:
                raise stale(record, f"the embedding {key!r} has changed")


def _by_metacell(index: Ints, values: Floats | None = None) -> Floats:
    """Count the cells of each metacell, or sum their values."""
    return np.asarray(np.bincount(np.add(index, 1, dtype=np.intp), values)[1:])


def populations(adata: Dataset, record: Record, fit: Fit) -> tuple[obs.Labels, Ints]:
    """Give the populations that the model used, and the present code of each one's recorded code."""
    then: dict[str, Any] = record.inputs["populations"]
    if not obs.has_column(adata, then["key"]):
        raise stale(record, f"obs[{then['key']!r}] is gone")
    labels = obs.labels(adata, then["key"], "groupby")
    if (codes := fingerprints.match(then, fingerprints.of_labels(fit, labels))) is None:
        raise stale(record, f"cells have changed their label in obs[{labels.key!r}]")
    return labels, codes


def clones(adata: Dataset, record: Record, fit: Fit) -> sparse.csr_array:
    """Read the cells × clones matrix."""
    key = record.params["clone_key"]
    try:
        found = read_clones(adata, key, strays=not fit.model.correct_sisters)
    except InputError:
        raise stale(record, f"the clones in {key!r} are gone") from None
    if fingerprints.of_clones(fit.index, found) != record.inputs["clones"]:
        raise stale(record, f"the clones in {key!r} have changed")
    return found


def space(adata: Dataset, record: Record, fit: Fit) -> Space:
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


def prior(adata: Dataset, record: Record, fit: Fit) -> list[Floats]:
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
