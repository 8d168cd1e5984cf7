"""Scoring a course by time points that it is not shown."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from timo_sc._core import parallel
from timo_sc._core.arrays import Floats
from timo_sc._core.statistics import interpolation
from timo_sc._core.statistics.interpolation import Stage
from timo_sc._core.transport.model import Model
from timo_sc._data.course import Course
from timo_sc._data.messages import InputError, note
from timo_sc._data.timeline import Timeline
from timo_sc._model.maturity import with_maturity
from timo_sc._model.pair import PairProblem, pose


class HeldOutTimes:
    """Each inner time point is predicted from its two neighbours."""

    #: The column that decides between settings, and how many time points apart the couplings are.
    criterion, steps = "timo", (1, 2)

    def __init__(self, course: Course, seed: int) -> None:
        if len(course.timeline.labels) < 3:
            raise InputError(
                "Holding a time point out needs at least three, and this course has two. "
                "With lineage barcodes, pass `clone_key` to hold out clones instead."
            )
        if course.embedding.per_pair:
            raise InputError(
                "Holding a time point out needs one embedding for it and both its neighbours, but each pair has its "
                "own. Run `tm.tl.timo` with a single `use_rep`, on three or more `time_points` that share it."
            )
        gaps = course.timeline.gaps()
        fractions = gaps[:-1] / (gaps[:-1] + gaps[1:])
        if np.isnan(fractions).any():
            note("where the labels do not state times, a held-out point is taken to lie halfway")
        self._fractions, self._seed = np.nan_to_num(fractions, nan=0.5), seed
        self.params: dict[str, Any] = {}

    def rows(self, course: Course, model: Model, n_jobs: int | None) -> list[dict[str, Any]]:
        """Give a row for each held-out time point."""
        tasks = (
            partial(
                _score,
                pose(
                    _blind_to(course, i + 1, n_jobs) if model.maturation else course, model, i, i + 2, with_points=True
                ),
                course.embedding.at(i + 1),
                fraction,
                self._seed,
            )
            for i, fraction in enumerate(self._fractions)
        )
        scores = parallel.run(tasks, [1] * len(self._fractions), n_jobs=n_jobs, doing="validating")
        return [{"time": time, **score} for time, score in enumerate(scores, start=1)]


def _blind_to(course: Course, time: int, n_jobs: int | None) -> Course:
    """Work out maturity again from the other time points, since the stored one has seen the cells to be predicted."""
    others = [t for t in range(len(course.codes)) if t != time]
    timeline = Timeline([course.timeline.labels[t] for t in others], [course.timeline.cells[t] for t in others])
    remaining = replace(
        course,
        timeline=timeline,
        embedding=course.embedding.of_times(others),
        codes=[course.codes[t] for t in others],
        centroids=list(pairwise(map(course.centroids_at, others))),
        maturity=[],
    )
    # It has one pair fewer, but the one that starts just before `time` keeps its number.
    return replace(course, maturity=with_maturity(remaining, n_jobs).maturity)


def _score(problem: PairProblem, observed: Floats, fraction: float, seed: int) -> dict[str, Any]:
    """Couple two time points, and give the distances of the one between them."""
    solution = problem.solve()
    if not solution.matrix.nnz:  # `allowed` leaves a late type without enough ancestors
        return {"timo": np.nan, "independent": np.nan, "nearest": np.nan, "converged": True}
    before, after = (Stage(np.asarray(side.points), side.metacell) for side in (problem.source, problem.target))
    timo, independent, nearest = interpolation.distances(before, observed, after, fraction, solution.matrix, seed)
    return {"timo": timo, "independent": independent, "nearest": nearest, "converged": solution.converged}
