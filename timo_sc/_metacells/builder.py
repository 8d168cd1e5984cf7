"""Building the metacells of a course by a recipe, and dividing those that are not fit to use."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from timo_sc._core.arrays import Floats, Ints
from timo_sc._core.clustering.partition import Method
from timo_sc._core.spread import total_variance
from timo_sc._core.transport import alignment
from timo_sc._data import obs
from timo_sc._data.course import Course
from timo_sc._data.embedding import Embedding
from timo_sc._data.space import Space
from timo_sc._data.timeline import Timeline

from . import grouping, populations
from .grouping import Partition


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The arguments of `pp.metacells` that are not about the course."""

    seed: int
    graining: float | None = None
    method: Method = "archetypes"
    resolution: float | None = populations.RESOLUTION


@dataclass(frozen=True)
class Builder:
    """The cells to build metacells of."""

    course: Course
    n_jobs: int | None

    def build(self, recipe: Recipe) -> tuple[Partition, Ints | None]:
        """Build metacells. Also give each cell's population (-1 if left out), where those were found in the data."""
        groups, population_of = self._groups(recipe, self.course.types)
        points: grouping.Points = (
            self.course.embedding if self.course.space is None else _InSpace(self.course.embedding, self.course.space)
        )
        within = groups
        if self.course.space is not None and population_of is not None:
            # Communities cut a population by expression alone, and small ones would span the whole tissue.
            within = [population_of[group] for group in groups]
        partition = self._within(self.course.timeline, points, within, recipe)
        return partition, None if population_of is None else self._by_cell(groups, population_of)

    def populations(self, seed: int) -> Ints:
        """Find each cell's population in the data, for metacells that came without any."""
        groups, population_of = self._groups(Recipe(seed=seed), None)
        assert population_of is not None
        return self._by_cell(groups, population_of)

    def divided(self, given: Partition, loose: list[Ints], recipe: Recipe, *, by_type: bool) -> Partition:
        """Give each time point's `loose` cells metacells of their own and, `by_type`, split those of mixed types."""
        kinds = np.zeros(self.course.n_cells, np.int32) if self.course.types is None else self.course.types.codes
        codes: list[Ints] = []
        names = []
        for time, (cells, rows) in enumerate(zip(self.course.timeline.cells, loose, strict=True)):
            part = kinds[cells].astype(np.int64) if by_type else np.zeros(len(cells), np.int64)
            if len(rows):
                own = _Subset(self.course.embedding, time, rows)
                times = Timeline([self.course.timeline.labels[time]], [cells[rows]])
                part[rows] = self._within(times, own, [kinds[cells[rows]]], recipe).codes[0]
            n_parts = part.max() + 1
            combined, code = np.unique(given.codes[time].astype(np.int64) * n_parts + part, return_inverse=True)
            codes.append(code)
            names.append(_names_of_parts(given.names[time], combined // n_parts))
        return Partition(codes, names)

    def _groups(self, recipe: Recipe, types: obs.Labels | None) -> tuple[list[Ints], Ints | None]:
        return populations.groups(
            self.course.timeline, self.course.embedding, types, recipe.resolution, recipe.seed, self.n_jobs
        )

    def _within(self, timeline: Timeline, points: grouping.Points, groups: list[Ints], recipe: Recipe) -> Partition:
        return grouping.build(
            timeline,
            points,
            groups,
            are_types=self.course.types is not None,
            graining=recipe.graining,
            method=recipe.method,
            seed=recipe.seed,
            n_jobs=self.n_jobs,
        )

    def _by_cell(self, groups: list[Ints], population_of: Ints) -> Ints:
        found = np.full(self.course.n_cells, -1, np.int32)
        for cells, group in zip(self.course.timeline.cells, groups, strict=True):
            found[cells] = population_of[group]
        return found


def _names_of_parts(names: pd.Index, parents: Ints) -> pd.Index:
    """Name each part after its metacell, with `.1`, `.2`, … where that has several."""
    n_parts = np.bincount(parents)
    numbers = np.arange(len(parents)) - np.searchsorted(parents, parents) + 1
    return pd.Index(
        [
            f"{names[parent]}.{number}" if n_parts[parent] > 1 else str(names[parent])
            for parent, number in zip(parents, numbers, strict=True)
        ]
    )


class _InSpace:
    """Expression and positions together, so that metacells are compact in both."""

    def __init__(self, embedding: Embedding, space: Space) -> None:
        self._embedding, self._weight = embedding, space.weight
        self._positions = [alignment.principal_frame(positions) for positions in space.positions]
        self._variances = [total_variance([embedding.at(time)]) for time in range(len(space.positions))]

    def at(self, time: int, *, among: Ints) -> Floats:
        expression = self._embedding.at(time, among=among)
        return alignment.joined(expression, self._variances[time], self._positions[time][among], self._weight)


@dataclass(frozen=True)
class _Subset:
    """Some cells of one time point, as a course of their own."""

    embedding: Embedding
    time: int
    rows: Ints

    def at(self, time: int, *, among: Ints) -> Floats:
        return self.embedding.at(self.time, among=self.rows[among])
