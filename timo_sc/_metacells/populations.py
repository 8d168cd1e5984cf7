"""The groups that metacells stay within: cell types, or else populations found in the data."""

from __future__ import annotations

from functools import partial

import numpy as np

from timo_sc._core import parallel
from timo_sc._core.arrays import Ints, sample_rows
from timo_sc._core.clustering import communities
from timo_sc._data import obs
from timo_sc._data.embedding import Embedding
from timo_sc._data.timeline import Timeline

RESOLUTION = 1.5

_CELLS_PER_TASK = 20_000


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


def _find_communities(
    timeline: Timeline, embedding: Embedding, resolution: float, seed: int, n_jobs: int | None
) -> tuple[list[Ints], Ints]:
    """Label each time point's cells by group, and the groups by population, the largest first.

    Communities are found once over all time points that share a space. A group is one community's cells at one time
    point, since which communities form one population differs from time to time.
    """
    n_times = len(timeline.labels)
    spaces = [list(range(n_times))]
    if embedding.per_pair:
        spaces = [*([t] for t in range(n_times - 2)), [n_times - 2, n_times - 1]]
    found: list[Ints] = []
    populations: Ints = np.empty(0, int)
    for times in spaces:
        known, labels = _communities_of(times, timeline, embedding, resolution, seed, n_jobs)
        tasks = (partial(known.resolve, embedding.at(t), codes, seed) for t, codes in zip(times, labels, strict=True))
        resolved = parallel.run(tasks, [len(codes) for codes in labels], n_jobs=n_jobs, doing="populations")
        first = populations.max(initial=-1) + 1
        for (home, population), codes in zip(resolved, labels, strict=True):
            used, group = np.unique(home[codes], return_inverse=True)
            found.append(len(populations) + group)
            populations = np.append(populations, first + population[used])
    sizes = np.bincount(populations[np.concatenate(found)])
    return found, np.argsort(np.argsort(-sizes, kind="stable"))[populations]


def _communities_of(
    times: list[int], timeline: Timeline, embedding: Embedding, resolution: float, seed: int, n_jobs: int | None
) -> tuple[communities.Communities, list[Ints]]:
    """Find communities on a sample of the cells; the other cells take the vote of their neighbours in it."""
    sizes = [len(timeline.cells[t]) for t in times]
    quotas = communities.sample_sizes(np.array(sizes))
    drawn = [
        sample_rows(embedding.at(t), quota, np.random.default_rng(seed)) for t, quota in zip(times, quotas, strict=True)
    ]
    sample = np.concatenate([embedding.at(t, among=rows) for t, rows in zip(times, drawn, strict=True)])
    known = parallel.run_one(partial(communities.find, sample, resolution, seed))
    out: list[Ints] = [np.full(size, -1, np.int32) for size in sizes]
    for codes, rows, labels in zip(out, drawn, np.split(known.labels, np.cumsum(quotas)[:-1]), strict=True):
        codes[rows] = labels
    rest = [(i, rows) for i, codes in enumerate(out) for rows in _batches(np.flatnonzero(codes < 0))]
    tasks = (partial(known.extend, embedding.at(times[i], among=rows), seed) for i, rows in rest)
    voted = parallel.run(tasks, [len(rows) for _, rows in rest], n_jobs=n_jobs, doing="communities")
    for votes, (i, rows) in zip(voted, rest, strict=True):
        out[i][rows] = votes
    return known, out


def _batches(rows: Ints) -> list[Ints]:
    return [rows[start : start + _CELLS_PER_TASK] for start in range(0, len(rows), _CELLS_PER_TASK)]
