"""The penalty on growth, in units of ε: nested KL divergences of a coupling's row sums r, with a cap.

    ρ₁ KL(families) + ρ_f Σ_f R_f KL(populations of f) + ρ₂ Σ_a R_a KL(metacells of a),   subject to  R_a ≤ cap_a

Each divergence compares the shares that r gives the members of a group with those that p gives them. With equal ρ and
no cap this is ρ KL(r | p). Subtracting a linear term gives a penalty of the same form with other p, so all that the
solver needs follows from two operations: tilting a penalty, and finding its minimum.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import rel_entr

from timo_sc._core.arrays import Floats, Ints, Mask, indicator

_LOWEST = -600.0  # exponents stay above this, since denormal numbers are slow
_NO_OVERFLOW = 30.0  # below this exponent, sums need no rescaling
_ROUNDING = 1e-12  # of the log of a share
_NEWTON_STEPS = 50  # a bound that is not reached: about five steps settle the shares under a cap


@dataclass
class Level:
    """The members of `n_groups` groups, the log of each one's share of its `group`, and the price of changing it."""

    group: Ints
    n_groups: int
    log_shares: Floats
    rho: float

    @cached_property
    def shares(self) -> Floats:
        """Each member's share of its group."""
        shares = _exp(self.log_shares)
        return shares / self.sums(shares)[self.group]

    def sums(self, values: Floats, weights: Floats | None = None) -> Floats:
        """Add up a vector, or the rows of a matrix, by group."""
        if values.ndim == 1:
            return np.asarray(np.bincount(self.group, values if weights is None else values * weights, self.n_groups))
        return np.asarray(indicator(self.group, self.n_groups, weights) @ values)

    def means(self, values: Floats) -> Floats:
        """Average likewise."""
        return self.sums(values, self.shares)

    def tilted(self, gain: Floats, entropy: bool) -> tuple[Level, Floats]:
        """Give the shares that are best under a gain for each member, and what each group gains by them."""
        rho = self.rho + entropy
        if self.n_groups == len(gain):  # every member is alone
            return Level(self.group, self.n_groups, self.log_shares, rho), self.sums(gain)
        gain = gain - self.log_shares if entropy else gain
        means = self.means(gain)
        if rho == np.inf:
            return self, means
        scaled = (gain - means[self.group]) / rho
        if scaled.max() < _NO_OVERFLOW:  # this form keeps its precision when rho is large
            log_totals = np.log1p(self.means(np.expm1(scaled)))
        else:
            log_totals = _log_sums(self.log_shares + scaled, self.group, self.n_groups)
        log_shares = self.log_shares + (scaled - log_totals[self.group])
        return Level(self.group, self.n_groups, log_shares, rho), means + rho * log_totals


