from __future__ import annotations

from itertools import pairwise
from typing import Any, Literal

import pandas as pd
from anndata import AnnData

from timo_sc._core.transport.chain import NORMALIZATIONS
from timo_sc._data import arguments
from timo_sc._data.timeline import Span, Timeline
from timo_sc._store.intervals import read_intervals
from timo_sc._store.ranges import read_ranges
from timo_sc._store.result import Result
from timo_sc._store.transitions import pair_edges, type_table


def transitions(
    adata: AnnData,
    source: Any,
    target: Any,
    *,
    groupby: str | None = None,
    normalize: Literal["source", "target"] | None = "source",
    key: str = "timo",
) -> pd.DataFrame:
    """Get the transitions between the cell types of two time points.

    A type's cells count by how many descendants they leave, so a row is not the plain mean of
    :func:`timo_sc.tl.fates` over the type; see there.

    Parameters
    ----------
    adata
        An object that :func:`timo_sc.tl.timo` has run on.
    source, target
        An earlier and a later time label. The couplings between them are composed, weighted by growth.
    groupby
        The obs column of cell types; by default the recorded one. Any column works without solving again:
        a mixed metacell shares its mass by its cells' types.
    normalize
        `"source"`: rows sum to 1 (what does this type become?). `"target"`: columns sum to 1 (where does
        this type come from?). `None`: the joint mass, summing to 1.
    key
        The `key_added` of :func:`timo_sc.tl.timo`.

    Returns
    -------
    The types present at `source` × those present at `target`. A source that `allowed` leaves without any
    descendants has a row of zeros. The row of a type that dies out still sums to 1: see :func:`timo_sc.get.growth`.

    Examples
    --------
    >>> adata = tm.datasets.simulate()
    >>> tm.tl.timo(adata, groupby="cell_type")
    >>> tm.get.transitions(adata, 2, 4).round(1)
    target     A    B  Support
    source
    Stem     0.7  0.3      0.0
    Support  0.0  0.0      1.0
    """
    arguments.choice("normalize", normalize, NORMALIZATIONS)
    result = Result(adata, key)
    return type_table(result, result.types(groupby), *result.timeline.span(source, target), normalize)


def transition_edges(
    adata: AnnData,
    *,
    source: Any = None,
    target: Any = None,
    groupby: str | None = None,
    normalize: Literal["source", "target"] | None = "source",
    key: str = "timo",
) -> pd.DataFrame:
    """Get the transitions of every consecutive pair, or of one span, as a tidy table.

    Read a probability beside `source_growth`. A type that dies out still has probabilities that sum to 1,
    but they only say where its last traces go.

    Parameters
    ----------
    adata
        An object that :func:`timo_sc.tl.timo` has run on.
    source, target
        An earlier and a later time label, any number of steps apart. One of them alone gives the consecutive
        pair that it starts or ends; neither, every consecutive pair.
    groupby
        The obs column of cell types; by default the recorded one.
    normalize
        As in :func:`timo_sc.get.transitions`.
    key
        The `key_added` of :func:`timo_sc.tl.timo`.

    Returns
    -------
    The columns `source_time`, `target_time`, `source`, `target` and `probability`. After
    :func:`timo_sc.tl.bootstrap` on the same types and span, `se`, `ci_low` and `ci_high` follow, and after
    :func:`timo_sc.tl.sensitivity`, `range_low`, `range_high`, `stable` and `factor`. Last come `mass` (joint, summing
    to 1 in each pair), `n_source_cells` and `source_growth` (relative, up to `target_time`).

    Examples
    --------
    >>> adata = tm.datasets.simulate()
    >>> tm.tl.timo(adata, groupby="cell_type")
    >>> edges = tm.get.transition_edges(adata)
    >>> edges.query("source == 'A' and probability > 0.05")["target"].tolist()
    ['A1', 'A2']
    """
    arguments.choice("normalize", normalize, NORMALIZATIONS)
    result = Result(adata, key)
    types = result.types(groupby)
    spans = _spans(result.timeline, source, target)
    stored = read_intervals(result, types), read_ranges(result, types)
    parts = []
    for first, last in spans:
        uncertainty: dict[str, Any] = {}
        for entry in stored:
            if entry is not None:
                uncertainty |= entry.transitions(first, last, normalize)
        parts.append(pair_edges(result, types, first, last, normalize, uncertainty))
    return pd.concat(parts, ignore_index=True)


def _spans(timeline: Timeline, source: Any, target: Any) -> list[Span]:
    if source is None and target is None:
        return list(pairwise(range(len(timeline.labels))))
    return [timeline.span_or_pair(source, target)]
