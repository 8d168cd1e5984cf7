from __future__ import annotations

from typing import Any

import pandas as pd
from anndata import AnnData

from timo_sc._data.course import check_size
from timo_sc._store.result import Result


def coupling(adata: AnnData, source: Any, target: Any, *, key: str = "timo") -> pd.DataFrame:
    """Get the joint mass of the metacells of two time points.

    Parameters
    ----------
    adata
        An object that :func:`timo_sc.tl.timo` has run on.
    source, target
        An earlier and a later time label. The couplings between them are composed, weighted by growth;
        under the robust model, the diffuse ones are.
    key
        The `key_added` of :func:`timo_sc.tl.timo`.

    Returns
    -------
    Source metacells × target metacells, summing to 1. Each column sums to its metacell's share of the cells.

    Examples
    --------
    >>> adata = tm.datasets.simulate()
    >>> tm.tl.timo(adata, groupby="cell_type")
    >>> round(float(tm.get.coupling(adata, 0, 2).sum().sum()), 9)
    1.0
    """
    result = Result(adata, key)
    first, last = result.timeline.span(source, target)
    counts = [len(sizes) if first <= t <= last else 0 for t, sizes in enumerate(result.sizes)]
    check_size(result.timeline, counts, "Use `tm.get.transitions`.", steps=range(2, last - first + 1))
    return pd.DataFrame(
        (result.chain if last == first + 1 else result.cell_chain).joint(first, last),
        index=result.names[first].rename("source"),
        columns=result.names[last].rename("target"),
        copy=False,
    )
