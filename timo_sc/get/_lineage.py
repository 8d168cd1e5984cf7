from __future__ import annotations

from typing import Any, Literal

import pandas as pd
from anndata import AnnData

from timo_sc._store.result import Result
from timo_sc._tables.lineage import lineage_table
from timo_sc._tables.subset import read_subset


def lineage(
    adata: AnnData,
    *,
    groupby: str | None = None,
    threshold: float = 0.2,
    groups: Any = None,
    direction: Literal["both", "ancestors", "descendants"] = "both",
    span: tuple[Any, Any] | None = None,
    key: str = "timo",
) -> pd.DataFrame:
    """Get the lineage tree of the cell types: for each type and time point, the types that it comes from.

    A type can have several parents, or none if no type gives it as much as `threshold`.

    Parameters
    ----------
    adata
        An object that :func:`timo_sc.tl.timo` has run on.
    groupby
        The obs column of cell types; by default the recorded one.
    threshold
        The least share of a type's ancestors that makes an edge.
    groups
        Keep only the lineage of this type, or of these.
    direction
        With `groups`: follow the edges back to their `"ancestors"`, on to their `"descendants"`, or `"both"`.
    span
        The first and the last time label to include; by default the whole course.
    key
        The `key_added` of :func:`timo_sc.tl.timo`.

    Returns
    -------
    One row per edge, with `source_time`, `source`, `target_time`, `target` and `share`: the share of the target's
    ancestors that are of the source type. The `verdict` and the other measures of uncertainty follow as in
    :func:`timo_sc.get.transition_edges`, then `n_source_cells` and `n_target_cells`.

    Examples
    --------
    >>> adata = tm.datasets.simulate()
    >>> tm.tl.timo(adata, groupby="cell_type")
    >>> tm.get.lineage(adata, groups="A1", direction="ancestors").iloc[:, :5].round(1)
       source_time source  target_time target  share
    0            0   Stem            2   Stem    1.0
    1            2   Stem            4      A    1.0
    2            4      A            6     A1    1.0
    3            6     A1            8     A1    1.0
    """
    result = Result(adata, key)
    return lineage_table(result, read_subset(result, groupby, groups, span), threshold, direction)
