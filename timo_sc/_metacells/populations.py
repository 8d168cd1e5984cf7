"""The groups that metacells stay within: cell types, or else populations found in the data."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import partial

import numpy as np

from timo_sc._core import parallel
from timo_sc._core.arrays import Floats, Ints, sample_rows
from timo_sc._core.clustering import communities
from timo_sc._data import obs
from timo_sc._data.embedding import Embedding
from timo_sc._data.timeline import Timeline

#: Above 1, so that small types get communities of their own. Those that it cuts needlessly are joined again.
RESOLUTION = 1.5

_CELLS_PER_TASK = 50_000  # each task files the sample anew, which takes as long as the votes of 10,000 cells
# A cloud that moves by three standard deviations still has this share of its cells in its former communities.
_LEAST_OVERLAP = 0.1
_CLEAR_LEAD = 2  # over any rival, or else the cloud has split or merged, and no part is the same population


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
        resolved = list(parallel.run(tasks, [len(codes) for codes in labels], n_jobs=n_jobs, doing="populations"))
        first = populations.max(initial=-1) + 1
        names = _followed([name[home] for home, name in resolved], labels)
        for (home, _), population, codes in zip(resolved, names, labels, strict=True):
            used, group = np.unique(home[codes], return_inverse=True)
            found.append(len(populations) + group)
            populations = np.append(populations, first + population[used])
    sizes = np.bincount(populations[np.concatenate(found)])
    return found, np.argsort(np.argsort(-sizes, kind="stable"))[populations]


def _followed(names: list[Ints], labels: list[Ints]) -> list[Ints]:
    """Rename the clouds that each time point's communities belong to, so that one that drifts keeps its name."""
    n_names = len(names[0])
    latest, unused = np.arange(n_names), itertools.count(n_names)
    followed: list[Ints] = []
    before: dict[int, Floats] = {}
    for name, codes in zip(names, labels, strict=True):
        sizes = np.bincount(codes, minlength=n_names)
        clouds = np.unique(name[sizes > 0])
        shares = [sizes * (name == cloud) / sizes[name == cloud].sum() for cloud in clouds]
        overlaps = np.array([[np.minimum(own, other).sum() for other in before.values()] for own in shares])
        inherited = {row: list(before)[column] for row, column in _clear_matches(overlaps)}
        before = {}
        for row in sorted(range(len(clouds)), key=lambda row: row not in inherited):
            wanted = inherited.get(row, latest[clouds[row]])
            latest[clouds[row]] = next(unused) if wanted in before else wanted
            before[latest[clouds[row]]] = shares[row]
        followed.append(latest[name])
    return followed


def _clear_matches(overlaps: Floats) -> Iterator[tuple[int, int]]:
    """Yield the entries that have no rival in their row or their column."""
    for row, column in np.argwhere(overlaps >= _LEAST_OVERLAP):
        rivals = np.append(np.delete(overlaps[row], column), np.delete(overlaps[:, column], row))
        if overlaps[row, column] >= _CLEAR_LEAD * rivals.max(initial=0):
            yield row, column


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
