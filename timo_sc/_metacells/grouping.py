"""Planning and running the division of a course's cells into metacells."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd

from timo_sc._core import parallel
from timo_sc._core.arrays import Floats, Ints, members
from timo_sc._core.clustering import partition
from timo_sc._data import obs
from timo_sc._data.timeline import Timeline

T = TypeVar("T")


class Points(Protocol):
    """Coordinates to build metacells in."""

    def at(self, time: int, *, among: Ints) -> Floats:
        """Take some of the cells of a time point."""


@dataclass(frozen=True)
class Partition:
    """For each time point, the metacell of each of its cells and the names of the metacells."""

    codes: list[Ints]
    names: list[pd.Index]

    @property
    def sizes(self) -> list[Ints]:
        """The number of cells in each metacell."""
        return [np.bincount(codes) for codes in self.codes]

    def column(self, timeline: Timeline, n_cells: int) -> Ints:
        """Give each cell its metacell's number, counted through the whole course, or -1."""
        out, first = np.full(n_cells, -1, np.int32), 0
        for cells, codes, names in zip(timeline.cells, self.codes, self.names, strict=True):
            out[cells] = first + codes
            first += len(names)
        return out


def from_labels(labels: obs.Labels, timeline: Timeline) -> Partition:
    """Take anybody's labels as metacells. One that recurs is a separate metacell at each time point."""
    codes: list[Ints] = []
    names = []
    for cells in timeline.cells:
        own = labels.codes[cells]
        used = np.bincount(own, minlength=len(labels.names)) > 0
        codes.append((np.cumsum(used, dtype=np.int32) - 1)[own])
        names.append(labels.names[used])
    return Partition(codes, names)


def single_cells(names: pd.Index, timeline: Timeline) -> Partition:
    """Make every cell a metacell."""
    return Partition([np.arange(len(cells)) for cells in timeline.cells], [names[cells] for cells in timeline.cells])


def planned(sizes: Ints, graining: float | None, *, each_on_its_own: bool) -> Ints:
    """Count the metacells of each group of one time point.

    Cell types are rounded one by one, as in the paper. Communities share their total, except that one too small
    to fill a metacell gets its own on top: a few stray cells must not use up those of the main population.
    """
    graining = graining or partition.scheduled_graining(int(sizes.sum()))
    if each_on_its_own:
        return np.maximum(1, np.round(sizes / graining)).astype(np.int64)
    counts = np.ones(len(sizes), np.int64)
    large = sizes >= graining
    counts[large] = partition.apportion(sizes[large], round(sizes[large].sum() / graining))
    return counts


def build(
    timeline: Timeline,
    embedding: Points,
    groups: Sequence[Ints],
    *,
    are_types: bool,
    graining: float | None,
    method: partition.Method,
    seed: int,
    n_jobs: int | None,
) -> Partition:
    """Build metacells within the `groups` of each time point."""
    whole, totals = [], []
    for time, group in enumerate(groups):
        # Narrow positions spare a large course 4 bytes a cell.
        parts = [part.astype(np.int32) for part in members(group, int(group.max()) + 1) if len(part)]
        counts = planned(np.array([len(part) for part in parts]), graining, each_on_its_own=are_types)
        firsts = np.cumsum(counts) - counts
        whole += [_Block(time, *block) for block in zip(parts, counts.tolist(), firsts.tolist(), strict=True)]
        totals.append(int(counts.sum()))

    def run(function: Callable[..., T], blocks: list[_Block], doing: str) -> Iterator[tuple[_Block, T]]:
        blocks = sorted(blocks, key=lambda block: -len(block.rows))  # so that no core idles at the end
        tasks = (partial(function, embedding.at(b.time, among=b.rows), b.count, method, seed) for b in blocks)
        results = parallel.run(tasks, [len(block.rows) for block in blocks], n_jobs=n_jobs, doing=doing)
        return zip(blocks, results, strict=True)

    blocks: list[_Block] = []
    large: list[_Block] = []
    for block in whole:
        (large if partition.needs_blocks(len(block.rows), block.count, method) else blocks).append(block)
    if large:
        for block, pieces in run(partition.blocks, large, "cutting large groups"):
            blocks += block.cut(pieces)

    codes: list[Ints] = [np.empty(len(group), np.int32) for group in groups]
    for block, labels in run(partition.partition, blocks, "metacells"):
        codes[block.time][block.rows] = block.first + labels
    return Partition(codes, [_names(label, total) for label, total in zip(timeline.labels, totals, strict=True)])


@dataclass(frozen=True)
class _Block:
    """Some `rows` of a time point's cells, which are to become `count` metacells, numbered from `first`."""

    time: int
    rows: Ints
    count: int
    first: int

    def cut(self, pieces: list[tuple[Ints, int]]) -> Iterator[_Block]:
        first = self.first
        for rows, count in pieces:
            yield _Block(self.time, self.rows[rows], count, first)
            first += count


def _names(time: Any, count: int) -> pd.Index:
    return pd.Index([f"{time}_{i}" for i in range(count)])
