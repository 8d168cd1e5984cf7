from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from timo_sc._core.arrays import totals
from timo_sc._data import selection
from timo_sc._data.expression import Expression
from timo_sc._store.result import Result


def gene_trends(
    adata: AnnData,
    genes: str | Sequence[str],
    fates: Any = None,
    *,
    target: Any = None,
    layer: str | None = None,
    use_raw: bool = False,
    gene_symbols: str | None = None,
    groupby: str | None = None,
    key: str = "timo",
) -> pd.DataFrame:
    """Get the expression of genes over time, along the ancestors of some fates.

    Parameters
    ----------
    adata
        An object that :func:`timo_sc.tl.timo` has run on.
    genes
        A gene or several.
    fates
        A cell type at `target`, or several. By default all. A group of types counts as one fate, as in
        :func:`timo_sc.tl.driver_genes`.
    target
        The time point of the fates; by default the last.
    layer
        The layer to read instead of `X`. A MuData's genes are those of its modality `rna`, or of the only one with
        an `X`; `"other:X"` or `"other:counts"` names another.
    use_raw
        Read `adata.raw` instead.
    gene_symbols
        The column of `var` that names the genes, instead of `var_names`.
    groupby
        The obs column of cell types; by default the recorded one.
    key
        The `key_added` of :func:`timo_sc.tl.timo`.

    Returns
    -------
    For each `fate`, `time` and `gene`, the `mean` and the standard deviation `sd` over the cells, each
    weighted by its share of the fate's ancestors.

    Examples
    --------
    >>> adata = tm.datasets.simulate()
    >>> tm.tl.timo(adata, groupby="cell_type")
    >>> trend = tm.get.gene_trends(adata, "gene_30", "B")  # a gene of B's programme
    >>> bool(trend["mean"].iloc[-1] > trend["mean"].iloc[0])
    True
    """
    result = Result(adata, key)
    types = result.types(groupby)
    stop, cells = selection.final(result.timeline, target), result.timeline.cells
    wanted = selection.fates_at(result.timeline, fates, stop, types)
    expression = Expression(adata, layer, use_raw, gene_symbols)
    positions = expression.genes.find(genes)
    rows = np.sort(np.concatenate(cells[: stop + 1]))
    values = expression.take(rows, positions).astype(float).tocsr()
    blocks = [values[np.searchsorted(rows, at_time)] for at_time in cells[: stop + 1]]

    parts = []
    for fate, codes in enumerate(wanted.values()):
        members = np.isin(types.codes[cells[stop]], codes)
        masses = result.cell_chain.ancestors(totals(result.codes[stop], members), 0, stop)
        for time, block in enumerate(blocks):
            weights = (
                members / members.sum() if time == stop else (masses[time] / result.sizes[time])[result.codes[time]]
            )
            mean = weights @ block
            sd = np.sqrt(np.maximum(weights @ block.power(2) - mean**2, 0))
            parts.append(
                pd.DataFrame(
                    {"fate": fate, "time": time, "gene": expression.genes.names[positions], "mean": mean, "sd": sd}
                )
            )
    table = pd.concat(parts, ignore_index=True)
    return table.assign(fate=pd.Index(list(wanted))[table["fate"]], time=result.time_column(table["time"]))
