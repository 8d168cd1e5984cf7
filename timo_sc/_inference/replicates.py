"""Solving consecutive pairs again on resampled cells, clones or samples, with the metacell labels fixed."""

from __future__ import annotations

import math
import threading
from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np

from timo_sc._core.arrays import Floats, divide
from timo_sc._data.timeline import Span
from timo_sc._model.pair import Pair, PairProblem

from .draws import Census
from .estimates import Batch, Estimates
from .first_order import FirstOrder

#: The fewest replicates that are solved. Fewer could not tell a good prediction from a bad one.
_LEAST_SOLVED = 8
#: Those to solve if predictions are worthless, or a fifth of all if that is more. With k solved and a share s of the
#: variance missed, a standard error is right to √(s (2 - s) / 2k) of itself: 10% or better for k = 100 s.
_IF_ALL_MISSED = 100
#: With more metacells in a pair, one solve takes as long as hundreds of predictions. Then k = 100 s², and 18% must do.
_LARGE = 400
_AT_ONCE = 32  # predictions; each takes 20 bytes for an entry of the coupling
#: On fewer cells the time goes to Python itself, and threads that take turns finish sooner than those that compete.
_FEW_CELLS, _TURN = 5_000, threading.Lock()


@dataclass(frozen=True)
class Resampling:
    """Some time points, and the solved `steps` between them. `spans` lists what to estimate, by position in `times`.

    A time point is drawn once for the step into it and the step out of it, so that the steps can be composed.
    """

    times: list[Census]
    steps: list[tuple[PairProblem, Pair]]
    spans: list[Span]

    def estimate(self) -> list[Estimates]:
        """Give the estimates of each span with every cell counted once."""
        return self._tabulate(self.steps)

    def replicates(self, numbers: range) -> list[Batch]:
        """Give some replicates of each span: predicted to first order, and solved as far as the predictions need it."""
        is_small = all(len(problem.source.cells) < _FEW_CELLS for problem, _ in self.steps) and not self._is_large
        with _TURN if is_small else nullcontext():
            return self._replicates(numbers)

    @property
    def _is_large(self) -> bool:
        return any(sum(solution.matrix.shape) > _LARGE for _, solution in self.steps)

    def _replicates(self, numbers: range) -> list[Batch]:
        if len(numbers) <= 2 * _LEAST_SOLVED or not all(problem.responds(pair) for problem, pair in self.steps):
            return list(map(Batch, self._solved(numbers)))
        first_order = FirstOrder(self.times, self.steps, self.spans)
        rest = _stacked(first_order.predict(part) for part in _parts(numbers))
        solved: list[list[Estimates]] = []
        checked: list[list[Estimates]] = []
        n_solved, n_needed = 0, _LEAST_SOLVED
        while n_solved < n_needed:
            # A few solves judge the predictions only roughly, so judge again whenever their number has doubled.
            more = numbers[n_solved : min(n_needed, max(2 * n_solved, _LEAST_SOLVED))]
            solved.append(self._solved(more))
            checked += [first_order.predict(part, by_cell=True) for part in _parts(more)]
            n_solved += len(more)
            predicted = _stacked([*checked, [span[n_solved:] for span in rest]])
            batches = list(map(Batch, _stacked(solved), predicted))
            n_needed = max(self._n_to_solve(batch, len(numbers)) for batch in batches)
        return batches

    def _n_to_solve(self, batch: Batch, n_replicates: int) -> int:
        """Solve the more, the larger the share of the variance that predictions miss."""
        if not batch.solved.converged.all():  # no prediction tells which others would fail
            return n_replicates
        share = batch.unexplained() ** (2 if self._is_large else 1)
        return min(math.ceil(share * max(_IF_ALL_MISSED, n_replicates / 5)), n_replicates)

    def _solved(self, numbers: range) -> list[Estimates]:
        rows = []
        for number in numbers:
            weights = [census.units.weights(number) for census in self.times]
            problems = [problem.reweighted(*weights[i : i + 2]) for i, (problem, _) in enumerate(self.steps)]
            steps = [(new, new.solve(solution)) for new, (_, solution) in zip(problems, self.steps, strict=True)]
            rows.append(self._tabulate(steps))
        return _stacked(rows)

    def _tabulate(self, steps: list[tuple[PairProblem, Pair]]) -> list[Estimates]:
        sides = [*(problem.source for problem, _ in steps), steps[-1][0].target]
        compositions = [census.composition(side) for census, side in zip(self.times, sides, strict=True)]
        rows = []
        for first, last in self.spans:
            (early, source_shares), (late, _) = compositions[first], compositions[last]
            solutions = [solution for _, solution in steps[first:last]]
            mass = early.T.tocsr() @ solutions[0].matrix
            for side, solution in zip(sides[first + 1 : last], solutions[1:], strict=True):
                mass.data *= side.sizes.sum() / side.sizes[mass.indices]
                mass = mass @ solution.matrix
            joint, sizes = (mass @ late).tocoo(), sides[first].sizes
            growth: Floats = np.empty(0)
            if last == first + 1:
                growth = divide(solutions[0].matrix.sum(axis=1) * sizes.sum(), sizes)
            estimates = replace(
                Estimates.of(joint, joint.data[None], source_shares, growth[None]),
                has_empty_metacell=np.array([not all(side.sizes.all() for side in sides[first : last + 1])]),
                posed=np.array([all(solution.matrix.nnz for solution in solutions)]),
                converged=np.array([all(solution.converged for solution in solutions)]),
            )
            rows.append(estimates)
        return rows


def _parts(numbers: range) -> list[range]:
    return [numbers[start : start + _AT_ONCE] for start in range(0, len(numbers), _AT_ONCE)]


def _stacked(rows: Iterable[list[Estimates]]) -> list[Estimates]:
    return [Estimates.stack(span) for span in zip(*rows, strict=True)]
