"""Scoring a course by clones that it is not shown."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from timo_sc._core import parallel
from timo_sc._core.arrays import Ints, composition, scrambled
from timo_sc._core.statistics.agreement import SCORES, ClonalTruth
from timo_sc._core.transport.model import Model
from timo_sc._data.course import Course
from timo_sc._data.messages import InputError
from timo_sc._data.obs import Labels
from timo_sc._model.pair import PairProblem, pose


@dataclass(frozen=True)
class _Trial:
    """One pair, the clones that it is `given`, and the truth from those that it is not."""

    pair: int
    given: sparse.csr_array | None
    truth: ClonalTruth


class HeldOutClones:
    """A course without clones is scored on all of them. One with clones is scored on each half, given the other."""

    #: The column that decides between settings, and how many time points apart the couplings are.
    criterion, steps = "ancestry_error", (1,)

    def __init__(self, course: Course, clones: sparse.csr_array, types: Labels, seed: int) -> None:
        folds = [clones] if course.clones is None else _halves(clones, course, seed)
        cells = course.timeline.cells
        self._types, self._trials = types, []
        for hidden in folds:
            given = None
            if course.clones is not None:
                # A cell with a hidden barcode loses all its others too, which could stand in for it.
                given = sparse.diags_array((hidden.sum(axis=1) == 0).astype(float), format="csr") @ course.clones
            for pair in range(len(cells) - 1):
                truth = ClonalTruth.of(hidden, types.codes, len(types.names), cells[pair], cells[pair + 1])
                if truth.n_clones:
                    self._trials.append(_Trial(pair, given, truth))
        if not self._trials:
            raise InputError("No clone is seen at two consecutive time points, so none can be held out.")
        self.params: dict[str, Any] = {"clones_given": 0.0 if course.clones is None else 0.5}

    def rows(self, course: Course, model: Model, n_jobs: int | None) -> list[dict[str, Any]]:
        """Give a row for each pair that shares a clone, with the mean over the halves."""
        problems = (
            pose(replace(course, clones=trial.given), model, trial.pair, trial.pair + 1) for trial in self._trials
        )
        tasks = (
            partial(_score, problem, trial.truth, self._types.codes)
            for problem, trial in zip(problems, self._trials, strict=True)
        )
        scores = pd.DataFrame(parallel.run(tasks, [1] * len(self._trials), n_jobs=n_jobs, doing="validating"))
        by_pair = scores.groupby(np.array([trial.pair for trial in self._trials]))
        summary = by_pair.agg({"n_clones": "sum", **dict.fromkeys(SCORES, "mean"), "converged": "all"})
        return [{"source_time": pair, "target_time": pair + 1, **row} for pair, row in summary.to_dict("index").items()]


def _halves(clones: sparse.csr_array, course: Course, seed: int) -> list[sparse.csr_array]:
    """Split clones at random, by where they lie and not by their names or the order of the cells."""
    marks = np.zeros(clones.shape[1])
    for time, (cells, codes) in enumerate(zip(course.timeline.cells, course.codes, strict=True)):
        marks += scrambled(codes.astype(np.int64) * len(course.codes) + time) @ clones[cells]
    present = np.flatnonzero(marks)
    order = np.random.default_rng(seed).permutation(present[np.argsort(marks[present], kind="stable")])
    return [clones[:, order[::2]], clones[:, order[1::2]]]


def _score(problem: PairProblem, truth: ClonalTruth, types: Ints) -> dict[str, Any]:
    solution = problem.solve()
    early, late = (
        composition(side.metacell, types[side.cells], (side.n_metacells, len(truth.links)))
        for side in (problem.source, problem.target)
    )
    # Where `allowed` leaves a late type without enough ancestors, there is no coupling and no score.
    joint = (early.T @ solution.matrix @ late).toarray()
    return {**truth.scores(joint), "converged": solution.converged or not joint.any()}
