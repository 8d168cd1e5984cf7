"""`fit(course, model)`: the couplings of a whole course, and what follows from them by type."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
from scipy import sparse

from timo_sc._core import parallel
from timo_sc._core.arrays import Floats, Ints, commonest, reciprocal, sparse_counts
from timo_sc._core.transport.chain import Chain, OnDemand
from timo_sc._core.transport.cost import cost_divisor
from timo_sc._core.transport.diffuse import diffuse
from timo_sc._core.transport.model import Model
from timo_sc._data.course import Course
from timo_sc._data.obs import Labels
from timo_sc._data.timeline import Timeline

from .maturity import with_maturity
from .pair import Pair, pose


@dataclass(eq=False)
class Fit:
    """A solved course. `index` has each cell's metacell, numbered through all time points, or -1 if it is left out."""

    model: Model
    timeline: Timeline
    index: Ints
    pairs: list[Pair]

    def __post_init__(self) -> None:
        #: The number of cells in each metacell of each time point.
        self.sizes = sizes_of(self.pairs)
        self._firsts = np.cumsum([0, *map(len, self.sizes)])
        self._counted: dict[str, sparse.csr_array] = {}

    @cached_property
    def codes(self) -> list[Ints]:
        """For each time point, the metacell of each of its cells."""
        return [self.index[cells] - first for cells, first in zip(self.timeline.cells, self._firsts, strict=False)]

    @cached_property
    def chain(self) -> Chain:
        """The couplings as a Markov chain with growth."""
        return Chain([pair.matrix for pair in self.pairs], [sizes / sizes.sum() for sizes in self.sizes])

    @cached_property
    def cell_chain(self) -> Chain:
        """The chain for questions about cells or several steps: of the diffuse couplings, if the model has them."""
        if not self.model.diffuse:
            return self.chain
        return Chain(OnDemand(lambda time: _diffuse(self.pairs[time], self.model)), self.chain.proportions)

    def counts(self, labels: Labels, time: int | None = None) -> sparse.csr_array:
        """Count the cells of each label (columns) in each metacell of the course, or of one time point."""
        if labels.key not in self._counted:
            self._counted[labels.key] = self._count(labels)
        counts = self._counted[labels.key]
        return counts if time is None else counts[self._firsts[time] : self._firsts[time + 1]]

    def type_sizes(self, time: int, types: Labels) -> tuple[Ints, Ints]:
        """Give the types present at a time point, and their numbers of cells."""
        sizes = self.counts(types, time).sum(axis=0).astype(np.int64)
        return np.flatnonzero(sizes), sizes[sizes > 0]

    def composition(self, time: int, types: Labels) -> tuple[Ints, sparse.csr_array]:
        """Give the types present at a time point, and the share of each in each metacell."""
        counts = self.counts(types, time)
        present, columns = np.unique(counts.indices, return_inverse=True)
        shares = counts.data * np.repeat(reciprocal(self.sizes[time]), np.diff(counts.indptr))
        return present, sparse.csr_array((shares, columns, counts.indptr), shape=(counts.shape[0], len(present)))

    def type_mass(self, types: Labels, first: int, last: int) -> tuple[Ints, Ints, Floats]:
        """Give the types of two time points and the joint mass between them."""
        (rows, source_shares), (columns, target_shares) = self.composition(first, types), self.composition(last, types)
        if last == first + 1:
            return rows, columns, (source_shares.T @ self.pairs[first].matrix @ target_shares).toarray()
        return rows, columns, self.cell_chain.type_mass(source_shares, target_shares, first, last)

    def type_means(self, values: Floats, time: int, types: Labels) -> Floats:
        """Average a value of the metacells over the cells of each type that is present at a time point."""
        present, sizes = self.type_sizes(time, types)
        return np.asarray((values @ self.counts(types, time))[present] / sizes)

    def type_growth(self, time: int, types: Labels) -> Floats:
        """Average the growth over the cells of each type that is present at a time point."""
        return self.type_means(self.chain.growth(time), time, types)

    def distance(self, other: Fit, types: Labels) -> float:
        """Give the share of the joint mass by type that another fit puts elsewhere, averaged over the pairs."""
        tables = ([each.type_mass(types, t, t + 1)[2] for each in (self, other)] for t in range(len(self.pairs)))
        return float(np.mean([np.abs(own - others).sum() / 2 for own, others in tables]))

    def per_cell(self, values: dict[int, Floats]) -> Floats:
        """Hand values of the metacells of some time points to their cells. Other cells get NaN."""
        by_metacell = np.full(self._firsts[-1] + 1, np.nan)  # the last is for index -1
        for time, own in values.items():
            by_metacell[self._firsts[time] : self._firsts[time + 1]] = own
        return by_metacell[self.index]

    def _count(self, labels: Labels) -> sparse.csr_array:
        index, codes, shape = self.index, labels.codes, (self._firsts[-1], len(labels.names))
        if index.min() < 0:
            index, codes = index[index >= 0], codes[index >= 0]
        label = commonest(index, codes, shape[0])
        if not np.array_equal(label[index], codes):
            return sparse_counts(index, codes, shape)
        # Pure metacells, the usual case, need no sorting of the cells.
        return sparse.csr_array((np.concatenate(self.sizes).astype(float), label, np.arange(shape[0] + 1)), shape=shape)


