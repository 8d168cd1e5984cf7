"""What a bootstrap draws at a time point: single cells, whole clones or whole samples."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from timo_sc._core.arrays import Floats, Ints, cross_count, totals
from timo_sc._data.samples import effective_number
from timo_sc._model.snapshot import Snapshot

#: Normal deviates, to look up by a random byte: several times faster than drawing them.
_QUANTILES = special.ndtri((np.arange(256) + 0.5) / 256)
_DEVIATES = (_QUANTILES / _QUANTILES.std()).astype(np.float32)


@dataclass(frozen=True)
class Groups:
    """Cells that are drawn together. `of_cell` numbers each cell's group, out of `n`; -1 is for none.

    Time points with the same `stream` get the same draw of groups.
    """

    of_cell: Ints
    n: int
    stream: tuple[int, ...]
    are_samples: bool = False


@dataclass(frozen=True)
class Units:
    """The units of one time point. Cells in no group are drawn singly, with the random numbers of `stream`.

    Samples that two conditions have `shared` all but cancel in their difference, however few they are.
    """

    n_cells: int
    stream: tuple[int, ...]
    groups: Groups | None = None
    shared: bool = False

    @property
    def n_samples(self) -> float:
        """The effective number of samples, whose fewness is to be allowed for; infinite if there is no such need."""
        if self.groups is None or not self.groups.are_samples or self.shared:
            return np.inf
        return effective_number(np.bincount(self.groups.of_cell + 1)[1:])

    def weights(self, replicate: int) -> Floats:
        """Count how often each cell is drawn. Each replicate has its own random numbers."""
        if (groups := self.groups) is None:
            return _draw(self.n_cells, self.stream, replicate)
        weights = _draw(groups.n, groups.stream, replicate)[groups.of_cell]
        single = groups.of_cell < 0
        weights[single] = _draw(int(single.sum()), self.stream, replicate)
        return weights

    def deviates(self, replicates: range, n_metacells: int, rank: int) -> Floats:
        """Give how much more often than once each group is drawn or, without groups, normal deviates by metacell."""
        if (groups := self.groups) is not None:
            return np.column_stack([_draw(groups.n, groups.stream, i) - 1 for i in replicates]).astype(np.float32)
        # The leading deviates, which decide the numbers of cells, are the same whatever the rank.
        random = np.random.default_rng([*self.stream, replicates.start, 1]).bytes(rank * n_metacells * len(replicates))
        return _DEVIATES[np.frombuffer(random, np.uint8).reshape(rank, n_metacells, -1)].transpose(1, 0, 2)


class Census:
    """The cells of one time point, sorted by metacell: their `types`, numbered within it, and how they are drawn.

    Each cell is in one `part`: the cells of one `type` in one `metacell`, of which there are `counts`.
    """

    def __init__(self, side: Snapshot, types: Ints, n_types: int, units: Units) -> None:
        self.types, self.units, self.n_cells = types, units, np.bincount(types, minlength=n_types)
        parts, self.part = np.unique(side.metacell.astype(np.int64) * n_types + types, return_inverse=True)
        self.metacell, self.type = np.divmod(parts, n_types)
        self.n_metacells, self.counts = side.n_metacells, totals(self.part, None)
        #: Which populations each type lies in.
        shape = n_types, side.population.max() + 1
        self.populations = cross_count(self.type, side.population[self.metacell], shape) > 0

    def composition(self, side: Snapshot) -> tuple[sparse.csr_array, Floats]:
        """Give the share of each type in each metacell, and in the time point, for a weighting of these cells."""
        counts = totals(self.part, side.weights)
        shares = counts / np.maximum(side.sizes[self.metacell], 1)
        indptr = np.searchsorted(self.metacell, np.arange(self.n_metacells + 1))
        matrix = sparse.csr_array((shares, self.type, indptr), shape=(self.n_metacells, len(self.n_cells)))
        return matrix, totals(self.type, counts / max(counts.sum(), 1), len(self.n_cells))


def clone_groups(clones: sparse.csr_array) -> Ints:
    """Give each cell the number of its clone, or -1. Clones are numbered by their first cell, whatever their names.

    A cell with several barcodes goes with the first. Joining its clones instead could chain all cells into one.
    """
    cells, barcodes = clones.nonzero()
    first_cell = np.full(clones.shape[1], clones.shape[0])
    np.minimum.at(first_cell, barcodes, cells)
    leader = np.full(clones.shape[0], clones.shape[0])
    np.minimum.at(leader, cells, first_cell[barcodes])
    return np.where(leader < clones.shape[0], np.unique(leader, return_inverse=True)[1], -1)


def _draw(n: int, stream: tuple[int, ...], replicate: int) -> Floats:
    """Count how often each of `n` units comes up in `n` draws with replacement."""
    return totals(np.random.default_rng([*stream, replicate]).integers(max(n, 1), size=n, dtype=np.uint32), None, n)
