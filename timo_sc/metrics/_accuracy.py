from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from timo_sc._core.arrays import divide
from timo_sc._core.statistics.stages import by_stage
from timo_sc._core.transport.chain import normalised
from timo_sc._data import arguments
from timo_sc._data.lineage import Edges, read_edges, read_layers
from timo_sc._data.messages import InputError, NotFoundError, listing
from timo_sc._data.obs import type_text
from timo_sc._data.storage import is_annotated
from timo_sc._data.time_order import locate
from timo_sc._store.result import Result
from timo_sc._tables.transitions import type_table

from ._tables import Tables, checked


def curated_accuracy(
    data: AnnData | Tables,
    allowed: Edges,
    *,
    stages: Mapping[str, Sequence[Any]] | None = None,
    by: Literal["pair", "stage"] = "pair",
    threshold: float = 0.05,
    skip_orphans: bool = True,
    groupby: str | None = None,
    key: str = "timo",
) -> pd.DataFrame:
    """Score transitions against a list of those known to happen (Klein et al., 2025).

    With each target type's column summing to 1, the entries above `threshold` are kept. Accuracy is the
    share of their sum that lies on allowed transitions. Staying the same type is always allowed.

    Parameters
    ----------
    data
        An object that :func:`timo_sc.tl.timo` has run on. Or any method's result, as a mapping from
        `(source, target)` times to tables of source × target types, holding joint mass or with columns summing to 1.
    allowed
        The allowed `(parent, child)` pairs, a mapping from parents to children, a table with the columns `parent`
        and `child`, or a table of parents × children. A weight of 0 forbids a pair.
    stages
        A mapping from the name of each stage to the time labels at which its pairs start. By default there
        is one stage, `"all"`.
    by
        One row for each pair, or for each stage: the mean of its pairs, weighted by their numbers of source types.
    threshold
        Smaller entries are ignored.
    skip_orphans
        Leave out a target type that has no allowed source at the earlier time, since no method could get it right.
    groupby
        The obs column of cell types; by default the recorded one.
    key
        The `key_added` of :func:`timo_sc.tl.timo`.

    Returns
    -------
    The columns `stage`, `n_source_types`, `n_left_out` (target types) and `accuracy`; by pair, also
    `source_time` and `target_time`.

    Examples
    --------
    >>> adata = tm.datasets.simulate()
    >>> tm.tl.timo(adata, groupby="cell_type")
    >>> scores = tm.metrics.curated_accuracy(adata, adata.uns["lineage_edges"], by="stage")
    >>> bool(scores["accuracy"].item() > 0.95)
    True
    """
    tables = _tables(data, groupby, key)
    edges = read_edges("allowed", allowed, _types(tables))
    _check_overlap("allowed", {name for edge in edges for name in edge}, tables)
    return _score(tables, lambda a, b: a == b or (a, b) in edges, lambda _: True, stages, by, threshold, skip_orphans)


def germ_layer_accuracy(
    data: AnnData | Tables,
    layers: Mapping[Any, Any] | pd.DataFrame,
    *,
    exceptions: Edges = (),
    stages: Mapping[str, Sequence[Any]] | None = None,
    by: Literal["pair", "stage"] = "pair",
    threshold: float = 0.05,
    skip_orphans: bool = True,
    groupby: str | None = None,
    key: str = "timo",
) -> pd.DataFrame:
    """Score transitions by whether they stay within one germ layer, or any other clade.

    This is :func:`timo_sc.metrics.curated_accuracy` with every transition inside a layer allowed.
    Types without a layer are left out.

    Parameters
    ----------
    data
        As in :func:`timo_sc.metrics.curated_accuracy`.
    layers
        A mapping from types to layers, or a table with a column of each.
    exceptions
        `(parent, child)` pairs that may cross layers.
    stages, by, threshold, skip_orphans, groupby, key
        As in :func:`timo_sc.metrics.curated_accuracy`.

    Returns
    -------
    The same columns as :func:`timo_sc.metrics.curated_accuracy`.

    Examples
    --------
    >>> adata = tm.datasets.simulate()
    >>> tm.tl.timo(adata, groupby="cell_type")
    >>> layers = {"A": "a", "A1": "a", "A2": "a", "B": "b", "Support": "support"}
    >>> bool(tm.metrics.germ_layer_accuracy(adata, layers, by="stage")["accuracy"].item() > 0.95)
    True
    """
    tables = _tables(data, groupby, key)
    crossing, assigned = read_edges("exceptions", exceptions, _types(tables)), read_layers(layers, _types(tables))
    layer = dict(assigned)
    if len(layer) < len(assigned):
        twice = sorted({name for name, value in assigned if layer[name] != value})
        raise InputError(f"`layers` puts {listing(twice)} in more than one layer. Give each type one.")
    _check_overlap("layers", set(layer), tables)
    return _score(
        tables,
        lambda a, b: layer.get(a) == layer.get(b) or (a, b) in crossing,
        layer.__contains__,
        stages,
        by,
        threshold,
        skip_orphans,
    )


