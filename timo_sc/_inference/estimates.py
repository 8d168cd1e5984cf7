"""What is kept of the replicates of a span, and how those that were solved correct those that were predicted."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields

import numpy as np
from scipy import sparse

from timo_sc._core.arrays import Floats, Ints, Mask, divide, indicator
from timo_sc._core.transport.chain import Normalize

#: Predictions go this share of the way to a replicate. Any ratio of them is then linear in the draw.
STEP = 1e-4
#: A standard error below this changes no conclusion, so it need not be predicted well.
_IMMATERIAL = 1e-3


@dataclass(frozen=True)
class Estimates:
    """The results of one span, with a row for each solution. NaN marks what a solution lacks.

    `joint` holds the flattened tables of source × target types, and so only the transitions that occur.
    A replicate is `posed` unless it has no solution: it lacks a time point, or a type's allowed parents.
    """

    joint: sparse.csr_array
    source_mass: Floats
    target_mass: Floats
    type_growth: Floats
    metacell_growth: Floats
    has_empty_metacell: Mask
    posed: Mask
    converged: Mask

    @classmethod
    def of(cls, entries: sparse.coo_array, masses: Floats, source_shares: Floats, metacell_growth: Floats) -> Estimates:
        """Tabulate sound solutions, each with a row of `masses` for the same `entries` of the table of types."""
        n_sources, n_targets = entries.shape
        flat = indicator(entries.row.astype(np.int64) * n_targets + entries.col, n_sources * n_targets)
        source_mass = masses @ indicator(entries.row, n_sources).T
        return cls(
            joint=sparse.csr_array(masses) @ flat.T,
            source_mass=source_mass,
            target_mass=masses @ indicator(entries.col, n_targets).T,
            type_growth=divide(source_mass, source_shares),
            metacell_growth=metacell_growth,
            has_empty_metacell=np.zeros(len(masses), bool),
            posed=np.ones(len(masses), bool),
            converged=np.ones(len(masses), bool),
        )

    @classmethod
    def stack(cls, parts: Sequence[Estimates]) -> Estimates:
        """Join batches of replicates."""
        dense = (np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)[1:])
        return cls(sparse.vstack([part.joint for part in parts], format="csr"), *dense)

    def __len__(self) -> int:
        return len(self.posed)

    def __getitem__(self, rows: slice) -> Estimates:
        return Estimates(*(getattr(self, field.name)[rows] for field in fields(self)))

    @property
    def occurs(self) -> Mask:
        """Which transitions have mass in any solution, as source × target types."""
        occurs = np.zeros(self.joint.shape[1], bool)
        occurs[self.joint.indices] = True
        return occurs.reshape(self.source_mass.shape[1], -1)

    def transitions(self, rows: Ints, columns: Ints, how: Normalize) -> Floats:
        """Give some transitions, with a column for each."""
        mass = np.asarray(self.joint[:, rows * self.target_mass.shape[1] + columns].toarray())
        if how is None:
            return mass
        return divide(mass, self.source_mass[:, rows] if how == "source" else self.target_mass[:, columns])


@dataclass(frozen=True)
class Batch:
    """Replicates of which the first were `solved`. Unless all were, all were `predicted`."""

    solved: Estimates
    predicted: Estimates | None = None

    @property
    def partners(self) -> Ints:
        """The solved replicate that lends each replicate what its prediction leaves out."""
        return np.arange(len(self.predicted or self.solved)) % len(self.solved)

    def values(self, read: Callable[[Estimates], Floats]) -> Floats:
        """Give the replicates of some quantities: a prediction, plus the bias and scatter that its partner shows."""
        solved = read(self.solved)
        if self.predicted is None:
            return solved
        predicted, partners = np.nan_to_num(read(self.predicted)) / STEP, self.partners
        slope = _fitted(solved, predicted)[0]
        return np.asarray(solved[partners] + slope * (predicted - predicted[partners]))

    def unexplained(self) -> float:
        """Give the share of the variance of the forward probabilities, or else of growth, that predictions miss."""
        assert self.predicted is not None
        rows, columns = np.nonzero(self.solved.occurs)
        both = self.solved, self.predicted
        forward = [each.transitions(rows, columns, "source") for each in both]
        # A type counts by its cells' descendants: the intervals of rare and of dying types are wide in any case.
        weights = np.sqrt(self.solved.source_mass.mean(axis=0))
        shares = []
        for (solved, predicted), weight in ((forward, weights[rows]), ([each.type_growth for each in both], weights)):
            _, missed, total = _fitted(solved, np.nan_to_num(predicted) / STEP)
            shares.append(weight @ missed / (weight @ total + weights.sum() * _IMMATERIAL**2))
        return float(max(shares))


class Replicates:
    """All replicates of one span, of which those marked `kept` are read: at first, those that have converged."""

    def __init__(self, batches: Sequence[Batch]) -> None:
        self._batches = batches
        self.n_solved = sum(len(batch.solved) for batch in batches)
        self.occurs = np.any([batch.solved.occurs for batch in batches], axis=0)
        self.kept = self.marked(lambda each: each.converged)

    def marked(self, read: Callable[[Estimates], Mask]) -> Mask:
        """Tell something of every replicate. One that was predicted is taken to be like its partner."""
        return np.concatenate([read(batch.solved)[batch.partners] for batch in self._batches])

    def transitions(self, rows: Ints, columns: Ints, how: Normalize) -> Floats:
        """Give the replicates of some transitions, with a column for each."""
        return self._values(lambda each: each.transitions(rows, columns, how)).clip(0, 1)

    def growth(self, by: str) -> Floats:
        """Give the replicates of the growth of each "type" or "metacell"."""
        return self._values(lambda each: getattr(each, f"{by}_growth")).clip(0)

    def _values(self, read: Callable[[Estimates], Floats]) -> Floats:
        return np.concatenate([batch.values(read) for batch in self._batches])[self.kept]


def _fitted(solved: Floats, predicted: Floats) -> tuple[Floats, Floats, Floats]:
    """Regress each solved quantity on its prediction. Give the slope, the variance that is left, and the total.

    Theory says that the slope is 1, and is believed as far as the prediction is good: where it misses a tenth of the
    variance, it counts as ten more replicates. Otherwise so few replicates would make the slope the largest error.
    """
    known = np.isfinite(solved)
    n = np.maximum(known.sum(axis=0), 1)
    x, y = (np.where(known, values, 0) for values in (predicted[: len(solved)], solved))
    x, y = (known * (values - values.sum(axis=0) / n) for values in (x, y))
    total, missed = np.square(y).sum(axis=0), np.square(y - x).sum(axis=0)
    prior = predicted.var(axis=0) * total
    slope = np.nan_to_num(divide((x * y).sum(axis=0) * missed + prior, np.square(x).sum(axis=0) * missed + prior))
    return slope, np.square(y - slope * x).sum(axis=0) / n, total / n
