from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike

from timo_sc._core.arrays import Floats, totals
from timo_sc._core.transport.chain import DIES_OUT
from timo_sc._data import obs, selection
from timo_sc._data.messages import InputError, Step, warn
from timo_sc._store.changes import Changes, check_column
from timo_sc._store.result import Result


def descendants(
    adata: AnnData,
    source: Any,
    groups: Any = None,
    *,
    weights: str | ArrayLike | None = None,
    target: Any = None,
    groupby: str | None = None,
    key: str = "timo",
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Follow a population forward in time.

    Parameters
    ----------
    adata
        An object that :func:`timo_sc.tl.timo` has run on.
    source
        The time point at which the population is chosen.
    groups
        Its cell type, or several.
    weights
        Instead of `groups`: a mask or non-negative weights over all cells, or the obs column that holds them.
    target
        The last time point to reach; by default the end of the course.
    groupby
        The obs column of cell types; by default the recorded one.
    key
        The `key_added` of :func:`timo_sc.tl.timo`.
    key_added
        The obs column to write; by default `f"{key}_descendants"`.
    copy
        Return a copy instead of changing `adata`.

    Returns
    -------
    `None`, or the copy, with `obs[key_added]`: each cell's share of the population's descendants. It
    sums to 1 at each time point from `source` to `target`, and is NaN elsewhere. It is 0 from the time point
    at which `allowed` leaves the population no descendants.

    Warns
    -----
    UserWarning
        If the population has no descendants, or its share of the cells falls more than a hundredfold.

    Examples
    --------
    >>> adata = tm.datasets.simulate()
    >>> tm.tl.timo(adata, groupby="cell_type")
    >>> tm.tl.descendants(adata, 4, "B")
    >>> adata.obs.query("day == 8").groupby("cell_type", observed=True)["timo_descendants"].sum().idxmax()
    'B'
    """
    changes, result = Changes(adata, copy=copy), Result(adata, key)
    span = result.timeline.span(source, result.timeline.labels[-1] if target is None else target)
    chosen = _population(result, span[0], groups, weights, groupby)
    masses = result.cell_chain.descendants(totals(result.codes[span[0]], chosen), *span)
    _warn_if_dying(result, masses, *span)
    return _write(changes, result, f"{key}_descendants" if key_added is None else key_added, masses, span[0], chosen)


def ancestors(
    adata: AnnData,
    target: Any,
    groups: Any = None,
    *,
    weights: str | ArrayLike | None = None,
    source: Any = None,
    groupby: str | None = None,
    key: str = "timo",
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Follow a population back in time.

    Parameters
    ----------
    adata
        An object that :func:`timo_sc.tl.timo` has run on.
    target
        The time point at which the population is chosen.
    groups
        Its cell type, or several.
    weights
        Instead of `groups`: a mask or non-negative weights over all cells, or the obs column that holds them.
    source
        The earliest time point to reach; by default the start of the course.
    groupby
        The obs column of cell types; by default the recorded one.
    key
        The `key_added` of :func:`timo_sc.tl.timo`.
    key_added
        The obs column to write; by default `f"{key}_ancestors"`.
    copy
        Return a copy instead of changing `adata`.

    Returns
    -------
    `None`, or the copy, with `obs[key_added]`: each cell's share of the population's ancestors. It sums
    to 1 at each time point from `source` to `target`, and is NaN elsewhere.

    Examples
    --------
    >>> adata = tm.datasets.simulate()
    >>> tm.tl.timo(adata, groupby="cell_type")
    >>> tm.tl.ancestors(adata, 8, ["A1", "A2"])
    >>> adata.obs.query("day == 4").groupby("cell_type", observed=True)["timo_ancestors"].sum().idxmax()
    'A'
    """
    changes, result = Changes(adata, copy=copy), Result(adata, key)
    span = result.timeline.span(result.timeline.labels[0] if source is None else source, target)
    chosen = _population(result, span[1], groups, weights, groupby)
    masses = result.cell_chain.ancestors(totals(result.codes[span[1]], chosen), *span)
    return _write(changes, result, f"{key}_ancestors" if key_added is None else key_added, masses, span[1], chosen)


def _population(result: Result, time: int, groups: Any, weights: Any, groupby: str | None) -> Floats:
    """Weigh the cells of one time point, summing to 1."""
    adata = result.adata
    if (groups is None) == (weights is None):
        raise InputError("Choose the population with either `groups` (cell types) or `weights` (a mask or weights).")
    if groups is not None:
        if np.shape(groups) != (adata.n_obs,):
            types = result.types(groupby)
            mask = np.isin(
                types.codes[result.timeline.cells[time]], selection.types_at(result.timeline, groups, time, types)
            )
            return mask / mask.sum()
        weights = groups  # one value per cell is a mask, wherever it was passed
    if isinstance(weights, str):
        weights = obs.numbers(adata, weights, "weights")
    elif (
        isinstance(weights, pd.Series)
        and not isinstance(weights.index, pd.RangeIndex)
        and not weights.index.equals(adata.obs_names)
    ):
        raise InputError(
            "The index of `weights` is not `adata.obs_names`. Align it with `weights.reindex(adata.obs_names)`."
        )
    if np.shape(weights) != (adata.n_obs,):
        raise InputError(
            f"`weights` must have one value for each of the {adata.n_obs} cells, not shape {np.shape(weights)}."
        )
    chosen = pd.to_numeric(pd.Series(weights), errors="coerce").astype(float).to_numpy()[result.timeline.cells[time]]
    if not (np.isfinite(chosen).all() and chosen.min() >= 0 and chosen.any()):
        raise InputError(
            f"`weights` must be finite, non-negative numbers for the cells at {result.timeline.labels[time]}, "
            "and not all 0."
        )
    return np.asarray(chosen / chosen.sum())


def _warn_if_dying(result: Result, masses: dict[int, Floats], first: int, last: int) -> None:
    """Say when a population's descendants, which are scaled to sum to 1, are next to none."""
    labels = result.timeline.labels
    growth = np.cumprod([masses[time] @ result.chain.growth(time) for time in range(first, last)])
    if growth[-1] == 0:
        warn(
            f"This population has no descendants from {labels[first + 1 + int(np.argmax(growth == 0))]} on: none of "
            "the types there may descend from it. Every cell's share is 0 from then on."
        )
    elif growth[-1] < DIES_OUT:
        warn(
            f"This population all but dies out: by {labels[last]} its descendants have {growth[-1]:.1g} times the "
            "share of the cells that it had. They are scaled to sum to 1 all the same, so do not read them as its fate."
        )


def _write(
    changes: Changes, result: Result, name: str, masses: dict[int, Floats], time: int, chosen: Floats
) -> AnnData | None:
    check_column(result, name)
    step = Step("following a population")
    values = result.per_cell({t: mass / result.sizes[t] for t, mass in masses.items()})
    values[result.timeline.cells[time]] = chosen
    changes.columns(result.key, f"lineage {name}", {name: values})
    step.finished(f"obs[{name!r}]")
    return changes.commit()
