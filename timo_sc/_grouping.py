"""Planning and running the division of a course's cells into metacells."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from . import _parallel
from ._core import communities, metacells
from ._core.arrays import Ints, members, sample_rows
from ._input import obs
from ._input.embedding import Embedding
from ._input.timeline import Timeline

RESOLUTION = 1.0

_CELLS_PER_TASK = 20_000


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
    parts = [np.unique(labels.codes[cells], return_inverse=True) for cells in timeline.cells]
    return Partition([codes for _, codes in parts], [labels.names[used] for used, _ in parts])


def single_cells(names: pd.Index, timeline: Timeline) -> Partition:
    """Make every cell a metacell."""
    return Partition([np.arange(len(cells)) for cells in timeline.cells], [names[cells] for cells in timeline.cells])


def planned(sizes: Ints, graining: float | None, *, each_on_its_own: bool) -> Ints:
    """Count the metacells of each group of one time point.

    Cell types are rounded one by one, as in the paper. Communities share the time point's total.
    """
    graining = graining or metacells.scheduled_graining(int(sizes.sum()))
    if each_on_its_own:
        return np.maximum(1, np.round(sizes / graining)).astype(np.int64)
    return metacells.apportion(sizes, max(1, round(sizes.sum() / graining)))


def _find_communities(
    timeline: Timeline, embedding: Embedding, resolution: float, seed: int, n_jobs: int | None
) -> tuple[list[Ints], Ints]:
    """Label each time point's cells by graph community, and the communities by population.

    They are found once over all time points that share a space.
    """
    n_times = len(timeline.labels)
    spaces = [list(range(n_times))]
    if embedding.per_pair:
        spaces = [*([t] for t in range(n_times - 2)), [n_times - 2, n_times - 1]]
    found: list[Ints] = []
    populations: Ints = np.empty(0, int)
    for times in spaces:
        codes, merged = _communities_of(times, timeline, embedding, resolution, seed, n_jobs)
        found += [len(populations) + part for part in codes]
        populations = np.append(populations, populations.max(initial=-1) + 1 + merged)
    return found, populations


def _communities_of(
    times: list[int], timeline: Timeline, embedding: Embedding, resolution: float, seed: int, n_jobs: int | None
) -> tuple[list[Ints], Ints]:
    """Find communities on a sample of the cells; the other cells take the vote of their neighbours in it."""
    sizes = [len(timeline.cells[t]) for t in times]
    quotas = communities.sample_sizes(np.array(sizes))
    drawn = [
        sample_rows(embedding.at(t), quota, np.random.default_rng(seed)) for t, quota in zip(times, quotas, strict=True)
    ]
    references = np.concatenate([embedding.at(t, among=rows) for t, rows in zip(times, drawn, strict=True)])
    labels, populations = _parallel.run_one(partial(communities.communities, references, resolution, seed))
    out: list[Ints] = [np.full(size, -1, np.int32) for size in sizes]
    for codes, rows, known in zip(out, drawn, np.split(labels, np.cumsum(quotas)[:-1]), strict=True):
        codes[rows] = known
    rest = [(i, rows) for i, codes in enumerate(out) for rows in _batches(np.flatnonzero(codes < 0))]
    tasks = (
        partial(communities.extend, embedding.at(times[i], among=rows), references, labels, seed) for i, rows in rest
    )
    voted = _parallel.run(tasks, [len(rows) for _, rows in rest], n_jobs=n_jobs, doing="communities")
    for votes, (i, rows) in zip(voted, rest, strict=True):
        out[i][rows] = votes
    return out, populations


def groups(
    timeline: Timeline,
    embedding: Embedding,
    types: obs.Labels | None,
    resolution: float | None,
    seed: int,
    n_jobs: int | None,
) -> tuple[list[Ints], Ints | None]:
    """Say which group each cell's metacell must stay within and, if the groups are communities, their populations."""
    if types is not None:
        return [types.codes[cells] for cells in timeline.cells], None
    if resolution is None:
        return [np.zeros(len(cells), np.int32) for cells in timeline.cells], None
    return _find_communities(timeline, embedding, resolution, seed, n_jobs)


def build(
    timeline: Timeline,
    embedding: Embedding,
    groups: Sequence[Ints],
    *,
    are_types: bool,
    graining: float | None,
    method: metacells.Method,
    seed: int,
    n_jobs: int | None,
) -> Partition:
    """Build metacells within the `groups` of each time point."""
    jobs: list[tuple[int, Ints, int, int]] = []  # time point, cells, number of metacells, first label
    totals = []
    for t, group in enumerate(groups):
        parts = [part for part in members(group, group.max() + 1) if len(part)]
        first = 0
        for part, k in zip(
            parts, planned(np.array([len(part) for part in parts]), graining, each_on_its_own=are_types), strict=True
        ):
            for rows, count in _blocks(embedding, t, part, int(k), method, seed):
                jobs.append((t, rows, count, first))
                first += count
        totals.append(first)
    jobs.sort(key=lambda job: -len(job[1]))  # the longest first, so that no core idles at the end
    tasks = (partial(metacells.partition, embedding.at(t, among=rows), k, method, seed) for t, rows, k, _ in jobs)
    results = _parallel.run(tasks, [len(rows) for _, rows, _, _ in jobs], n_jobs=n_jobs, doing="metacells")
    codes: list[Ints] = [np.empty(len(group), np.int32) for group in groups]
    for labels, (t, rows, _, first) in zip(results, jobs, strict=True):
        codes[t][rows] = first + labels
    return Partition(codes, [_names(label, total) for label, total in zip(timeline.labels, totals, strict=True)])


def _blocks(
    embedding: Embedding, t: int, part: Ints, k: int, method: metacells.Method, seed: int
) -> Iterator[tuple[Ints, int]]:
    if metacells.needs_blocks(len(part), k, method):
        yield from (
            (part[rows], count) for rows, count in metacells.blocks(embedding.at(t, among=part), k, method, seed)
        )
    else:
        yield part, k


def _batches(rows: Ints) -> list[Ints]:
    return [rows[start : start + _CELLS_PER_TASK] for start in range(0, len(rows), _CELLS_PER_TASK)]


def _names(time: Any, count: int) -> pd.Index:
    return pd.Index([f"{time}_{i}" for i in range(count)])
