from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from anndata import AnnData

from timo_sc._core.arrays import Floats, Ints
from timo_sc._core.statistics.components import principal_axes, scores
from timo_sc._data import arguments
from timo_sc._data.expression import Expression
from timo_sc._data.messages import InputError, Step
from timo_sc._data.storage import is_stored
from timo_sc._data.timeline import storable
from timo_sc._store import layout
from timo_sc._store.changes import Changes
from timo_sc._store.metacell_record import read_times


def pair_pca(
    adata: AnnData,
    time_key: str | None = None,
    *,
    n_comps: int = 30,
    genes: Sequence[str] | None = None,
    layer: str | None = None,
    use_raw: bool = False,
    gene_symbols: str | None = None,
    time_points: Sequence[Any] | None = None,
    key_added: str = "X_pair_pca",
    copy: bool = False,
) -> AnnData | None:
    """Compute principal components for each consecutive pair of time points.

    Components of a whole course go mostly to the differences between distant stages. Those of one pair, as
    moscot and Waddington-OT use them, resolve the cells that are to be coupled. Genes are centred, not scaled.
    Expression is read in slices and never copied whole. Up to 2,000 genes the components are exact; for more they
    start from those of the 1,000 most variable, and are refined on all until a further pass would explain little more.

    Parameters
    ----------
    adata
        Cells with log-normalised expression: dense or sparse, in memory, backed or lazy.
    time_key
        The obs column of time points; by default that of the metacells, or else the one with a usual name.
    n_comps
        The number of components, or that of the genes if it is smaller.
    genes
        The genes to use; by default those marked `highly_variable`, or else all.
    layer
        The layer to read instead of `X`. A MuData's genes are those of its modality `rna`, or of the only one with
        an `X`; `"other:X"` or `"other:counts"` names another.
    use_raw
        Read `adata.raw` instead.
    gene_symbols
        The column of `var` that names the genes, instead of `var_names`.
    time_points
        The time points to use, in order; by default those of the metacells, or else all.
    key_added
        The name to pass to :func:`timo_sc.tl.timo` as `use_rep`.
    copy
        Return a copy instead of changing `adata`.

    Returns
    -------
    `None`, or the copy, with these fields:

    `obsm[f"{key_added}_even"]`, `obsm[f"{key_added}_odd"]`
        The components of pairs 0, 2, … and of pairs 1, 3, …; NaN for cells in none of those pairs.
        Coordinates can be compared only within a pair.
    `uns[key_added]`
        The `time_points`, the obsm key of each pair (`pair_keys`), and the parameters.

    Examples
    --------
    >>> adata = tm.datasets.simulate()
    >>> tm.pp.pair_pca(adata)
    >>> tm.tl.timo(adata, groupby="cell_type", use_rep="X_pair_pca")
    """
    changes = Changes(adata, copy=copy)
    n_comps = arguments.count("n_comps", n_comps)
    arguments.field_name("key_added", key_added)
    keys = [f"{key_added}_even", f"{key_added}_odd"]
    _check_keys(adata, key_added, keys)
    time_key, timeline = read_times(adata, time_key, time_points)
    expression = Expression(adata, layer, use_raw, gene_symbols)
    positions = np.sort(expression.genes.highly_variable() if genes is None else expression.genes.find(genes))
    n_comps, n_pairs = min(n_comps, len(positions)), len(timeline.labels) - 1
    sample = expression.sample(timeline.cells[0])
    expression.warn_if_unlogged(sample, "depth and a few abundant genes will drive the components")

    step = Step(f"computing {n_comps} components of {len(positions):,} genes for each of {n_pairs} pairs")
    tables = [np.full((adata.n_obs, n_comps), np.nan, np.float32) for _ in keys[:n_pairs]]
    for pair, sides in enumerate(pairwise(timeline.cells)):
        _project(expression, np.concatenate(sides), positions, tables[pair % 2])

    changes.obsm(keys[1], None)  # an earlier call may have had more pairs
    for key, table in zip(keys, tables, strict=False):
        changes.obsm(key, table)
    params = {"time_key": time_key, "n_comps": n_comps, "n_genes": len(positions), "layer": layer, "use_raw": use_raw}
    entry = {
        "format_version": layout.FORMAT_VERSION,
        "params": params,
        "pair_keys": layout.texts(keys[pair % 2] for pair in range(n_pairs)),
        "time_points": storable(timeline.labels),
    }
    changes.uns(key_added, entry)
    step.finished(f"uns[{key_added!r}], for `use_rep={key_added!r}`")
    return changes.commit()


def _check_keys(adata: AnnData, key_added: str, keys: list[str]) -> None:
    """Refuse names that are taken by anything but an earlier call."""
    entry = adata.uns.get(key_added)
    repeated = isinstance(entry, Mapping) and "pair_keys" in entry
    taken = entry is not None or any(key in adata.obsm for key in keys)
    if is_stored(adata, key_added) or (taken and not repeated):
        raise InputError(f"`key_added={key_added!r}` clashes with an entry of `obsm` or `uns`. Choose another.")


def _project(expression: Expression, cells: Ints, genes: Ints, out: Floats) -> None:
    """Write the components of some cells into their rows of `out`."""
    mean, axes = principal_axes(lambda: (block for _, block in expression.rows(cells, genes)), out.shape[1])
    for rows, block in expression.rows(cells, genes):
        out[rows] = scores(block, mean, axes)
