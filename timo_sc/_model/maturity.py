"""How mature each metacell is, and which types are related: what tells maturing from growth.

Where cells differentiate, mature types gain share because cells move into them. The robust model therefore does not
let the mature cells of a family outgrow its young ones. Both notions come from the course itself: a state is mature
if it is common late, and a family is a set of types that cells could move between.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from timo_sc._core import parallel
from timo_sc._core.arrays import Floats, Ints, Mask, group_means, indicator, totals
from timo_sc._core.clustering import density_dip
from timo_sc._core.spread import squared_distances
from timo_sc._core.transport.cost import rounding
from timo_sc._core.transport.solver import Marginal, matched_drift
from timo_sc._data.course import Course, Maturity

#: In time steps. Sampling alone makes two types of one age differ by about half as much.
CLEARLY_YOUNGER = 0.2
#: The kernel's width as a share of the mean cost: wide enough to span a type, and too narrow to reach the next.
_BANDWIDTH = 0.1
#: The kernel is wide, so this many metacells stand well enough for a whole time point.
_MOST_WITNESSES = 250
#: The centre of fewer cells is mostly noise.
_LEAST_GROUP = 5
#: In radii of a type. Cells that crossed a wider gap within one interval would have been sampled on their way.
_WIDEST_GAP = 6.0
#: In time steps. A population that has aged by more than half a step has moved on as a whole, and left no cells behind.
_MOVED_ON = 0.5
#: As a share of their distance. Cells that settle into a new type shift it against its parent by less than this.
_OWN_WAYS = 0.5
#: Where both move on, neither is waiting to become the other, and a shift that stands out from the noise is enough.
_OWN_WAYS_IF_MOVED_ON = 0.25
_CELLS_FOR_RADIUS = 2_000  # enough for a median


@dataclass(frozen=True)
class _Snapshot:
    """The metacells of one time point, in one embedding."""

    time: int
    centroids: Floats
    sizes: Floats
    population: Ints

    @property
    def marginal(self) -> Marginal:
        shares = self.sizes / self.sizes.sum()
        return Marginal(self.centroids, shares, shares, self.population)


@dataclass(frozen=True)
class _Groups:
    """Each population at each time point: a row for every combination that has cells."""

    time: Ints
    population: Ints
    size: Floats
    centre: Floats
    maturity: Floats

    @classmethod
    def of(cls, snapshots: list[_Snapshot], maturities: list[Floats]) -> _Groups:
        parts = []
        for each, maturity in zip(snapshots, maturities, strict=True):
            present, group = np.unique(each.population, return_inverse=True)
            size = totals(group, each.sizes)
            mean = indicator(group, len(present), each.sizes / size[group])
            parts.append((np.full(len(present), each.time), present, size, mean @ each.centroids, mean @ maturity))
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @cached_property
    def row(self) -> dict[tuple[int, int], int]:
        """The row of each time point and population."""
        return {key: row for row, key in enumerate(zip(self.time, self.population, strict=True))}


class _Link(NamedTuple):
    """Two populations, and the distance between their centres."""

    one: int
    other: int
    distance: float


def with_maturity(course: Course, n_jobs: int | None) -> Course:
    """Work out the maturity and the families of every pair, unless the course has them."""
    if course.maturity:
        return course
    pairs = range(len(course.centroids))
    sizes = [totals(codes, None) for codes in course.codes]
    populations = [course.population_of(time) for time in range(len(sizes))]
    tasks = (partial(_clouds_and_radius, course.embedding.at(t), populations[t][course.codes[t]]) for t in pairs)
    shapes = list(parallel.run(tasks, [len(course.codes[t]) for t in pairs], n_jobs=n_jobs, doing="families"))

    found = []
    # Distances mean nothing from one embedding to another, so each sees only its own time points.
    for shared in [[pair] for pair in pairs] if course.embedding.per_pair else [list(pairs)]:
        centroids = [*(course.centroids[pair][0] for pair in shared), course.centroids[shared[-1]][1]]
        snapshots = _aligned(
            [_Snapshot(t, own, sizes[t], populations[t]) for t, own in enumerate(centroids, shared[0])]
        )
        maturities = _maturities(snapshots)
        groups = _Groups.of(snapshots, maturities)
        nearest = _nearest(groups)
        for source, (early, late) in zip(snapshots, pairwise(maturities), strict=False):
            cloud, radius = shapes[source.time]
            if course.allowed is not None:
                links = np.argwhere(course.allowed)
            else:
                touching = np.column_stack([np.arange(len(cloud)), cloud])
                links = np.vstack([touching, _neighbours(groups, nearest, source.time, radius)])
            family = _families(links, source.population)
            found.append(Maturity(early, late, family, cloud[source.population]))
    return replace(course, maturity=found)


def _aligned(snapshots: list[_Snapshot]) -> list[_Snapshot]:
    """Undo the shift that the populations of consecutive time points share, which may be a batch effect."""
    aligned, shift = [snapshots[0]], np.zeros(snapshots[0].centroids.shape[1])
    for early, late in pairwise(snapshots):
        if (step := matched_drift(early.marginal, late.marginal)) is not None:
            shift = shift + step
        aligned.append(replace(late, centroids=late.centroids - shift))
    return aligned


def _maturities(snapshots: list[_Snapshot]) -> list[Floats]:
    """Give each metacell its maturity: the mean time step of the metacells near it, of all time points."""
    witnesses = [_witnesses(each) for each in snapshots]
    points, weights = (np.concatenate(part) for part in zip(*witnesses, strict=True))
    steps = np.concatenate([np.full(len(own), each.time) for each, (own, _) in zip(snapshots, witnesses, strict=True)])
    maturities = []
    for i, each in enumerate(snapshots):
        early, late = snapshots[min(i, len(snapshots) - 2) :][:2]  # the pair that it starts, or else ends
        # Without the gap between the two means, which a batch effect can make as wide as it likes.
        mean_cost = early.centroids.var(axis=0).sum() + late.centroids.var(axis=0).sum()
        width = max(_BANDWIDTH * mean_cost, rounding(early.centroids, late.centroids), np.finfo(float).tiny)
        maturities.append(_kernel_means(each.centroids, points, weights, steps, width))
    return maturities


def _witnesses(snapshot: _Snapshot) -> tuple[Floats, Floats]:
    """Pick metacells of every population to stand for a time point, with the share of its cells behind each."""
    order = np.argsort(snapshot.population, kind="stable")
    chosen = np.diff(snapshot.population[order], prepend=-1) > 0
    chosen[:: -(-len(order) // _MOST_WITNESSES)] = True
    shares = np.add.reduceat(snapshot.sizes[order], np.flatnonzero(chosen)) / snapshot.sizes.sum()
    return snapshot.centroids[order[chosen]], shares


def _kernel_means(queries: Floats, points: Floats, weights: Floats, values: Floats, width: float) -> Floats:
    """Average the `values` of some points around each query, weighted by `weights` · exp(-d² / width)."""
    centre = np.median(queries, axis=0)
    queries, points = queries - centre, points - centre
    lengths, sums = np.square(points).sum(axis=1), np.column_stack([weights * values, weights])
    parts = []
    for block in np.array_split(queries, -(-len(queries) // 64)):  # blocks that fit the processor's cache
        closeness = 2 * block @ points.T - lengths
        closeness -= closeness.max(axis=1, keepdims=True)
        parts.append(np.exp(np.maximum(closeness, -60 * width) / width) @ sums)
    total, weight = np.concatenate(parts).T
    return np.asarray(total / weight)


def _clouds_and_radius(points: Floats, population: Ints) -> tuple[Ints, float]:
    """Join the populations that no dip in density parts, and say how far a usual cell is from its own one's centre."""
    centres = group_means(points, population, population.max() + 1)
    some = slice(None, None, -(-len(points) // _CELLS_FOR_RADIUS))
    radius = np.sqrt(np.median(squared_distances(points[some], centres[population[some]])))
    return density_dip.of_types(points, population), float(radius)


def _neighbours(groups: _Groups, nearest: list[_Link], time: int, radius: float) -> Ints:
    """Link each population to its `nearest`, and to its nearest younger one, if cells could pass between the two."""
    remaining = groups.population[(groups.time == time + 1) & (groups.size >= _LEAST_GROUP)]
    candidates = [link for link in nearest if link.one in remaining or link.other in remaining]
    links = [
        (link.one, link.other)
        for link in [*candidates, *_nearest_younger(groups, time)]
        if link.distance <= _WIDEST_GAP * radius and not _go_their_own_ways(groups, link, time, radius)
    ]
    return np.array(links, np.intp).reshape(-1, 2)


def _nearest(groups: _Groups) -> list[_Link]:
    """Find the population that comes nearest to each, at any two times."""
    large = groups.size >= _LEAST_GROUP
    kinds = (groups.population == own for own in np.unique(groups.population[large]))
    return [_link(groups, large & own, large & ~own) for own in kinds if (large & ~own).any()]


def _nearest_younger(groups: _Groups, time: int) -> list[_Link]:
    """Find, for each population of a time point, the nearest clearly younger one that has been seen so far.

    That may be itself at an earlier time. It then needs no other origin, and is linked to no stranger.
    """
    seen, links = (groups.size >= _LEAST_GROUP) & (groups.time <= time), []
    for own in np.flatnonzero(groups.time == time):
        margin = np.where(groups.population == groups.population[own], _MOVED_ON, CLEARLY_YOUNGER)
        if (younger := seen & (groups.maturity <= groups.maturity[own] - margin)).any():
            links.append(_link(groups, np.arange(len(seen)) == own, younger))
    return links


def _link(groups: _Groups, own: Mask, candidates: Mask) -> _Link:
    distances = cdist(groups.centre[own], groups.centre[candidates]).min(axis=0)
    return _Link(groups.population[own][0], groups.population[candidates][distances.argmin()], distances.min())


def _go_their_own_ways(groups: _Groups, link: _Link, time: int, radius: float) -> bool:
    """Tell whether two populations move against each other in this interval, as lineages do that have parted."""
    rows = [groups.row.get((t, own), -1) for t in (time, time + 1) for own in (link.one, link.other)]
    if -1 in rows:
        return False
    one, other, one_later, other_later = groups.centre[rows]
    by_sampling = radius**2 * (1 / groups.size[rows]).sum()
    change = np.square((one_later - other_later) - (one - other)).sum() - by_sampling
    before, after = groups.maturity[rows].reshape(2, 2)
    most = _OWN_WAYS_IF_MOVED_ON if (after - before > _MOVED_ON).all() else _OWN_WAYS
    return bool(change > most**2 * np.square(one - other).sum())


def _families(links: Ints, population: Ints) -> Ints:
    """Give each metacell the number of its population's connected set. Only those that are present can be linked."""
    present, position = np.unique(population, return_inverse=True)
    ends = np.searchsorted(present, links[np.isin(links, present).all(axis=1)]).T
    graph = sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(len(present),) * 2)
    return np.asarray(connected_components(graph, directed=False)[1][position])
