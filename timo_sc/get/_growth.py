from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal

import pandas as pd
from anndata import AnnData

from timo_sc._data import arguments
from timo_sc._store.result import Result
from timo_sc._tables.growth import growth_table


def growth(
    adata: AnnData,
    *,
    by: Literal["type", "metacell"] = "type",
    per: Literal["interval", "time"] = "interval",
    population_sizes: Mapping[Any, float] | None = None,
    times: Mapping[Any, float] | None = None,
    groupby: str | None = None,
    key: str = "timo",
) -> pd.DataFrame:
    """Get the growth of cell types or metacells, as the factor by which each multiplies.

    Snapshots show only shares, so growth is relative to the population as a whole unless
    `population_sizes` says how that grew.

    Parameters
    ----------
    adata
        An object that :func:`timo_sc.tl.timo` has run on.
    by
        One row for each type, or for each metacell, of each time point but the last.
    per
        The factor over the whole `"interval"`, or over one unit of `"time"`. The unit is that of the time
        labels; it is the day for dates, durations and labels in mixed units. Counts of stages, such as
        `32-cell` or `TS12`, are not times and need `times`.
    population_sizes
        The true number of cells at each time label (not the number sequenced). Makes growth absolute.
    times
        The time of each label, where the labels do not state it.
    groupby
        The obs column of cell types; by default the recorded one.
    key
        The `key_added` of :func:`timo_sc.tl.timo`.

    Returns
    -------
    The columns `source_time`, `target_time`, `type` or `metacell`, `n_cells` and `growth`, and these. Until
    :func:`timo_sc.tl.bootstrap` and :func:`timo_sc.tl.sensitivity` have both run, `attrs["missing"]` names them.

    `low`, `high`
        After both steps: the range that sampling and assumptions together leave open. Population sizes count as exact.
    `verdict`, `reason`
        `"gains"` or `"loses"` if that range lies on one side of 1, or else `"undecided"`, and why.
    `se`, `ci_low`, `ci_high`
        Sampling alone. The interval of a type of one or two cells always holds 0 and 1.
    `range_low`, `range_high`, `stable`, `factor`
        Assumptions alone.
    `maturity`, `family`
        What the robust model assumed: the mean time step (0, 1, 2, …) at which such cells are seen, and a number that
        related types of one time point share. Within a family, the mature are kept from outgrowing the young.
    `unit`
        With `per="time"`, the unit of time, such as `"day"`. It is also in `attrs["unit"]`.

    Examples
    --------
    >>> adata = tm.datasets.simulate()
    >>> tm.tl.timo(adata, groupby="cell_type")
    >>> bool((tm.get.growth(adata).query("type == 'Support'")["growth"] < 1).all())
    True
    """
    arguments.choice("by", by, ("type", "metacell"))
    result = Result(adata, key)
    return growth_table(result, result.types(groupby) if by == "type" else None, per, population_sizes, times)
