"""Consecutive couplings as a Markov chain over metacells, weighted by growth."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Literal, TypeAlias

import numpy as np
from scipy import sparse

from timo_sc._core.arrays import Floats, divide

from .semidual import MIN_MASS

Normalize: TypeAlias = Literal["source", "target"] | None
NORMALIZATIONS: tuple[Normalize, ...] = ("source", "target", None)
#: Cells whose share falls to less than this fraction are said to die out. Their growth may be 1e-300, or 0.
DIES_OUT = 0.01


class OnDemand:
    """Couplings that are made when they are asked for. Only the last is kept, since each may be large."""

    def __init__(self, make: Callable[[int], sparse.csr_array]) -> None:
        self._make = lru_cache(maxsize=1)(make)

    def __getitem__(self, time: int) -> sparse.csr_array:
        return self._make(time)


class Chain:
    """From time s to time t the joint mass is π_s diag(1/p_s+1) π_s+1 … diag(1/p_t-1) π_t-1."""

    def __init__(self, couplings: list[sparse.csr_array] | OnDemand, proportions: list[Floats]) -> None:
        self.couplings, self.proportions = couplings, proportions

    def growth(self, time: int) -> Floats:
        """Give each metacell's relative growth over the interval that starts at `time`."""
        return np.asarray(self.couplings[time].sum(axis=1) / self.proportions[time])

    def forward(self, time: int) -> sparse.csr_array:
        """Give the coupling that starts at `time` with its rows scaled to sum to 1. An empty row stays empty."""
        rows = np.maximum(self.couplings[time].sum(axis=1), np.finfo(float).tiny)
        return sparse.csr_array(sparse.diags_array(1 / rows) @ self.couplings[time])

    def joint(self, start: int, stop: int) -> Floats:
        """Give the dense joint mass of the metacells of two time points."""
        mass = self.couplings[stop - 1].toarray()
        for time in range(stop - 2, start - 1, -1):
            mass = self.couplings[time] @ (mass / self.proportions[time + 1][:, None])
        return np.asarray(mass)

    def pull(self, values: Floats, start: int, stop: int) -> dict[int, tuple[Floats, Floats]]:
        """Carry `values` (metacells of `stop` × anything) back to each time point from `start` on.

        Each gets the mean of the values over every metacell's descendants, and the share of `stop`
        that descends from that metacell. Keeping the two apart stops a dying lineage from underflowing.
        A metacell whose every descendant is forbidden gets values of 0.
        """
        mass = self.proportions[stop]
        out = {stop: (values, mass)}
        for time in range(stop - 1, start - 1, -1):
            rows, forward = self.couplings[time].sum(axis=1), self.forward(time)
            offspring = mass / self.proportions[time + 1]
            expected = forward @ offspring
            values = forward @ (offspring[:, None] * values) / np.where(expected > 0, expected, 1)[:, None]
            mass = np.where(expected > 0, np.maximum(rows * expected, MIN_MASS), 0)
            out[time] = values, mass
        return out

    def descendants(self, mass: Floats, start: int, stop: int) -> dict[int, Floats]:
        """Follow a distribution over the metacells of `start` forward. Each result sums to 1, or is all 0."""
        out = {start: mass / mass.sum()}
        for time in range(start, stop):
            moved = self.couplings[time].T @ (out[time] / self.proportions[time])
            out[time + 1] = moved / moved.sum() if moved.any() else moved
        return out

    def ancestors(self, mass: Floats, start: int, stop: int) -> dict[int, Floats]:
        """Follow a distribution over the metacells of `stop` back. Each result sums to 1."""
        out = {stop: mass / mass.sum()}
        for time in range(stop - 1, start - 1, -1):
            out[time] = self.couplings[time] @ (out[time + 1] / self.proportions[time + 1])
        return out

    def type_mass(
        self, source_shares: sparse.csr_array, target_shares: sparse.csr_array, start: int, stop: int
    ) -> Floats:
        """Sum the joint mass by type, given the share of each type in each metacell."""
        fates, mass = self.pull(target_shares.toarray(), start, stop)[start]
        return np.asarray(source_shares.T @ (mass[:, None] * fates))


def normalised(joint: Floats, how: Normalize) -> Floats:
    """Scale the rows ("source") or the columns ("target") of one table or a stack of them to sum to 1."""
    return joint if how is None else divide(joint, joint.sum(axis=-1 if how == "source" else -2, keepdims=True))