class Growth:
    """The penalty, and the row sums that minimise it. `gained` is the constant that a tilt has dropped."""

    def __init__(self, levels: list[Level], log_cap: Floats, gained: float = 0.0) -> None:
        self.levels, self._log_cap, self._gained = levels, log_cap, gained
        self.metacells, self.populations, self.families = levels
        self._log_wanted = self.populations.log_shares + self.families.log_shares[self.populations.group]
        self._log_shares, self._capped = self._within_cap()
        #: The log of the best row sums.
        self.log_mass = self._log_shares[self.metacells.group] + self.metacells.log_shares

    @classmethod
    def of(cls, p: Floats, population: Ints, family: Ints, cap: Floats, rhos: tuple[float, float, float]) -> Growth:
        """Make the penalty for positive `p`. `family` and `cap` are by population; `rhos` run from the metacells up.

        Groups are numbered from 0, and none is empty.
        """
        levels = []
        for group, rho in zip((population, family, np.zeros(family.max() + 1, np.intp)), rhos, strict=True):
            totals = np.asarray(np.bincount(group, p), float)
            levels.append(Level(group, len(totals), np.log(p / totals[group]), rho))
            p = totals
        growth = cls(levels, np.log(cap))
        if rhos[-1] == np.inf and growth._capped.any():  # no tilt can move these shares, so the cap has done its work
            return cls.of(growth.mass, population, family, np.full(len(cap), np.inf), rhos)
        return growth

    def __call__(self, mass: Floats) -> float:
        """Give the penalty of some row sums. A level at an infinite price is taken to be kept."""
        total = 0.0
        for level in self.levels:
            sums = level.sums(mass)
            if level.rho < np.inf:
                total += level.rho * rel_entr(mass, np.maximum(sums[level.group] * level.shares, 1e-300)).sum()
            mass = sums
        return total

    def tilted(self, gain: Floats, *, entropy: bool = False) -> Growth:
        """Give the penalty less gain · r; with `entropy`, plus Σ r log r."""
        levels = []
        for level in self.levels:
            tilted, gain = level.tilted(gain, entropy)
            levels.append(tilted)
        return Growth(levels, self._log_cap, float(gain[0]))

    @cached_property
    def mass(self) -> Floats:
        """The best row sums."""
        return _exp(self.log_mass)

    def best_gain(self) -> tuple[float, float]:
        """Give the largest gain · r less the penalty, for the last tilt, and the size of the terms that made it."""
        if not self._capped.any():
            return self._gained, abs(self._gained)
        shares, low, high = _exp(self._log_shares), self.families.rho, self.populations.rho
        by_family = self.populations.sums(shares)
        between = by_family @ (np.log(by_family) - self.families.log_shares)
        lost = high * shares @ (self._log_shares - self._log_wanted) - (high - low) * between
        return float(self._gained - lost), float(abs(self._gained) + abs(lost) + high)

    def response(self, gain: Floats, log_cap: Floats | None = None) -> Floats:
        """Give the change of `log_mass` under a small tilt and change of the caps, or under a column of each."""
        level, free, shares = self.metacells, ~self._capped, _exp(self._log_shares)
        means = level.means(gain)
        change: Floats = (means.T * (free / self.populations.rho)).T
        if log_cap is not None:
            change[self._capped] = log_cap[self._capped]
        change, lift = self._with_relatives(change), self._with_relatives(free.astype(float))
        # What one population gains, those that are free must lose.
        change -= np.multiply.outer(lift, shares @ change / max(float(shares @ lift), 1e-300))
        return np.asarray(gain / level.rho + (change - means / level.rho)[level.group])

    def gain_of(self, log_p: Floats) -> Floats:
        """Give the tilt that has the effect of a small change of p."""
        gain = np.zeros_like(log_p)
        member: Ints = np.arange(len(log_p))
        for level in self.levels:
            means = level.means(log_p)
            gain += level.rho * (log_p - means[level.group])[member]
            log_p, member = means, level.group[member]
        return gain

    def own_curvature(self) -> Floats:
        """Bound the response of each `mass` to its own gain."""
        level, between = self.metacells, ~self._capped / self.families.rho
        return np.asarray(self.mass * (1 / level.rho + between[level.group] * level.shares))

    def _with_relatives(self, change: Floats) -> Floats:
        """Add to changes of the populations' log shares what follows from whole families being cheaper to move."""
        if (ratio := self._ratio) == 1:
            return change
        level, shares = self.populations, _exp(self._log_shares)
        pull = (1 - ratio) * ~self._capped / level.sums(np.where(self._capped, 1, ratio) * shares)[level.group]
        return np.asarray(change + (level.sums(change, shares)[level.group].T * pull).T)

    @property
    def _ratio(self) -> float:
        """ρ₁ / ρ_f."""
        return 1.0 if self.families.rho == self.populations.rho else self.families.rho / self.populations.rho

    def _within_cap(self) -> tuple[Floats, Mask]:
        """Give the log of the populations' best shares, and which are at their cap."""
        log_shares: Floats = self._log_wanted
        capped = np.zeros(len(log_shares), bool)
        while (excess := log_shares - self._log_cap).max() > _ROUNDING:
            # Capping a population holds its relatives back too, so only the worst of each family is sure to be capped.
            worst = _peaks(excess, self.populations.group, self.populations.n_groups)
            capped |= (excess > _ROUNDING) & (excess == worst[self.populations.group])
            log_shares = self._log_cap.copy()
            if not capped.all():
                log_shares[~capped] = self._free_shares(capped)
        return log_shares, capped

    def _free_shares(self, capped: Mask) -> Floats:
        """Divide what the capped populations leave among the others, by Newton's method.

        With c the capped mass of a family and x the rest, log x - (1 - ρ₁ / ρ_f) log(c + x) is `aim` plus a constant.
        """
        level, ratio = self.populations, self._ratio
        held = level.sums(np.exp(np.where(capped, self._log_cap, _LOWEST)))
        families, family = np.unique(level.group[~capped], return_inverse=True)
        log_room, log_held = np.log(max(1 - held.sum(), 1e-300)), np.log(held[families])
        log_held[~np.isin(families, level.group[capped])] = -np.inf
        log_free = _log_sums(level.log_shares[~capped], family, len(families))
        log_x = log_free + self.families.log_shares[families]
        aim = log_free + ratio * self.families.log_shares[families]
        log_x = log_x - log_x.max()
        log_x += log_room - np.logaddexp.reduce(log_x)
        for _ in range(_NEWTON_STEPS if ratio < 1 else 0):
            log_all = np.logaddexp(log_x, log_held)
            error, slope = log_x - (1 - ratio) * log_all - aim, 1 - (1 - ratio) * _exp(log_x - log_all)
            weights = _exp(log_x - log_room) / slope
            step = (weights @ error / weights.sum() - error) / slope
            log_x += step
            log_x += log_room - np.logaddexp.reduce(log_x)
            if np.abs(step).max() ** 2 < _ROUNDING / 100:
                break
        return np.asarray(level.log_shares[~capped] - log_free[family] + log_x[family])


def _peaks(values: Floats, group: Ints, n_groups: int) -> Floats:
    peaks = np.full(n_groups, -np.inf)
    np.maximum.at(peaks, group, values)
    return peaks


def _log_sums(exponents: Floats, group: Ints, n_groups: int) -> Floats:
    peaks = _peaks(exponents, group, n_groups)
    return np.asarray(peaks + np.log(np.bincount(group, _exp(exponents - peaks[group]), n_groups)))


def _exp(exponents: Floats) -> Floats:
    return np.exp(np.maximum(exponents, _LOWEST))
