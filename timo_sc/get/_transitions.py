from __future__ import annotations

from itertools import pairwise
from typing import Any, Literal

import pandas as pd
from anndata import AnnData

from timo_sc._core.transport.chain import NORMALIZATIONS
from timo_sc._data import arguments
from timo_sc._data.timeline import Span, Timeline
from timo_sc._store.result import Result
from timo_sc._tables.transitions import edges_table, type_table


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

    After :func:`timo_sc.tl.bootstrap` and :func:`timo_sc.tl.sensitivity` on the same types and span, each has a
    verdict. Until then nothing is certified, and `attrs["missing"]` names the steps that have still to run.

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
    The columns `source_time`, `target_time`, `source`, `target` and `probability`, and these:

    `low`, `high`
        After both steps: the range that sampling and assumptions together leave open.
    `verdict`
        `"present"` if surely over 2% of the source's descendants are of the target type, `"absent"` if surely
        under 5% are, or else `"undecided"`. It is the same for every `normalize`.
    `reason`
        Why it is undecided, or what it rests on.
    `se`, `ci_low`, `ci_high`
        Sampling alone, from the bootstrap.
    `range_low`, `range_high`, `stable`, `factor`
        Assumptions alone, from the sensitivity analysis.
    `mass`, `n_source_cells`, `n_target_cells`, `source_growth`
        The joint mass, which sums to 1 in each pair; the cells at each end; and the source's relative growth.
        A source that dies out still has probabilities that sum to 1, but they only say where its last traces go.

    Examples
    --------
    >>> adata = tm.datasets.simulate()
    >>> tm.tl.timo(adata, groupby="cell_type")
    >>> edges = tm.get.transition_edges(adata)
    >>> edges.query("source == 'A' and probability > 0.05")["target"].tolist()
    ['A1', 'A2']
    """
    result = Result(adata, key)
    return edges_table(result, result.types(groupby), _spans(result.timeline, source, target), normalize)


def _spans(timeline: Timeline, source: Any, target: Any) -> list[Span]:
    if source is None and target is None:
        return list(pairwise(range(len(timeline.labels))))
    return [timeline.span_or_pair(source, target)]
