"""The part of a result that a table or a figure is cut to: some types, over a range of time points."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from timo_sc._data import arguments, obs
from timo_sc._data.messages import InputError, NotFoundError, listing, warn
from timo_sc._store.result import Result


@dataclass(frozen=True)
class Subset:
    """`counts` has the cells of each type (rows) at each of `times` (columns, by position in the course)."""

    types: obs.Labels
    times: list[Any]
    counts: pd.DataFrame
    #: The types asked for, or else all that have cells at these times.
    chosen: pd.Index

    @property
    def shares(self) -> pd.DataFrame:
        """Each type's share of the cells of each time point."""
        return self.counts / self.counts.sum()


def read_subset(result: Result, groupby: str | None, groups: Any, span: Any) -> Subset:
    """Look up the arguments `groups` and `span`."""
    types, timeline = result.types(groupby), result.timeline
    first, last = 0, len(timeline.labels) - 1
    if span is not None:
        ends = arguments.several(span)
        if len(ends) != 2:
            raise InputError(f"`span` must be the first and the last time label to include, not {span!r}.")
        first, last = (timeline.find(end, "span") for end in ends)
        if first >= last:
            raise InputError(f"`span={span!r}` must go from earlier to later in {listing(timeline.labels, 500)}.")
    counts = pd.DataFrame(
        {t: np.bincount(types.codes[timeline.cells[t]], minlength=len(types.names)) for t in range(first, last + 1)},
        index=types.names,
    )
    counts = counts.loc[counts.any(axis=1)]
    times = timeline.labels[first : last + 1]
    chosen = choose(types, groups, counts.index, f"from {times[0]} to {times[-1]}")
    return Subset(types, times, counts, chosen)


def choose(types: obs.Labels, groups: Any, present: pd.Index, when: str) -> pd.Index:
    """Look `groups` up among the types that are `present`, and report those that are not. None means all."""
    if groups is None:
        return present
    chosen = types.names[[types.find(name) for name in arguments.some("groups", groups)]].unique()
    absent = chosen[~chosen.isin(present)]
    if len(absent) == len(chosen):
        raise NotFoundError(
            f"There are no cells of {listing(absent)} {when}. Choose `groups` from {listing(present, 100)}."
        )
    if len(absent):
        warn(f"There are no cells of {listing(absent)} {when}, so only the other `groups` are shown.")
    return chosen[chosen.isin(present)]
