"""Looking up the time points, types and fates that a call asks for."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from timo_sc._core.arrays import Ints

from . import arguments, obs
from .messages import InputError, NotFoundError, listing
from .timeline import Span, Timeline


def final(timeline: Timeline, target: object) -> int:
    """Look up a time point that has earlier ones, by default the last."""
    time = len(timeline.labels) - 1 if target is None else timeline.find(target, "target")
    if time == 0:
        raise InputError(
            f"`target={target!r}` is the first time point, and nothing comes before it. Choose a later one."
        )
    return time


def types_at(timeline: Timeline, names: Any, time: int, types: obs.Labels) -> Ints:
    """Look up types that must have cells at a time point. None means all that have."""
    present = types.present(timeline.cells[time])
    if names is None:
        return present
    codes = np.array([types.find(name) for name in arguments.some("the list of types", names)])
    if len(absent := np.setdiff1d(codes, present)):
        raise NotFoundError(
            f"There are no cells of {listing(types.names[absent])} at {timeline.labels[time]}. "
            f"The types there are {listing(types.names[present], 100)}."
        )
    return codes


def fates_at(timeline: Timeline, fates: Any, time: int, types: obs.Labels) -> dict[Any, Ints]:
    """Give each fate's name and the codes of its types. A group is a list within the list, or a mapping's value."""
    if fates is None:
        groups = [[types.names[code]] for code in types.present(timeline.cells[time])]
    else:
        groups = list(fates.values()) if isinstance(fates, Mapping) else arguments.several(fates)
    if not groups:
        raise InputError("`fates` is empty. Give one cell type or several.")
    members = [types_at(timeline, arguments.several(group), time, types) for group in groups]
    if isinstance(fates, Mapping):
        return dict(zip(map(str, fates), members, strict=True))
    return {fate_name(types.names[codes]): codes for codes in members}


def fate_name(types: Sequence[Any] | pd.Index) -> Any:
    """Name a fate after its type, or its types."""
    return types[0] if len(types) == 1 else " + ".join(map(str, types))


def read_spans(timeline: Timeline, spans: Any) -> list[Span]:
    """Look up one (source, target) pair or several. Give the positions of those that are more than a step apart."""
    listed = [] if spans is None else [arguments.several(span) for span in arguments.several(spans)]
    if [len(span) for span in listed] == [1, 1]:
        listed = [listed[0] + listed[1]]
    if any(len(span) != 2 for span in listed):
        example = [(timeline.labels[0], timeline.labels[-1])]
        raise InputError(f"`spans` must list (source, target) pairs of time labels, such as {example}, not {spans!r}.")
    positions = {timeline.span(source, target) for source, target in listed}
    return sorted((first, last) for first, last in positions if last > first + 1)
