"""Solving consecutive pairs again on resampled cells, clones or samples, with the metacell labels fixed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from scipy import sparse

from timo_sc._core.arrays import Floats, Ints, Mask, cross_count, divide, indicator, totals
from timo_sc._core.transport.chain import Normalize
from timo_sc._data.timeline import Span
from timo_sc._model.pair import Pair, PairProblem
from timo_sc._model.snapshot import Snapshot

from .draws import Units


@dataclass(frozen=True)
class Estimates:
    """What is kept of the solutions of one span, with a row for each. NaN marks what a replicate lacks.

    `joint` holds the flattened tables of source × target types, and so only the transitions that occur.
    A replicate is `posed` unless it has no solution: it lacks a time point, or a type's allowed parents.
    """

    joint: sparse.csr_array
    source_mass: Floats
    target_mass: Floats
    type_growth: Floats
    metacell_growth: Floats
    n_empty: Ints
    posed: Mask
    converged: Mask

    @classmethod
    def stack(cls, parts: Sequence[Estimates]) -> Estimates:
        """Join batches of replicates."""
        dense = (np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)[1:])
        return cls(sparse.vstack([part.joint for part in parts], format="csr"), *dense)

    def take(self, kept: Mask) -> Estimates:
        """Keep some replicates."""
        return self if kept.all() else Estimates(*(getattr(self, field.name)[kept] for field in fields(self)))

    @property
    def occurs(self) -> Mask:
        """Which transitions have mass in any replicate, as source × target types."""
        occurs = np.zeros(self.joint.shape[1], bool)
        occurs[self.joint.indices] = True
        return occurs.reshape(self.source_mass.shape[1], -1)

    def transitions(self, rows: Ints, columns: Ints, how: Normalize) -> Floats:
        """Give the replicates of some transitions, with a column for each."""
        mass = np.asarray(self.joint[:, rows * self.target_mass.shape[1] + columns].toarray())
        if how is None:
            return mass
        return divide(mass, self.source_mass[:, rows] if how == "source" else self.target_mass[:, columns])


class Census:
    """The cells of one time point, sorted by metacell: their types, numbered within it, and how they are drawn."""

    def __init__(self, side: Snapshot, types: Ints, n_types: int, units: Units) -> None:
        self.types, self.units, self.n_cells = types, units, np.bincount(types, minlength=n_types)
        #: Which populations each type lies in.
        population = side.population[side.metacell]
        self.populations = cross_count(types, population, (n_types, side.population.max() + 1)) > 0
        parts, self._part = np.unique(side.metacell.astype(np.int64) * n_types + types, return_inverse=True)
        self._metacell, self._type = np.divmod(parts, n_types)
        self._indptr = np.searchsorted(self._metacell, np.arange(side.n_metacells + 1))
        self._pure = len(parts) == np.count_nonzero(side.sizes)

    def composition(self, side: Snapshot) -> tuple[sparse.csr_array, Floats]:
        """Give the share of each type in each metacell, and in the time point, for a weighting of these cells."""
        counts = side.sizes[self._metacell] if self._pure else totals(self._part, side.weights)
        shares = counts / np.maximum(side.sizes[self._metacell], 1)
        indices, indptr = self._type.astype(np.int32), self._indptr.astype(np.int32)
        matrix = sparse.csr_array((shares, indices, indptr), shape=(side.n_metacells, len(self.n_cells)))
        return matrix, totals(self._type, counts / max(counts.sum(), 1), len(self.n_cells))


@dataclass(frozen=True)
class SolvedPair:
    """A pair to resample, with the solution that each replicate starts from."""

    problem: PairProblem
    solution: Pair


@dataclass(frozen=True)
class Resampling:
    """Some time points with the steps between them. `spans` lists what to estimate, by position in `times`.

    A time point is drawn once for the step into it and the step out of it, so that the steps can be composed.
    """

    times: list[Census]
    steps: list[SolvedPair]
    spans: list[Span]

    def n_samples(self, span: Span) -> float:
        """Count the samples at the time point of a span that has the fewest; infinite if no samples are drawn."""
        counts = (census.units.n_samples for census in self.times[span[0] : span[1] + 1])
        return min(filter(None, counts), default=np.inf)

    def n_samples_by_type(self, span: Span) -> Floats:
        """Count the samples that each source type's results rest on: effectively, so few if one has most cells."""
        census = self.times[span[0]]
        most, groups = self.n_samples(span), census.units.groups
        if groups is None or census.units.n_samples is None:
            return np.full(len(census.n_cells), most)
        counts = cross_count(census.types, groups.of_cell, (len(census.n_cells), groups.n))
        effective = divide(np.square(counts.sum(axis=1)), np.square(counts).sum(axis=1))
        return np.fmin(np.ceil(effective), most)

    def possible(self, span: Span) -> Mask:
        """Mark the transitions between types that are present, and that the known lineage allows."""
        reach = self.times[span[0]].populations
        for step, census in zip(self.steps[span[0] : span[1]], self.times[span[0] + 1 :], strict=False):
            n, allowed = census.populations.shape[1], step.problem.allowed
            children = (
                reach.any(axis=1, keepdims=True) if allowed is None else _linked(reach, allowed[: reach.shape[1], :n])
            )
            reach = np.asarray(children & census.populations.any(axis=0))
        return _linked(reach, self.times[span[1]].populations.T)

    def n_clones(self, time: int) -> Floats:
        """Count the clones that link each type to the next time point: effectively, so one that dominates is one."""
        problem, census = self.steps[time].problem, self.times[time]
        if problem.source.clones is None or problem.target.clones is None:
            return np.zeros(len(census.n_cells))
        early = indicator(census.types, len(census.n_cells)) @ problem.source.clones
        per_founder = np.nan_to_num(divide(problem.target.clones.sum(axis=0), early.sum(axis=0)))
        descendants = early @ sparse.diags_array(per_founder)
        return np.nan_to_num(divide(descendants.sum(axis=1) ** 2, descendants.power(2).sum(axis=1)))

    @cached_property
    def estimate(self) -> list[Estimates]:
        """The estimates of each span with every cell counted once."""
        return self._stacked([self._tabulate([step.problem for step in self.steps], [s.solution for s in self.steps])])

    def replicates(self, numbers: range) -> list[Estimates]:
        """Solve some replicates, and give the estimates of each span."""
        rows = []
        for number in numbers:
            weights = [census.units.weights(number) for census in self.times]
            problems = [step.problem.reweighted(*weights[i : i + 2]) for i, step in enumerate(self.steps)]
            solutions = [problem.solve(step.solution) for problem, step in zip(problems, self.steps, strict=True)]
            rows.append(self._tabulate(problems, solutions))
        return self._stacked(rows)

    def _tabulate(self, problems: list[PairProblem], solutions: list[Pair]) -> list[Estimates]:
        sides = [*(problem.source for problem in problems), problems[-1].target]
        compositions = [census.composition(side) for census, side in zip(self.times, sides, strict=True)]
        rows = []
        for first, last in self.spans:
            (early, source_shares), (late, target_shares) = compositions[first], compositions[last]
            mass = early.T.tocsr() @ solutions[first].matrix
            for side, solution in zip(sides[first + 1 : last], solutions[first + 1 : last], strict=True):
                mass.data *= side.sizes.sum() / side.sizes[mass.indices]
                mass = mass @ solution.matrix
            joint = mass @ late
            sources = np.repeat(np.arange(len(source_shares)), np.diff(joint.indptr))
            flat = sparse.csr_array(
                (joint.data, sources * len(target_shares) + joint.indices, [0, joint.nnz]),
                shape=(1, len(source_shares) * len(target_shares)),
            )
            source_mass = totals(sources, joint.data, len(source_shares))
            growth: Floats = np.empty(0)
            if last == first + 1:
                coupling, sizes = solutions[first].matrix, sides[first].sizes
                growth = divide(coupling @ np.full(coupling.shape[1], sizes.sum()), sizes)
            used = solutions[first:last]
            rows.append(
                Estimates(
                    joint=flat,
                    source_mass=source_mass[None],
                    target_mass=totals(joint.indices, joint.data, len(target_shares))[None],
                    type_growth=divide(source_mass, source_shares)[None],
                    metacell_growth=growth[None],
                    n_empty=np.array([sum(np.count_nonzero(side.sizes == 0) for side in sides[first : last + 1])]),
                    posed=np.array([all(solution.matrix.nnz for solution in used)]),
                    converged=np.array([all(solution.converged for solution in used)]),
                )
            )
        return rows

    @staticmethod
    def _stacked(rows: list[list[Estimates]]) -> list[Estimates]:
        return [Estimates.stack(span) for span in zip(*rows, strict=True)]


def _linked(first: Mask, second: Mask) -> Mask:
    """Compose two relations. A product of booleans would not use BLAS."""
    return np.asarray(first.astype(np.float32) @ second.astype(np.float32) > 0)
