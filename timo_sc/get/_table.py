from __future__ import annotations

from typing import Literal

import pandas as pd
from anndata import AnnData

from timo_sc._data import arguments
from timo_sc._store import tables
from timo_sc._store.fates import read_fates
from timo_sc._store.result import Result


def table(
    adata: AnnData,
    name: Literal["compare_conditions", "driver_genes", "fates", "growth_genes", "sensitivity", "validate"],
    *,
    key: str = "timo",
) -> pd.DataFrame:
    """Get the table that a function of `tl` stored, under the time and type labels that the cells have now.

    Parameters
    ----------
    adata
        An object that the function has run on.
    name
        The function's name. Its documentation describes the columns. `"fates"` gives cells × types.
    key
        The `key_added` of :func:`timo_sc.tl.timo`.

    Returns
    -------
    The table, with the parameters of the call in its `attrs`.

    Examples
    --------
    >>> adata = tm.datasets.simulate()
    >>> tm.tl.timo(adata, groupby="cell_type")
    >>> tm.tl.driver_genes(adata, "A1")
    >>> tm.get.table(adata, "driver_genes").columns.tolist()
    ['fate', 'gene', 'score', 'effect', 'correlation', 'pvalue', 'pvalue_adj']
    """
    arguments.choice(
        "name", name, ("compare_conditions", "driver_genes", "fates", "growth_genes", "sensitivity", "validate")
    )
    result = Result(adata, key)
    return read_fates(result) if name == "fates" else tables.load(result, name)
