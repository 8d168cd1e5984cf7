"""The design of a comparison: two conditions, the start that they may share, and where both have cells."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from timo_sc._core.arrays import Ints, Mask

from . import arguments, obs
from .messages import InputError, listing, warn
from .timeline import Span, Timeline


@dataclass(frozen=True)
class Arm:
    """The cells of one of two conditions. At the time points of a `baseline` both have the same, and draw alike."""

    name: str
    cells: Mask
    number: int
    baseline: list[int]


def two_conditions(labels: obs.Labels, conditions: Sequence[Any] | None, baseline: int | None) -> list[int]:
    """Give the codes of the reference and of the other condition."""
    if conditions is None:
        chosen = [code for code in range(len(labels.names) - labels.has_missing) if code != baseline]
        if baseline is not None and len(chosen) == 1:  # the start carries the label of the controls
            chosen.insert(0, baseline)
    else:
        chosen = [labels.find(name) for name in arguments.several(conditions)]
    if len(chosen) != 2 or chosen[0] == chosen[1]:
        raise InputError(
            f"Two different conditions are needed, not {listing(labels.names[chosen])}. "
            "Pass `conditions=(reference, other)`, and `baseline=` for a start that both share; "
            f"obs[{labels.key!r}] has {listing(labels.names)}."
        )
    return chosen


def read_arms(timeline: Timeline, labels: obs.Labels, chosen: list[int], baseline: int | None) -> list[Arm]:
    """Give each condition its own cells, and those of the baseline at the time points before its own first."""
    masks = [labels.codes == code for code in chosen]
    if baseline is not None:
        for mask in masks:
            for cells in timeline.cells:
                if mask[cells].any():
                    break
                mask[cells] = labels.codes[cells] == baseline
    shared = [time for time, cells in enumerate(timeline.cells) if (masks[0][cells] & masks[1][cells]).any()]
    if baseline is not None and not shared:
        first = labels.codes[timeline.cells[0]]
        counts = ", ".join(f"{np.count_nonzero(first == code):,} of {labels.names[code]}" for code in np.unique(first))
        raise InputError(
            f"`baseline={str(labels.names[baseline])!r}` has no cells at a time point before the conditions part: "
            f"the first, {timeline.labels[0]}, has {counts}. "
            "Name the label of the cells that both started from, or leave `baseline` out."
        )
    return [Arm(str(labels.names[code]), masks[side], side, shared) for side, code in enumerate(chosen)]


def shared_pairs(timeline: Timeline, arms: list[Arm], *, per_pair: bool) -> list[Span]:
    """List the pairs of time points over which the arms can differ. `per_pair` says that each has its own space."""
    shared = [t for t, cells in enumerate(timeline.cells) if all(arm.cells[cells].any() for arm in arms)]
    # Stepping over a time point needs one embedding for both ends.
    pairs = [(a, b) for a, b in pairwise(shared) if b == a + 1 or not per_pair]
    pairs = [(a, b) for a, b in pairs if b not in arms[0].baseline]
    if not pairs:
        raise InputError(
            f"{listing(arm.name for arm in arms)} share no pair of time points in one embedding (both have cells at "
            f"{listing(timeline.labels[t] for t in shared)}). Compare conditions that were sampled at the same times, "
            "or name the start that they share in `baseline=`."
        )
    if lacking := [label for t, label in enumerate(timeline.labels) if t not in shared]:
        warn(
            f"One of the conditions has no cells at {listing(lacking)}. Only shared time points are compared. "
            "For a start that both share, pass its label as `baseline=`."
        )
    return pairs


def drawn_sets(timeline: Timeline, arms: list[Arm], pairs: list[Span]) -> dict[str, Ints]:
    """Name each set of cells that is drawn on its own."""
    groups = {}
    for time in np.unique(pairs):
        label, cells = timeline.labels[time], timeline.cells[time]
        for arm in arms:
            groups[str(label) if time in arm.baseline else f"{label} in {arm.name}"] = cells[arm.cells[cells]]
    return groups
