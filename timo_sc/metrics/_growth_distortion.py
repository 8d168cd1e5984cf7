from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData

from timo_sc._data import obs
from timo_sc._store import layout
from timo_sc._store.result import Result


def growth_distortion(
    adata: AnnData, growth: str | None = None, *, groupby: str | None = None, key: str = "timo"
) -> pd.DataFrame:
    """Measure the variance of the cells' growth rates within each type and time point.

    Metacells lower this variance by construction, and a type of one metacell has none. A small value
    shows that an estimate is smooth, not that it is right.

    Parameters
    ----------
    adata
        An object that :func:`timo_sc.tl.timo` has run on.
    growth
        The obs column of growth rates, from any method; by default TIMO's. To compare methods, scale each to
        mean 1 within a time point, as TIMO's is.
    groupby
        The obs column of cell types; by default the recorded one.
    key
        The `key_added` of :func:`timo_sc.tl.timo`.

    Returns
    -------
    For each `time` but the last and each `type`: `n_cells`, `n_metacells`, and the `mean` and `variance` of the
    rates that are not missing.

    Examples
    --------
    >>> adata = tm.datasets.simulate()
    >>> tm.tl.timo(adata, groupby="cell_type")
    >>> float(tm.metrics.growth_distortion(adata, "true_growth_rate")["variance"].max())
    0.0
    """
    result = Result(adata, key)
    types = result.types(groupby)
    rates = obs.numbers(adata, layout.growth_column(key) if growth is None else growth, "growth")
    parts = []
    for time, cells in enumerate(result.timeline.cells[:-1]):
        values = pd.Series(np.where(np.isfinite(rates[cells]), rates[cells], np.nan)).groupby(types.codes[cells])
        present, shares = result.composition(time, types)
        columns = {
            "time": result.time_column([time] * len(present)),
            "type": types.names[present],
            "n_cells": values.size().to_numpy(),
            "n_metacells": np.bincount(shares.indices),
            "mean": values.mean().to_numpy(),
            "variance": values.var(ddof=0).to_numpy(),
        }
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)