def _score(
    tables: Tables,
    is_allowed: Callable[[str, str], bool],
    counts: Callable[[str], bool],
    stages: Mapping[str, Sequence[Any]] | None,
    by: str,
    threshold: float,
    skip_orphans: bool,
) -> pd.DataFrame:
    arguments.choice("by", by, ("pair", "stage"))
    threshold = arguments.within("threshold", threshold, 0, 1)
    stage_of = _stages(stages, tables)
    rows = []
    for (source, target), table in tables.items():
        sources, targets = list(map(type_text, table.index)), list(map(type_text, table.columns))
        mass = table.fillna(0).to_numpy(float)
        known = (mass.sum(axis=1) > 0) & np.array([counts(name) for name in sources])
        allowed = np.array([[is_allowed(a, b) for b in targets] for a in sources]) & known[:, None]
        scored = np.array([counts(name) for name in targets]) & (allowed.any(axis=0) | (not skip_orphans))
        shares = np.nan_to_num(normalised(mass, "target"))
        kept = shares * (shares > threshold) * np.outer(known, scored)
        n_left_out = np.count_nonzero(~scored & (mass.sum(axis=0) > 0))
        rows.append(
            (
                source,
                target,
                stage_of(source),
                np.count_nonzero(known),
                n_left_out,
                float(divide(kept[allowed].sum(), kept.sum())),
            )
        )
    scores = pd.DataFrame(
        rows, columns=["source_time", "target_time", "stage", "n_source_types", "n_left_out", "accuracy"]
    )
    return scores if by == "pair" else by_stage(scores)


def _tables(data: Any, groupby: str | None, key: str) -> Tables:
    if is_annotated(data):
        result = Result(data, key)
        types, times = result.types(groupby), result.timeline.labels
        return {(times[i], times[i + 1]): type_table(result, types, i, i + 1, None) for i in range(len(result.pairs))}
    return checked(data, "`data` must be an AnnData, or")


def _types(tables: Tables) -> set[str]:
    return {type_text(name) for table in tables.values() for name in (*table.index, *table.columns)}


def _check_overlap(argument: str, named: set[str], tables: Tables) -> None:
    types = _types(tables)
    if (named or argument == "layers") and not named & types:
        raise NotFoundError(
            f"`{argument}` names none of the types, which are {listing(sorted(types))}. Check it and `groupby`."
        )


def _stages(stages: Mapping[str, Sequence[Any]] | None, tables: Tables) -> Callable[[Any], str | None]:
    if stages is None:
        return lambda _: "all"
    if not isinstance(stages, Mapping):
        raise InputError("`stages` must map the name of each stage to a list of time labels.")
    times = list(dict.fromkeys(time for pair in tables for time in pair))
    found = [
        (label, locate(label, times), name) for name, labels in stages.items() for label in arguments.several(labels)
    ]
    if absent := [label for label, position, _ in found if position is None]:
        raise NotFoundError(f"`stages` has {listing(absent)}, but the time points are {listing(times, 500)}.")
    # A time label at the border of two stages starts a pair of the later one.
    return {times[position]: name for _, position, name in found if position is not None}.get