def fit(course: Course, model: Model, *, n_jobs: int | None, doing: str = "transport") -> Fit:
    """Couple the metacells of every consecutive pair."""
    if model.uses_populations:
        course = with_maturity(course, n_jobs)
    counts = [int(codes.max()) + 1 for codes in course.codes]
    pairs = parallel.run_largest_first(
        lambda pair: partial(pose(course, model, pair, pair + 1).solve),
        [rows * columns for rows, columns in pairwise(counts)],
        n_jobs=n_jobs,
        doing=doing,
    )
    if model.uses_populations:
        pairs = [
            replace(pair, maturity=maturity, continuum_growth=_continuum_growth(pair, maturity.cloud))
            for pair, maturity in zip(pairs, course.maturity, strict=True)
        ]
    index = np.full(course.n_cells, -1, np.int32)
    for cells, codes, first in zip(course.timeline.cells, course.codes, np.cumsum([0, *counts]), strict=False):
        index[cells] = first + codes
    return Fit(model, course.timeline, index, pairs)


def sizes_of(pairs: list[Pair]) -> list[Ints]:
    """Give the number of cells in each metacell of each time point."""
    return [*(pair.source_sizes for pair in pairs), pairs[-1].target_sizes]


def _diffuse(pair: Pair, model: Model) -> sparse.csr_array:
    """Spread a pair's coupling, but for the share that clones decided: their links are evidence, not noise."""
    assert pair.source_population is not None
    assert pair.target_population is not None
    source, target = pair.source_centroids, pair.target_centroids
    if pair.source_positions is not None and pair.target_positions is not None:
        source, target = np.hstack([source, pair.source_positions]), np.hstack([target, pair.target_positions])
    source = source + pair.drift
    unit = np.sqrt(pair.cost_divisor if isinstance(model.scale_cost, str) else cost_divisor(source, target, "mean"))
    spread = diffuse(pair.matrix, source / unit, target / unit, pair.source_population, pair.target_population)
    return (1 - pair.clone_share) * spread + pair.clone_share * pair.matrix if pair.clone_share else spread


def _continuum_growth(pair: Pair, cloud: Ints) -> float:
    """Measure how much growth differs between populations that no dip in density separates, as an RMS over cells."""
    assert pair.source_population is not None
    mass, shares = pair.matrix.sum(axis=1), pair.source_sizes / pair.source_sizes.sum()
    by_population, by_cloud = (
        np.bincount(group, mass)[group] / np.bincount(group, shares)[group] for group in (pair.source_population, cloud)
    )
    return float(np.sqrt(shares @ np.square(by_population - by_cloud)))
