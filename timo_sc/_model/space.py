"""Aligning the frames of two time points while coupling them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from timo_sc._core.arrays import Floats, Ints, canonical_order
from timo_sc._core.transport import alignment, solver
from timo_sc._core.transport.lineage import Barrier
from timo_sc._core.transport.model import Model
from timo_sc._core.transport.solver import Marginal, Start
from timo_sc._data.course import Course

_ROUNDS = 60
_SETTLED = 1e-3  # radians
_MOST_METACELLS = 500  # a rotation has three unknowns, which so many fix well enough


@dataclass(frozen=True)
class Placed:
    """The metacells of two time points in expression and in space, and the share `weight` of space in the cost."""

    source: Marginal
    target: Marginal
    source_positions: Floats
    target_positions: Floats
    variance: float
    weight: float

    def joined(self, rotation: Floats) -> tuple[Marginal, Marginal]:
        """Make the aligned positions one more modality."""
        early = alignment.joined(self.source.centroids, self.variance, self.source_positions, self.weight)
        late = alignment.joined(self.target.centroids, self.variance, self.target_positions @ rotation, self.weight)
        return replace(self.source, centroids=early), replace(self.target, centroids=late)

    def align(self, model: Model, barrier: Barrier | None, rotation: Floats | None) -> tuple[Floats, float]:
        """Alternate between the coupling and the rotation that suits it, from expression alone or a `rotation`.

        Also give how well the positions agree under the coupling by expression alone: NaN if that was not solved.
        """
        rows, columns = _thinned(self.source.centroids), _thinned(self.target.centroids)
        if len(rows) < len(self.source.mass) or len(columns) < len(self.target.mass):
            # A subset may not be able to meet the constraints, and the rotation hardly depends on them.
            source = self.source.take(rows)
            source = replace(source, shares=source.shares / source.shares.sum())
            few = replace(
                self,
                source=source,
                target=self.target.take(columns),
                source_positions=self.source_positions[rows],
                target_positions=self.target_positions[columns],
            )
            return few.align(model, None, rotation)
        model, agreement = replace(model, tol=max(model.tol, 1e-4)), np.nan
        if rotation is None:
            plan = solver.solve(self.source, self.target, model, None, barrier)
            rotation, agreement = alignment.best_rotation(plan.coupling, self.source_positions, self.target_positions)
        start = None
        for _ in range(_ROUNDS):
            plan = solver.solve(*self.joined(rotation), model, start, barrier)
            start, previous = Start(plan.potential, plan.drift), rotation
            rotation = alignment.best_rotation(plan.coupling, self.source_positions, self.target_positions)[0]
            if np.square(self.target_positions @ (rotation - previous)).sum(axis=1).mean() < _SETTLED**2:
                break
        return rotation, agreement


def aligned_positions(course: Course, rotations: list[Floats | None]) -> Floats:
    """Bring the cells of every time point into the frame, and to the size, of the first, by each pair's rotation."""
    space = course.space
    assert space is not None
    out, turn = np.full((course.n_cells, len(space.centre)), np.nan), np.eye(len(space.centre))
    for cells, positions, rotation in zip(course.timeline.cells, space.positions, [None, *rotations], strict=True):
        turn = turn if rotation is None else rotation @ turn
        out[cells] = space.centre + space.radius * positions @ turn
    return out


def _thinned(centroids: Floats) -> Ints:
    spaced = np.linspace(0, len(centroids) - 1, min(len(centroids), _MOST_METACELLS)).astype(int)
    return np.sort(canonical_order(centroids)[spaced])
