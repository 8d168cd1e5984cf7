from __future__ import annotations

from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique

from timo_sc._core.arrays import Floats, group_means
from timo_sc._data import arguments
from timo_sc._data.expression import Expression, has_expression
from timo_sc._data.storage import in_memory, is_stored
from timo_sc._data.timeline import storable
from timo_sc._store import layout
from timo_sc._store.result import Result
from timo_sc._tables import colors


def metacells(
    adata: AnnData,
    *,
    layer: str | None = None,
    use_raw: bool = False,
    gene_symbols: str | None = None,
    func: Literal["mean", "sum"] = "mean",
    groupby: str | None = None,
    key: str = "timo",
) -> AnnData:
    """Get an AnnData with one row per metacell, ready for scanpy.

    Parameters
    ----------
    adata
        An object that :func:`timo_sc.tl.timo` has run on. A backed `X` is read in slices.
    layer
        The layer to aggregate instead of `X`. A MuData's genes are those of its modality `rna`, or of the only one with
        an `X`; `"other:X"` or `"other:counts"` names another.
    use_raw
        Read `adata.raw` instead.
    gene_symbols
        The column of `var` that names the genes, instead of `var_names`.
    func
        Take the mean of each metacell's cells, or their sum (for counts).
    groupby
        The obs column of cell types; by default the recorded one.
    key
        The `key_added` of :func:`timo_sc.tl.timo`.

    Returns
    -------
    The metacells in time order, with a dense `X` if `adata` has expression, and these fields:

    `obs`
        The time and the commonest type under their own column names, `purity` (that type's share), `n_cells`,
        `growth_rate`, and `ancestor_cost`: the mean scaled cost of the mass that the metacell receives.
    `obsm`
        The centroids, under the key of the embedding; and the mean `X_umap`, if there is one.

    Examples
    --------
    >>> adata = tm.datasets.simulate()
    >>> tm.tl.timo(adata, groupby="cell_type")
    >>> int(tm.get.metacells(adata).obs["n_cells"].sum())
    3000
    """
    arguments.choice("func", func, ("mean", "sum"))
    return aggregate(Result(adata, key), layer, func, groupby, use_raw=use_raw, gene_symbols=gene_symbols)


def aggregate(
    result: Result,
    layer: str | None,
    func: str,
    groupby: str | None,
    *,
    use_raw: bool = False,
    gene_symbols: str | None = None,
) -> AnnData:
    """Build the metacells' AnnData from a checked result."""
    adata = result.data
    counts, sizes = [len(names) for names in result.names], np.concatenate(result.sizes)
    time = np.repeat(np.arange(len(counts)), counts)
    columns: dict[str, Any] = {
        "n_cells": sizes,
        "growth_rate": np.concatenate(
            [*map(result.chain.growth, range(len(result.pairs))), np.full(counts[-1], np.nan)]
        ),
        "ancestor_cost": np.concatenate([np.full(counts[0], np.nan), *(pair.target_cost for pair in result.pairs)]),
    }
    uns = {}
    if groupby or result.default_groupby:
        types = result.types(groupby)
        tables = [
            (present, shares.toarray())
            for present, shares in (result.composition(t, types) for t in range(len(counts)))
        ]
        used, commonest = np.unique(
            np.concatenate([present[shares.argmax(axis=1)] for present, shares in tables]), return_inverse=True
        )
        columns["purity"] = np.concatenate([shares.max(axis=1) for _, shares in tables])
        columns[types.key] = pd.Categorical.from_codes(commonest, storable(types.names[used].tolist()))
        uns[f"{types.key}_colors"] = colors.of_names(result.adata, types, types.names[used])
    columns[result.params["time_key"]] = pd.Categorical.from_codes(time, storable(result.timeline.labels), ordered=True)

    names = pd.Index(np.concatenate([layout.texts(names) for names in result.names]))
    if not names.is_unique:
        names = pd.Index([f"{result.timeline.labels[t]}_{name}" for t, name in zip(time, names, strict=True)])
    if not names.is_unique:
        names = pd.Index([f"{name}_{i}" for i, name in enumerate(names)])
    matrix = var = None
    if use_raw or gene_symbols is not None or has_expression(adata, layer):
        expression = Expression(adata, layer, use_raw, gene_symbols)
        matrix = expression.sums(result.index, len(sizes), expression.genes.find(None))
        var = expression.genes.var.copy()
        if gene_symbols is not None:
            var.index = make_index_unique(expression.genes.names)
        if func == "mean":
            matrix /= sizes[:, None]
    return AnnData(matrix, pd.DataFrame(columns, index=names), var, uns=uns, obsm=_coordinates(result, time))


def _coordinates(result: Result, time: np.ndarray) -> dict[str, Floats]:
    out: dict[str, Floats] = {}
    for i, pair in enumerate(result.pairs):
        centroids = np.vstack([pair.source_centroids, pair.target_centroids])
        out.setdefault(pair.use_rep, np.full((len(time), centroids.shape[1]), np.nan))[np.isin(time, (i, i + 1))] = (
            centroids
        )
    if is_stored(result.data, "X_umap") and "X_umap" not in out:
        points, used = np.asarray(in_memory(result.data.array("X_umap", "basis"))), result.index >= 0
        out["X_umap"] = group_means(points[used], result.index[used], len(time))
    return out
