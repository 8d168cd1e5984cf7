"""What a bootstrap draws at a time point: single cells, whole clones or whole samples."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from timo_sc._core.arrays import Floats, Ints
from timo_sc._core.jit import compiled


@dataclass(frozen=True)
class Groups:
    """Cells that are drawn together. `of_cell` numbers each cell's group, out of `n`; -1 is for none.

    Time points with the same `stream` get the same draw of groups.
    """

    of_cell: Ints
    n: int
    stream: tuple[int, ...]


@dataclass(frozen=True)
class Units:
    """The units of one time point. Cells in no group are drawn singly, with the random numbers of `stream`.

    `n_samples` is the number of groups if they are biological samples, whose fewness is to be allowed for.
    """

    n_cells: int
    stream: tuple[int, ...]
    groups: Groups | None = None
    n_samples: int | None = None

    def weights(self, replicate: int) -> Floats:
        """Count how often each cell is drawn. Each replicate has its own random numbers."""
        if (groups := self.groups) is None:
            return _draw(self.n_cells, self.stream, replicate)
        weights = _draw(groups.n, groups.stream, replicate)[groups.of_cell]
        single = groups.of_cell < 0
        weights[single] = _draw(int(single.sum()), self.stream, replicate)
        return weights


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
    return _counts(np.random.default_rng([*stream, replicate]).integers(max(n, 1), size=n, dtype=np.uint32))


@compiled
def _counts(drawn: Ints) -> Floats:
    counts = np.zeros(len(drawn), np.float32)
    for unit in drawn:
        counts[unit] += 1
    return counts
