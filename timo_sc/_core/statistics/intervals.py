"""Intervals and tests from bootstrap replicates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np
from scipy import stats

from timo_sc._core.arrays import Floats, Ints, Mask, divide
from timo_sc._core.transport.chain import Normalize

Kind: TypeAlias = Literal["calibrated", "percentile", "normal"]

#: A type with fewer cells than this gives the bootstrap too little to resample.
FEW_CELLS = 10
#: Nothing about a type with fewer cells than this is significant: they may be strays or doublets.
FEWEST_TO_TEST = 3
#: Metacells that were fitted to the cells would differ for other cells, which replicates with fixed labels do not
#: show. In simulations the error of a type's results was this many times that of the replicates.
FITTED_METACELLS = 1.3
#: Below this effective number of samples or clones, one of them holds over 95% of the cells.
ONE_UNIT = 1.1

_AT_ONCE = 4_096  # transitions; their replicates then take 16 MB


@dataclass(frozen=True)
class Bootstrap:
    """Estimates and their replicates, which are stacked along the first axis and NaN where undefined.

    `n_samples` is the effective number of samples or clones that each estimate rests on; infinite for cells.
    """

    estimate: Floats
    draws: Floats
    n_samples: Floats | float

    @cached_property
    def n_valid(self) -> Ints:
        """The number of replicates in which each quantity is defined."""
        return np.asarray(np.isfinite(self.draws).sum(axis=0))

    @cached_property
    def bias(self) -> Floats:
        """How far the replicates lie from the estimate on average."""
        return divide(np.nansum(self.draws, axis=0), self.n_valid) - self.estimate

    @cached_property
    def se(self) -> Floats:
        """The standard deviation of the replicates."""
        squares = np.nansum(np.square(self.draws - self.estimate - self.bias), axis=0)
        return np.sqrt(divide(squares, np.maximum(self.n_valid - 1, 0)))

    @property
    def unbiased_variance(self) -> Floats:
        """The squared standard error, corrected for a bootstrap of n samples falling short by (n - 1) / n."""
        return np.square(self.se) * (1 + 1 / self.degrees_of_freedom)

    @property
    def degrees_of_freedom(self) -> Floats:
        """Those of the standard error."""
        return np.asarray(np.clip(self.n_samples - 1, 1, 1e15))

    def interval(self, kind: Kind, confidence: float, upper: float, allowance: float = 1) -> tuple[Floats, Floats]:
        """Give an interval for each estimate, within [0, `upper`]. A calibrated one scales its error by `allowance`."""
        tail = (1 - confidence) / 2
        if kind == "normal":
            half = stats.norm.isf(tail) * self.se
            low, high = self.estimate - half, self.estimate + half
        else:
            low, high = self._quantile(tail), self._quantile(1 - tail)
        if kind == "calibrated":
            # Noisy centroids push the estimate off the truth as resampling pushes the replicates off the
            # estimate. So step back by that bias, and count it as error too, since it is only roughly known.
            bias = self.bias
            error = allowance * np.sqrt(self.unbiased_variance + bias**2)
            half = stats.t.isf(tail, self.degrees_of_freedom) * error
            low = np.minimum.reduce([low, self.estimate - bias - half, self.estimate])
            high = np.maximum.reduce([high, self.estimate - bias + half, self.estimate])
        return np.clip(low, 0, upper), np.clip(high, 0, upper)

    def _quantile(self, level: float) -> Floats:
        # numpy.nanquantile loops over the entries in Python.
        if not len(self.draws):
            return np.full(self.estimate.shape, np.nan)
        ordered, n_valid = np.sort(self.draws, axis=0), self.n_valid
        place = level * np.maximum(n_valid - 1, 0)
        below, above = (
            np.take_along_axis(ordered, side(place).astype(int)[None], axis=0)[0] for side in (np.floor, np.ceil)
        )
        return np.where(n_valid > 1, below + (above - below) * (place % 1), np.nan)


def by_transition(summarise: Callable[[Ints, Ints], dict[str, Any]], occurs: Mask, how: Normalize) -> dict[str, Any]:
    """Fill tables of source × target types with what `summarise` gives for lists of their rows and columns.

    Transitions that never occur are alike within the row or column that they are shares of, so one stands in for
    the rest. The work then follows the transitions that occur, and is done a few at a time.
    """
    axis = 0 if how == "target" else 1
    position = np.arange(occurs.size).reshape(occurs.shape)
    stand_in = np.take_along_axis(position, occurs.argmin(axis=axis, keepdims=True), axis)
    source = np.where(occurs, position, stand_in)
    needed = np.flatnonzero(source == position)
    batches = (needed[start : start + _AT_ONCE] for start in range(0, len(needed), _AT_ONCE))
    parts = [summarise(*np.unravel_index(batch, occurs.shape)) for batch in batches]
    place = np.searchsorted(needed, source)
    return {name: np.concatenate([part[name] for part in parts])[place] for name in parts[0]}


def settled(possible: Mask, how: Normalize) -> Mask:
    """Mark the transitions that no sample could change: those that are impossible, and the only possible ones."""
    axis = {"source": 1, "target": 0, None: None}[how]
    return np.asarray(~possible | (possible.sum(axis=axis, keepdims=True) == 1))


def witnesses(n_source: Ints, source_mass: Floats, n_late: int) -> Floats:
    """Count the cells that show what each type becomes: its own, or its descendants if those are fewer."""
    return np.minimum(n_source, source_mass * n_late)


def allow_for_few_cells(
    estimate: Floats, low: Floats, high: Floats, n_cells: Floats | Ints, confidence: float
) -> tuple[Floats, Floats]:
    """Widen the probabilities of a rare type by the share of it that so few cells can miss altogether."""
    missed = np.where(n_cells < FEW_CELLS, 1 - ((1 - confidence) / 2) ** (1 / np.maximum(n_cells, 0.1)), 0)
    return np.minimum(low, estimate * (1 - missed)), np.maximum(high, estimate + (1 - estimate) * missed)


def allow_for_few_clones(
    estimate: Floats, low: Floats, high: Floats, n_clones: Floats, confidence: float
) -> tuple[Floats, Floats]:
    """Widen probabilities to Wilson's interval for so many clones, where there are any.

    Resampling cannot show a fate that none of the clones happened to take.
    """
    pull = divide(np.full(n_clones.shape, stats.norm.isf((1 - confidence) / 2) ** 2), n_clones)
    centre = (estimate + pull / 2) / (1 + pull)
    half = np.sqrt(pull * np.abs(estimate * (1 - estimate)) + pull**2 / 4) / (1 + pull)
    return np.fmin(low, (centre - half).clip(0)), np.fmax(high, (centre + half).clip(max=1))


def no_growth_shown(low: Floats, high: Floats, where: Mask) -> tuple[Floats, Floats]:
    """Widen some intervals of growth until they show neither a gain nor a loss."""
    return np.where(where, 0, low), np.where(where, np.maximum(high, 1), high)


def difference(
    first: Bootstrap, second: Bootstrap, resolution: Floats, confidence: float, *, paired: bool = False
) -> dict[str, Floats]:
    """Test `second - first`: in the manner of Welch or, if their replicates are `paired`, by their differences.

    The error holds the variance, the difference in bias (groups of unequal size are unequally
    noisy), and `resolution`, the change that a single cell can make.
    """
    gap = second.estimate - first.estimate
    if paired:
        both = Bootstrap(gap, second.draws - first.draws, np.minimum(first.n_samples, second.n_samples))
        variance, freedom = both.unbiased_variance, both.degrees_of_freedom
    else:
        variance = first.unbiased_variance + second.unbiased_variance
        share = np.nan_to_num(divide(first.unbiased_variance, variance), nan=0.5)
        freedom = 1 / (share**2 / first.degrees_of_freedom + (1 - share) ** 2 / second.degrees_of_freedom)
    error = np.sqrt(variance + np.square(second.bias - first.bias) + np.square(resolution))
    half = stats.t.isf((1 - confidence) / 2, freedom) * error
    pvalue = 2 * stats.t.sf(np.abs(divide(gap, error)), freedom)
    return {"difference": gap, "se": np.sqrt(variance), "ci_low": gap - half, "ci_high": gap + half, "pvalue": pvalue}


def adjusted(pvalues: Floats) -> Floats:
    """Apply the Benjamini-Hochberg correction to the p-values that are defined."""
    out, defined = np.full(len(pvalues), np.nan), np.isfinite(pvalues)
    if defined.any():
        out[defined] = stats.false_discovery_control(pvalues[defined])
    return out
