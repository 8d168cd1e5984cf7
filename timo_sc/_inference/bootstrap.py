"""Setting up and running the bootstrap of a result."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import cached_property, partial
from itertools import islice, pairwise
from weakref import WeakValueDictionary

import numpy as np

from timo_sc._core import parallel
from timo_sc._core.arrays import Floats, Ints, commonest, order_by_label, totals
from timo_sc._core.statistics.intervals import FEW_CELLS, ONE_UNIT
from timo_sc._core.transport.alignment import frame_of
from timo_sc._data import memory, obs
from timo_sc._data.clones import dominant_clone
from timo_sc._data.conditions import Arm
from timo_sc._data.course import Course
from timo_sc._data.messages import listing, warn
from timo_sc._data.samples import sample_codes
from timo_sc._data.timeline import Span
from timo_sc._model.fit import Fit
from timo_sc._model.pair import PairProblem, pose
from timo_sc._model.snapshot import Snapshot
from timo_sc._warnings import ConvergenceWarning, SamplingWarning

from .draws import Census, Groups, Units, clone_groups
from .estimates import Batch, Replicates
from .evidence import Evidence, evidence_of
from .replicates import Resampling

#: A replicate's row sums are solved to this share of 1 / √cells, which is far below their sampling error.
_PRECISION = 0.03
#: The replicates of one task: one factorisation serves many, but those that are all solved are spread over the cores.
_PREDICTED_PER_TASK, _SOLVED_PER_TASK = 1_000, 16
# In bytes: each replicate of a transition or a growth rate, with its copies; and an entry of the finished tables.
_PER_DRAW, _PER_ENTRY = 48, 160


class Resampler:
    """The cells behind a result, ready to be drawn again."""

    def __init__(self, course: Course, result: Fit, types: obs.Labels, samples: obs.Labels | None, seed: int) -> None:
        self.course, self.result, self.types, self.samples, self._seed = course, result, types, samples, seed
        self._orders: dict[int, Ints] = {}
        self._sorted_points: WeakValueDictionary[int, Floats] = WeakValueDictionary()
        self._sample: Ints | None = None
        self._in_one_unit: list[str] = []
        self._left_out: dict[str, list[str]] = defaultdict(list)

    @property
    def units(self) -> str:
        """What is drawn."""
        if self.samples is not None:
            return "samples"
        return "cells" if self._clones is None else "clones"

    def read_samples(self, groups: dict[str, Ints], remedy: str = "Resample cells with `sample_key=None`.") -> None:
        """Find the sample of each cell, and check that the named groups of cells have enough samples to resample."""
        if self.samples is not None:
            self._sample = sample_codes(self.samples, groups, remedy)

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
            source, target = self._sorted(first, problem.source), self._sorted(last, problem.target)
            for time, side in ((first, source), (last, target)):
                if time not in censuses:
                    censuses[time] = self._census(time, side, None)
            steps.append((_loosened(replace(problem, source=source, target=target)), self.result.pairs[first]))
        return Resampling(list(censuses.values()), steps, [(a - times[0], b - times[0]) for a, b in spans])

    def conditions(self, first: int, last: int, arms: list[Arm]) -> Iterator[Resampling]:
        """Pose two time points for each arm as if the object held only its cells, with the scale of cost of all."""
        pooled = pose(self.course, self.result.model, first, last, with_points=True)
        divisor = self.result.pairs[first].cost_divisor
        if last > first + 1:
            pooled = replace(pooled, source=replace(pooled.source, prior=self._compounded_prior(first, last)))
            divisor = parallel.run_one(pooled.solve).cost_divisor
        for arm in arms:
            source, target = self._of_arm(first, pooled.source, arm), self._of_arm(last, pooled.target, arm)
            problem = replace(pooled, source=source, target=target, model=replace(pooled.model, scale_cost=divisor))
            censuses = [self._census(first, source, arm), self._census(last, target, arm)]
            yield Resampling(censuses, [(_loosened(problem), parallel.run_one(problem.solve))], [(0, 1)])

    def replicates(
        self, resamplings: Iterable[Resampling], spans: list[dict[str, Span]], n_boot: int, n_jobs: int | None
    ) -> Iterator[tuple[Evidence, Replicates]]:
        """Run resamplings, which are posed as they are needed, and give each of their named `spans` in turn."""
        predicted = self.course.clones is None and self.course.space is None
        size = _PREDICTED_PER_TASK if predicted else _SOLVED_PER_TASK
        batches = [range(n_boot)[start : start + size] for start in range(0, n_boot, size)]
        evidence: deque[list[Evidence]] = deque()

        def tasks() -> Iterator[Callable[[], list[Batch]]]:
            for resampling in resamplings:
                evidence.append(evidence_of(resampling))
                yield from (partial(resampling.replicates, batch) for batch in batches)

        work = [len(self.result.sizes[next(iter(named.values()))[0]]) for named in spans for _ in batches]
        with closing(parallel.run(tasks(), work, n_jobs=n_jobs, doing="bootstrap")) as results:
            for named in spans:
                by_span = zip(*islice(results, len(batches)), strict=True)
                for (name, span), found, parts in zip(named.items(), evidence.popleft(), by_span, strict=True):
                    draws = Replicates(parts)
                    self._take_note(name, span[0], found, draws)
                    yield found, draws

    def warn_of_doubts(self) -> None:
        """Say where one sample or clone decides, and which replicates were left out, once for each cause."""
        if self._in_one_unit:
            unit = self.units.removesuffix("s")
            warn(
                f"Some types, or their descendants, occur in only one {unit}: "
                f"{listing(dict.fromkeys(self._in_one_unit), 10)}. Nothing shows how they vary between {self.units}, "
                "so their calibrated intervals and tests rule nothing out, and the classical intervals are far too "
                f"narrow. Without `{unit}_key` the results describe just that one {unit}.",
                SamplingWarning,
            )
        clones = self.course.clones
        if clones is not None and self.units == "clones" and (found := dominant_clone(clones, self.course.timeline)):
            warn(f"{found[1]} It is resampled as one, which makes the intervals wide.", SamplingWarning)
        if failed := self._left_out["unconverged"]:
            warn(
                f"{', '.join(failed)} have not converged and are left out. "
                "Run `tm.tl.timo` with a larger `max_iter` or `epsilon`.",
                ConvergenceWarning,
            )
        if failed := self._left_out["unposed"]:
            warn(
                f"{', '.join(failed)} have no solution and are left out, so the intervals are too narrow. They lack "
                "every cell of a time point, or the parents that `allowed` gives a type. Allow more parents, or "
                "give the rare ones the label of a related type.",
                SamplingWarning,
            )

    def _order(self, time: int) -> Ints:
        """Sort the cells of a time point, so that a seed gives the same replicates whatever order they came in."""
        if time not in self._orders:
            self._orders[time] = order_by_label(self.course.embedding.at(time), self.course.codes[time])
        return self._orders[time]

    def _sorted(self, time: int, side: Snapshot) -> Snapshot:
        """Sort a snapshot. The pairs before and after a time point share one copy of its points, if they can."""
        side = side.take(self._order(time))
        if self.course.embedding.per_pair or side.points is None:
            return side
        return replace(side, points=self._sorted_points.setdefault(time, side.points))

    def _of_arm(self, time: int, side: Snapshot, arm: Arm) -> Snapshot:
        order = self._order(time)
        side = side.take(order[arm.cells[side.cells[order]]])
        if side.positions is not None:  # each condition has its own section
            centre, radius = frame_of(side.positions)
            side = replace(side, positions=(side.positions - centre) / radius)
        if self.course.populations is None:
            return side
        # A mixed metacell belongs to the commonest population among the cells that are left.
        population = commonest(side.metacell, self.course.populations[side.cells], side.n_metacells)
        if side.family is None:
            return replace(side, population=population)
        # Families stay those of the estimate. A population that it did not have is a family of its own.
        family = side.family.max() + 1 + np.arange(max(population.max(), side.population.max()) + 1)
        family[side.population] = side.family
        return replace(side, population=population, family=family[population])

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

    def _take_note(self, name: str, time: int, evidence: Evidence, draws: Replicates) -> None:
        """Keep count of the replicates that failed, and of the types of many cells that rest on one unit."""
        posed = draws.marked(lambda each: each.posed)
        for cause, failed in (("unposed", ~posed), ("unconverged", posed & ~draws.kept)):
            if failed.any():
                self._left_out[cause].append(f"{np.count_nonzero(failed)} of {len(failed)} replicates of {name}")
        alone = (evidence.n_units < ONE_UNIT) & (evidence.n_source >= FEW_CELLS)
        label = self.result.timeline.labels[time]
        self._in_one_unit += [f"{kind} at {label}" for kind in self.types.names[self.present(time)[alone]]]

    def _compounded_prior(self, first: int, last: int) -> Floats | None:
        """Multiply each cell's prior by those of its descendants at the time points that are stepped over."""
        if (prior := self.course.prior) is None:
            return None
        codes, later = self.course.codes, np.ones(len(self.result.sizes[last - 1]))
        for time in range(last - 1, first, -1):
            later = self.result.chain.forward(time - 1) @ (
                later * totals(codes[time], prior[time]) / self.result.sizes[time]
            )
        return prior[first] * later[codes[first]]

    def _units(self, time: int, cells: Ints, arm: Arm | None) -> Units:
        own = 0 if arm is None or time in arm.baseline else arm.number
        singly = Units(len(cells), (self._seed, 0, own, time))
        if self._sample is not None:
            codes = self._sample[cells]
            samples = np.unique(codes[codes >= 0])
            if len(samples) < 2:
                return singly
            # Time points with the very same samples, such as donors, share a draw. Others are drawn on their own.
            # So do conditions that stem from the donors of one baseline.
            stream = (self._seed, 1, 0 if arm is None or arm.baseline else own, len(samples), *samples.tolist())
            of_cell = np.where(codes < 0, -1, np.searchsorted(samples, codes))
            groups = Groups(of_cell, len(samples), stream, are_samples=True)
            return replace(singly, groups=groups, shared=arm is not None and time in arm.baseline)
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


def _loosened(problem: PairProblem) -> PairProblem:
    tol = _PRECISION / np.sqrt(len(problem.target.cells))
    return replace(problem, model=replace(problem.model, tol=max(problem.model.tol, tol)))
