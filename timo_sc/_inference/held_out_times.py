"""Scoring a study by time points that it is not shown."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from timo_sc._core import parallel
from timo_sc._core.arrays import Floats
from timo_sc._core.statistics import interpolation
from timo_sc._core.statistics.interpolation import Stage
from timo_sc._data.messages import InputError, note
from timo_sc._model.pair import PairProblem
from timo_sc._model.study import Study


class HeldOutTimes:
    """Each inner time point is predicted from its two neighbours."""

    #: The column that decides between settings, and how many time points apart the couplings are.
    criterion, steps = "timo", (1, 2)

    def __init__(self, study: Study, seed: int) -> None:
        if len(study.timeline.labels) < 3:
            raise InputError(
                "Holding a time point out needs at least three, and this course has two. "
                "With lineage barcodes, pass `clone_key` to hold out clones instead."
            )
        if study.embedding.per_pair:
            raise InputError(
                "Holding a time point out needs one embedding for it and both its neighbours, but each pair has its "
                "own. Run `tm.tl.timo` with a single `use_rep`, on three or more `time_points` that share it."
            )
        gaps = study.timeline.gaps()
        fractions = gaps[:-1] / (gaps[:-1] + gaps[1:])
        if np.isnan(fractions).any():
            note("where the labels do not state times, a held-out point is taken to lie halfway")
        self._fractions, self._seed = np.nan_to_num(fractions, nan=0.5), seed
        self.params: dict[str, Any] = {}

    def rows(self, study: Study, n_jobs: int | None) -> list[dict[str, Any]]:
        """Give a row for each held-out time point."""
        tasks = (
            partial(_score, study.problem(i, i + 2), study.embedding.at(i + 1), fraction, self._seed)
            for i, fraction in enumerate(self._fractions)
        )
        scores = parallel.run(tasks, [1] * len(self._fractions), n_jobs=n_jobs, doing="validating")
        return [{"time": time, **score} for time, score in enumerate(scores, start=1)]


def _score(problem: PairProblem, observed: Floats, fraction: float, seed: int) -> dict[str, Any]:
    """Couple two time points, and give the distances of the one between them."""
    solution = problem.solve()
    if not solution.coupling.nnz:  # `allowed` leaves a late type without enough ancestors
        return {"timo": np.nan, "independent": np.nan, "nearest": np.nan, "converged": True}
    before, after = (Stage(side.points, side.metacell) for side in (problem.source, problem.target))
    timo, independent, nearest = interpolation.distances(before, observed, after, fraction, solution.coupling, seed)
    return {"timo": timo, "independent": independent, "nearest": nearest, "converged": solution.converged}
