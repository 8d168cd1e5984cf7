from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from timo_sc._core.arrays import Floats, members
from timo_sc._core.statistics.agreement import ClonalTruth
from timo_sc._data import obs
from timo_sc._data.clones import read_clones
from timo_sc._data.messages import InputError, NotFoundError, listing, warn
from timo_sc._data.obs import type_text
from timo_sc._data.timeline import Timeline, find_time_key, time_codes
from timo_sc._model.clone_checks import for_scoring
from timo_sc._store import layout
from timo_sc._store.result import Result

from ._tables import Tables, checked, numbers, sums_to_one


def clone_agreement(
    adata: AnnData,
    clone_key: str,
    *,
    tables: Tables | None = None,
    time_key: str | None = None,
    groupby: str | None = None,
    key: str = "timo",
) -> pd.DataFrame:
    """Score the transitions and growth of cell types against lineage barcodes, beside trivial baselines.

    Clones show which early types share a clone with which late types. Those early cells are sisters of the
    ancestors, so a table is scored by the links that it predicts, given how the sisters within each clone differ.
    Where no clone has two early cells, sisters are taken to be of one type.

    Score on clones that the method was not given; :func:`timo_sc.tl.validate` holds some out for you.

    Parameters
    ----------
    adata
        An object that :func:`timo_sc.tl.timo` has run on; with `tables`, any that has times, types and clones.
    clone_key
        The clones to score against: an obs column or the obsm key of a matrix, as in :func:`timo_sc.tl.timo`.
    tables
        Score these in place of the stored result: a mapping from any `(source, target)` times to tables of
        source × target types, holding joint mass or with columns summing to 1.
    time_key
        With `tables`, the obs column of time labels; by default the recorded one, or one with a usual name.
    groupby
        The obs column of cell types; by default the recorded one.
    key
        The `key_added` of :func:`timo_sc.tl.timo`.

    Returns
    -------
    A row for each pair, with `source_time`, `target_time`, `n_clones` (seen at both) and these errors. Lower is
    better, and a pair without a shared clone has NaN.

    `ancestry_error`
        The total variation between the predicted and the observed links of types, from 0 to 1. Chance keeps it
        above 0, the more so with few clones.
    `growth_error`
        The RMSE of the growth of each type's clones over that of assuming no growth, so **1 is worthless**. NaN
        if the clones of all types grow alike.
    `fate_error`
        The share of a type's late relatives that is given the wrong type, averaged over early cells.
    `ancestry_independent`, `fate_independent`, `ancestry_staying`, `fate_staying`
        The errors of two baselines: all types have the same descendants, or every type descends from itself.

    Warns
    -----
    UserWarning
        If the result was given barcodes of the cells that it is scored on, if they do not look like lineages, or
        if a clone is left out because it dwarfs all others at every time point.

    Examples
    --------
    >>> import numpy as np
    >>> adata = tm.datasets.simulate()
    >>> adata.obs["clone"] = adata.obs.groupby(["true_fate", np.arange(adata.n_obs) % 20], observed=True).ngroup()
    >>> tm.tl.timo(adata, groupby="cell_type", model="robust")
    >>> scores = tm.metrics.clone_agreement(adata, "clone")
    >>> bool(scores["ancestry_error"].mean() < scores["ancestry_independent"].mean())
    True
    """
    if tables is None:
        result = Result(adata, key)
        if time_key not in (None, result.params["time_key"]):
            raise InputError(f"The result was solved over obs[{result.params['time_key']!r}]. Leave `time_key` out.")
        timeline, types = result.timeline, result.types(groupby)
        estimates = {(i, i + 1): _stored(result, types, i) for i in range(len(result.pairs))}
    else:
        tables = checked(tables, "`tables` must")
        timeline, types = _course(adata, time_key, groupby, key)
        estimates = dict(_given(pair, table, timeline, types) for pair, table in tables.items())
    clones = for_scoring(read_clones(adata, clone_key, timeline), timeline, types)

    rows = []
    for (first, last), estimate in estimates.items():
        truth = ClonalTruth.of(clones, types.codes, len(types.names), timeline.cells[first], timeline.cells[last])
        times = {"source_time": timeline.labels[first], "target_time": timeline.labels[last]}
        rows.append(times | truth.scores(estimate))
    table = pd.DataFrame(rows)
    if not table["n_clones"].any():
        raise InputError(f"No clone of {clone_key!r} is seen at both time points of a pair, so nothing can be scored.")
    if tables is None:
        _warn_if_given(result, clones)
    return table


def _stored(result: Result, types: obs.Labels, pair: int) -> Floats:
    """Give a pair's joint mass over all the types."""
    rows, columns, mass = result.type_mass(types, pair, pair + 1)
    joint = np.zeros((len(types.names),) * 2)
    joint[np.ix_(rows, columns)] = mass
    return joint


def _course(adata: AnnData, time_key: str | None, groupby: str | None, key: str) -> tuple[Timeline, obs.Labels]:
    """Read the time points and the types. The tables say which time comes first, so no order is needed."""
    obs.require_anndata(adata)
    recorded = layout.read(adata, key).params if key in layout.solved_keys(adata) else {}
    time_key = time_key or recorded.get("time_key") or find_time_key(adata)
    if (groupby := groupby or recorded.get("groupby")) is None:
        raise InputError("Pass `groupby=`, the obs column with the types of `tables`.")
    codes, labels = time_codes(obs.column(adata, time_key, "time_key"))
    return Timeline(labels, members(codes, len(labels))), obs.types(adata, groupby)


def _given(
    pair: tuple[Any, Any], table: pd.DataFrame, timeline: Timeline, types: obs.Labels
) -> tuple[tuple[int, int], Floats]:
    """Give the positions of a table's time points, and its joint mass over all the types."""
    first, last = timeline.find(pair[0], "source"), timeline.find(pair[1], "target")
    code = {type_text(name): i for i, name in enumerate(types.names)}
    if unknown := [name for name in dict.fromkeys([*table.index, *table.columns]) if type_text(name) not in code]:
        raise NotFoundError(
            f"The table of {pair} has {listing(unknown)}, but the types in obs[{types.key!r}] are "
            f"{listing(types.names)}. Check it and `groupby`."
        )
    joint = np.zeros((len(types.names),) * 2)
    rows, columns = ([code[type_text(name)] for name in names] for names in (table.index, table.columns))
    np.add.at(joint, np.ix_(rows, columns), numbers(table))
    if sums_to_one(joint, axis=0):
        joint *= np.bincount(types.codes[timeline.cells[last]], minlength=len(joint))
    return (first, last), joint / joint.sum()


def _warn_if_given(result: Result, clones: sparse.csr_array) -> None:
    try:
        given = result.clones
    except InputError:  # they are gone, so there is no telling
        return
    if given is not None and (n_cells := np.count_nonzero(given.sum(axis=1) * clones.sum(axis=1))):
        warn(
            f"The result was given the barcodes of {n_cells:,} of the cells that it is scored on, so the errors are "
            "too low. Score on other clones, or use `tm.tl.validate(clone_key=)`, which holds some out."
        )
