"""Setting up and running the bootstrap of a result."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from timo_sc._core import parallel
from timo_sc._core.arrays import Ints, commonest, order_by_label
from timo_sc._core.statistics.intervals import FEW_CELLS
from timo_sc._core.transport.alignment import frame_of
from timo_sc._data import memory, obs
from timo_sc._data.clones import dominant_clone
from timo_sc._data.conditions import Arm
from timo_sc._data.course import Course
from timo_sc._data.messages import InputError, listing, warn
from timo_sc._data.timeline import Span
from timo_sc._model.fit import Fit
from timo_sc._model.pair import Pair, PairProblem, pose
from timo_sc._model.snapshot import Snapshot

from .draws import Groups, Units, clone_groups
from .replicates import Census, Estimates, Resampling, SolvedPair

_REPLICATE_TOL = 1e-6  # far below any sampling error
_PER_TASK = 32  # replicates; those of one task learn from each other which entries carry mass
_FEW_SAMPLES = 4
# In bytes: each replicate of a transition or a growth rate, with its copies; and an entry of the finished tables.
_PER_DRAW, _PER_ENTRY = 48, 160


class Resampler:
    """The cells behind a result, ready to be drawn again."""

    def __init__(self, course: Course, result: Fit, types: obs.Labels, samples: obs.Labels | None, seed: int) -> None:
        self.course, self.result, self.types, self.samples, self._seed = course, result, types, samples, seed
        self._orders: dict[int, Ints] = {}
        self._in_one_sample: list[str] = []
        self._left_out: dict[str, list[str]] = defaultdict(list)

    @property
    def units(self) -> str:
        """What is drawn."""
        if self.samples is not None:
            return "samples"
        return "cells" if self._clones is None else "clones"

    def check_samples(self, groups: dict[str, Ints], remedy: str = "Resample cells with `sample_key=None`.") -> None:
        """Check that the named groups of cells have enough samples to resample."""
        if (samples := self.samples) is None:
            return
        counts = {name: len(samples.present(cells)) for name, cells in groups.items()}
        single = [name for name, n in counts.items() if n < 2]
        if len(single) == len(counts):
            raise InputError(
                f"Too few samples: obs[{samples.key!r}] has only one at {listing(single)}, so the variation between "
                f"samples cannot be estimated. {remedy}"
            )
        used = np.concatenate(list(groups.values()))
        if samples.has_missing and (n_missing := np.count_nonzero(samples.codes[used] == len(samples.names) - 1)):
            warn(f"{n_missing} cells have no label in obs[{samples.key!r}]. They count as one sample.")
        if single:
            warn(
                f"obs[{samples.key!r}] has only one sample at {listing(single)}. Cells are resampled there, so the "
                "intervals and tests leave out how much another such sample would differ."
            )
        if few := [name for name, n in counts.items() if 1 < n < _FEW_SAMPLES]:
            warn(
                f"Too few samples for reliable intervals: obs[{samples.key!r}] has fewer than {_FEW_SAMPLES} at "
                f"{listing(few)}. Calibrated intervals allow for that and are wide; the classical ones are too narrow."
            )

    def check_memory(self, stretches: list[list[Span]], n_boot: int, n_arms: int = 1) -> None:
        """Refuse what cannot fit. The replicates of one stretch of spans are held at a time, and all tables."""
        draws, n_entries = [], 0
        for spans in stretches:
            joints = [self.result.type_mass(self.types, *span)[2] for span in spans]
            n_entries += sum(joint.size for joint in joints)
            n_rates = sum(len(self.result.sizes[first]) for first, _ in spans)
            draws.append(n_rates + sum(int(np.count_nonzero(joint)) + sum(joint.shape) for joint in joints))
        memory.require(
            n_boot * n_arms * max(draws) * _PER_DRAW + n_entries * _PER_ENTRY,
            f"{n_boot:,} replicates for the {len(self.types.names):,} types in obs[{self.types.key!r}]",
            "Lower `n_boot`, or pass a `groupby` with fewer types.",
        )

    def present(self, time: int) -> Ints:
        """List the types of a time point, in the order of the rows or columns of its estimates."""
        return self.types.present(self.result.timeline.cells[time])

    def stretch(self, spans: list[Span]) -> Resampling:
        """Pose the consecutive pairs that some spans cover, on all cells."""
        times = range(min(first for first, _ in spans), max(last for _, last in spans) + 1)
        censuses, steps = {}, []
        for first, last in pairwise(times):
            problem = pose(self.course, self.result.model, first, last, with_points=True)
            source, target = problem.source.take(self._order(first)), problem.target.take(self._order(last))
            for time, side in ((first, source), (last, target)):
                if time not in censuses:
                    censuses[time] = self._census(time, side, None)
            steps.append(_step(replace(problem, source=source, target=target), self.result.pairs[first]))
        within = [(first - times[0], last - times[0]) for first, last in spans]
        return self._noted(Resampling(list(censuses.values()), steps, within), times)

    def condition(self, first: int, last: int, arm: Arm, divisor: float) -> Resampling:
        """Pose two time points as if the object held only the cells of one arm, with the given scale of cost."""
        problem = pose(self.course, self.result.model, first, last, with_points=True)
        source, target = self._of_arm(first, problem.source, arm), self._of_arm(last, problem.target, arm)
        problem = replace(problem, source=source, target=target, model=replace(problem.model, scale_cost=divisor))
        censuses = [self._census(first, source, arm), self._census(last, target, arm)]
        step = _step(problem, parallel.run_one(problem.solve))
        return self._noted(Resampling(censuses, [step], [(0, 1)]), (first, last))

    def replicates(self, resampling: Resampling, n_boot: int, n_jobs: int | None, names: list[str]) -> list[Estimates]:
        """Solve all replicates of the spans with these names, and keep count of those that failed."""
        size = min(math.ceil(n_boot / 4), _PER_TASK)
        batches = [range(start, min(start + size, n_boot)) for start in range(0, n_boot, size)]
        tasks = (partial(resampling.replicates, batch) for batch in batches)
        parts = parallel.run(tasks, list(map(len, batches)), n_jobs=n_jobs, doing=f"bootstrap {names[-1]}")
        spans = [Estimates.stack(span) for span in zip(*parts, strict=True)]
        for name, draws in zip(names, spans, strict=True):
            for cause, failed in (("unposed", ~draws.posed), ("unconverged", draws.posed & ~draws.converged)):
                if failed.any():
                    self._left_out[cause].append(f"{np.count_nonzero(failed)} of {n_boot} replicates of {name}")
        return spans

    def warn_of_doubts(self) -> None:
        """Say where one sample or clone decides, and which replicates were left out, once for each cause."""
        if self._in_one_sample:
            warn(
                f"Some types occur in only one sample: {listing(dict.fromkeys(self._in_one_sample), 10)}. Nothing "
                "shows how they vary between samples, so their calibrated intervals and tests rule nothing out, and "
                "the classical intervals are far too narrow. Resample cells to describe that one sample."
            )
        clones = self.course.clones
        if clones is not None and self.units == "clones" and (found := dominant_clone(clones, self.course.timeline)):
            warn(f"{found[1]} It is resampled as one, which makes the intervals wide.")
        if failed := self._left_out["unconverged"]:
            warn(
                f"{', '.join(failed)} have not converged and are left out. "
                "Run `tm.tl.timo` with a larger `max_iter` or `epsilon`."
            )
        if failed := self._left_out["unposed"]:
            warn(
                f"{', '.join(failed)} have no solution and are left out, so the intervals are too narrow. They lack "
                "every cell of a time point, or the parents that `allowed` gives a type. Allow more parents, or "
                "give the rare ones the label of a related type."
            )

    def _order(self, time: int) -> Ints:
        """Sort the cells of a time point, so that a seed gives the same replicates whatever order they came in."""
        if time not in self._orders:
            self._orders[time] = order_by_label(self.course.embedding.at(time), self.course.codes[time])
        return self._orders[time]

    def _of_arm(self, time: int, side: Snapshot, arm: Arm) -> Snapshot:
        order = self._order(time)
        side = side.take(order[arm.cells[side.cells[order]]])
        if side.positions is not None:  # each condition has its own section
            centre, radius = frame_of(side.positions)
            side = replace(side, positions=(side.positions - centre) / radius)
        if self.course.populations is None:
            return side
        # A mixed metacell belongs to the commonest population among the cells that are left.
        return replace(side, population=commonest(side.metacell, self.course.populations[side.cells], side.n_metacells))

    @cached_property
    def _clones(self) -> Ints | None:
        """The clone of each cell of the object, numbered through the course."""
        if self.course.clones is None or not self.course.clones.nnz:
            return None
        cells = np.concatenate([cells[self._order(time)] for time, cells in enumerate(self.result.timeline.cells)])
        groups = np.full(self.course.clones.shape[0], -1)
        groups[cells] = clone_groups(self.course.clones[cells])
        return groups if groups.max() > 0 else None

    def _census(self, time: int, side: Snapshot, arm: Arm | None) -> Census:
        present = self.present(time)
        types = np.searchsorted(present, self.types.codes[side.cells])
        return Census(side, types, len(present), self._units(time, side.cells, arm))

    def _noted(self, resampling: Resampling, times: Sequence[int]) -> Resampling:
        """Keep count of the source types that have many cells, all from one of several samples."""
        for step, time in enumerate(times[:-1]):
            alone = resampling.n_samples_by_type((step, step + 1)) == 1
            for name in self.types.names[self.present(time)[alone & (resampling.times[step].n_cells >= FEW_CELLS)]]:
                self._in_one_sample.append(f"{name} at {self.result.timeline.labels[time]}")
        return resampling

    def _units(self, time: int, cells: Ints, arm: Arm | None) -> Units:
        own = 0 if arm is None or time in arm.baseline else arm.number
        singly = Units(len(cells), (self._seed, 0, own, time))
        if self.samples is not None:
            samples, of_cell = np.unique(self.samples.codes[cells], return_inverse=True)
            if len(samples) == 1:
                return singly
            # Time points with the very same samples, such as donors, share a draw. Others are drawn on their own.
            # So do conditions that stem from the donors of one baseline.
            stream = (self._seed, 1, 0 if arm is None or arm.baseline else own, len(samples), *samples.tolist())
            # The draw of a baseline is common to both conditions, and all but cancels in their difference.
            n_samples = None if arm is not None and time in arm.baseline else len(samples)
            return replace(singly, groups=Groups(of_cell, len(samples), stream), n_samples=n_samples)
        if self._clones is not None:
            return replace(singly, groups=Groups(self._clones[cells], int(self._clones.max()) + 1, (self._seed, 2)))
        return singly


def overlapping(spans: Sequence[Span]) -> list[list[Span]]:
    """Group the spans that overlap, and so have to be resampled together."""
    groups: list[list[Span]] = []
    end = 0
    for first, last in sorted(spans):
        if first >= end:
            groups.append([])
        groups[-1].append((first, last))
        end = max(end, last)
    return groups


def _step(problem: PairProblem, solution: Pair) -> SolvedPair:
    problem = replace(problem, model=replace(problem.model, tol=max(problem.model.tol, _REPLICATE_TOL)))
    return SolvedPair(problem, solution)
