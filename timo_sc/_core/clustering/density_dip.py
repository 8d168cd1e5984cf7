"""Which communities of one time point are really apart.

Community detection also cuts a single cloud of cells: along a continuum, or where noise makes some of its cells
resemble a later type. The part in front would seem to grow at the cost of the rest. So communities are joined unless
the density of cells dips between them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from timo_sc._core.arrays import Floats, Ints, canonical_order, members

_SHALLOW = 0.75  # a dip to this share of the lower peak's density, or more, separates nothing
_N_NEAREST = 6  # the clouds that each is compared with
_MOST_CELLS = 20_000  # of a time point; more would hardly change a density in 100 bins
_SHORT = 0.75  # cells that get no further than this from their neighbours towards their own community are strays
# The last one or two cells of a cloud's tail lie a few steps between neighbours beyond the rest, which is no dip.
_LONE, _TAIL = 2, 8

# Positions on the line between two clouds, whose middles are at 0 and 1. The density is a smoothed histogram.
_BINS = np.linspace(-0.5, 1.5, 101)
_SQUARED_OFFSETS = np.square(np.linspace(0, 1, 11)[:, None] - (_BINS[:-1] + _BINS[1:]) / 2)  # of probes from bins
_LEAST_BANDWIDTH = 0.1  # the distance between probes, so that they miss no cells
_GRAIN = 0.7  # nor is the bandwidth less than this share of a usual step between neighbours


@dataclass(eq=False)
class _Cloud:
    """The cells that some communities have at this time point. `centre` comes from their cells of all times."""

    communities: list[int]
    points: Floats
    centre: Floats

    def joined(self, other: _Cloud) -> _Cloud:
        centre = np.average([self.centre, other.centre], axis=0, weights=[len(self.points), len(other.points)])
        return _Cloud(self.communities + other.communities, np.concatenate([self.points, other.points]), centre)

    def distance(self, other: _Cloud) -> float:
        way = self.centre - other.centre
        return math.sqrt(way @ way)

    @cached_property
    def middle(self) -> Floats:
        return np.asarray(np.median(self.points, axis=0))


def resolve(points: Floats, labels: Ints, centres: Floats, steps: Floats) -> tuple[Ints, Ints]:
    """Judge the communities that label one time point's cells, given their `centres` over all time points.

    `steps` are some differences between neighbouring cells. Gives two maps from each community: to the one that takes
    its cells, which is itself unless they are strays, and to the one that its cloud is named after.
    """
    parts = {
        community: _Cloud([community], points[rows], centres[community])
        for community, rows in enumerate(members(labels, len(centres)))
        if len(rows)
    }
    sizes = np.bincount(labels, minlength=len(centres))
    home, name = np.arange(len(centres)), np.arange(len(centres))
    for cloud in _join(list(parts.values()), steps):
        by_size = sorted(cloud.communities, key=lambda community: (-sizes[community], community))
        # The lowest number among its main parts, so that a cloud keeps its name when they swap ranks over time.
        name[by_size] = min(community for community in by_size if 2 * sizes[community] >= sizes[by_size[0]])
        for rank, community in enumerate(by_size[1:], 1):
            host = min((parts[larger] for larger in by_size[:rank]), key=parts[community].distance)
            if _strayed(parts[community], host):
                home[community] = home[host.communities[0]]
    return home, name


def of_types(points: Floats, types: Ints) -> Ints:
    """Map each type of one time point's cells to a cloud. Types that are stages of one continuum share theirs."""
    stride, order = max(1, len(types) // _MOST_CELLS), canonical_order(points)
    cloud_of, clouds = np.arange(int(types.max()) + 1), []
    for kind, rows in enumerate(members(types[order], len(cloud_of))):
        if len(rows):
            own = points[order[rows[min(stride, len(rows)) // 2 :: stride]]].astype(float)
            clouds.append(_Cloud([kind], own, own.mean(axis=0)))
    for cloud in _join(clouds, steps=np.zeros((1, points.shape[1]))):
        cloud_of[cloud.communities] = min(cloud.communities)
    return cloud_of


def _join(clouds: list[_Cloud], steps: Floats) -> list[_Cloud]:
    """Join the two clouds with the shallowest dip between them, until every dip is deep."""
    dips: dict[tuple[_Cloud, _Cloud], float] = {}

    def compare(cloud: _Cloud) -> None:
        for other in sorted((other for other in clouds if other is not cloud), key=cloud.distance)[:_N_NEAREST]:
            if (other, cloud) not in dips:
                dips[cloud, other] = _dip(cloud, other, steps)

    for cloud in clouds:
        compare(cloud)
    while dips:
        pair = max(dips, key=lambda pair: (dips[pair], -pair[0].distance(pair[1])))
        if dips[pair] < _SHALLOW:
            break
        clouds = [cloud for cloud in clouds if cloud not in pair] + [pair[0].joined(pair[1])]
        dips = {(one, other): dip for (one, other), dip in dips.items() if one not in pair and other not in pair}
        compare(clouds[-1])
    return clouds


def _dip(first: _Cloud, second: _Cloud, steps: Floats) -> float:
    """Give the least density between two clouds, as a share of the lower of the peaks on either side: 1 is no dip."""
    # Not the line through these cells' own means: in many dimensions any few cells stand apart along that.
    direction = second.centre - first.centre
    along = [first.points @ direction, second.points @ direction]
    start, end = _median(along[0]), _median(along[1])
    if end <= start:
        return 1.0
    step = _median(np.abs(steps @ direction))
    if min(map(len, along)) <= _LONE and along[1].min() - along[0].max() < _TAIL * step:
        return 1.0
    counts = np.diff(np.sort(np.concatenate(along)).searchsorted(start + _BINS * (end - start)))
    # Communities are cut where cells happen to be sparse, so dips as narrow as the data's grain mean nothing.
    bandwidth = max(_LEAST_BANDWIDTH, _GRAIN * step / (end - start))
    density = np.exp(-_SQUARED_OFFSETS / (2 * bandwidth**2)) @ counts
    peak_before, peak_after = np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1]
    lower_peak = np.minimum(peak_before, peak_after)
    return float(np.divide(density, lower_peak, out=np.ones_like(density), where=lower_peak > 0).min())


def _median(values: Floats) -> float:
    ordered = np.sort(values)  # on the few values of thousands of pairs, np.median takes ten times as long
    return float(ordered[len(values) // 2] + ordered[(len(values) - 1) // 2]) / 2


def _strayed(part: _Cloud, host: _Cloud) -> bool:
    """Tell whether cells are the fringe of a larger neighbour, rather than typical of their own community."""
    way = part.centre - host.middle
    return bool((part.middle - host.middle) @ way < _SHORT * (way @ way))
