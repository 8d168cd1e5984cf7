"""All that the couplings of a course rest on, from which the problem of any two time points is posed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from timo_sc._core.arrays import Floats, Ints, Mask, commonest
from timo_sc._core.statistics.spread import total_variance
from timo_sc._core.transport.model import Model
from timo_sc._data.embedding import Embedding
from timo_sc._data.space import Space
from timo_sc._data.timeline import Timeline

from .pair import PairProblem
from .snapshot import Snapshot


@dataclass(frozen=True, kw_only=True)
class Study:
    """A course, its metacells, the model and the evidence. To vary one of them, use `dataclasses.replace`.

    `codes` and `prior` hold each time point's cells. `populations` (types, or those found in the data) and `clones`
    have a row for every cell of the object. `allowed` marks which populations may become which.
    """

    timeline: Timeline
    embedding: Embedding
    codes: list[Ints]
    model: Model
    populations: Ints | None = None
    prior: list[Floats] | None = None
    clones: sparse.csr_array | None = None
    allowed: Mask | None = None
    space: Space | None = None

    def problem(self, first: int, last: int) -> PairProblem:
        """Pose the transport between two time points, in the space of the pair that the first one starts."""
        prior = None if self.prior is None else self.prior[first]
        source, target = self._side(first, first, prior), self._side(last, first, None)
        allowed = self.allowed
        if allowed is not None:  # over several steps, a type may become its children's children
            allowed = np.linalg.matrix_power(allowed, last - first)
        if self.space is None:
            return PairProblem(source=source, target=target, model=self.model, allowed=allowed)
        variance = (total_variance([source.points]) + total_variance([target.points])) / 2
        return PairProblem(
            source=source,
            target=target,
            model=self.model,
            allowed=allowed,
            spatial_weight=self.space.weight,
            variance=variance,
        )

    def population_of(self, time: int) -> Ints:
        """Give each metacell of a time point the commonest population among its cells."""
        codes = self.codes[time]
        if self.populations is None:
            return np.zeros(codes.max() + 1, np.intp)
        return commonest(codes, self.populations[self.timeline.cells[time]], codes.max() + 1)

    def _side(self, time: int, pair: int, prior: Floats | None) -> Snapshot:
        cells = self.timeline.cells[time]
        return Snapshot(
            cells=cells,
            points=self.embedding.at(time, pair),
            metacell=self.codes[time],
            population=self.population_of(time),
            prior=prior,
            positions=None if self.space is None else self.space.positions[time],
            clones=None if self.clones is None else self.clones[cells],
        )
