"""The whole penalty on a coupling's row sums r, in units of ε: that on growth, and that on maturing.

The second is (κ / 2) max(0, (r - p) · m)² for a maturity m. It acts as a cost η m on each row, where the price η
is κ times the maturity that r gains at that price. So it comes to one equation in one unknown.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from timo_sc._core.arrays import Floats

from .growth import Growth

_LINEAR = 1e-2  # a last step that changes no log mass by more is taken to first order; the next call starts from it
_MAX_STEPS = 100  # enough for bisection alone to reach rounding


@dataclass(frozen=True)
class Penalty:
    """`maturity` is m - p · m, or None for no penalty on it, and `strength` is κ."""

    growth: Growth
    maturity: Floats | None = None
    strength: float = 0.0

    def __call__(self, mass: Floats) -> float:
        """Give the penalty of some row sums."""
        gained = 0.0 if self.maturity is None else float(mass @ self.maturity)
        return self.growth(mass) + self.strength / 2 * max(gained, 0) ** 2

    def tilted(self, gain: Floats) -> Penalty:
        """Give the penalty less gain · r, up to a constant."""
        return replace(self, growth=self.growth.tilted(gain))

    def shift(self, optimum: Optimum, p: Floats, log_p: Floats, log_cap: Floats) -> Floats:
        """Give the change of an optimum's `log_mass` for each column of small changes of `p` and of the caps."""
        change = optimum.response(self.growth.gain_of(log_p), log_cap)
        if optimum.relief is None or self.maturity is None:
            return change
        return change + np.outer(optimum.relief, (p * self.maturity) @ log_p)

    def nearest(self, log_mass: Floats, near: Optimum) -> Optimum:
        """Minimise the penalty, tilted as for the optimum `near`, plus KL(r | mass): the rows after a Sinkhorn step."""
        gain = log_mass if self.maturity is None else log_mass + near.tilted_at * self.maturity
        return replace(self, growth=near.growth).optimum(gain, near.price, entropy=True)

    def optimum(self, gain: Floats, price: float = 0.0, *, entropy: bool = False) -> Optimum:
        """Minimise the penalty less gain · r, from a guess of the `price`; with `entropy`, plus Σ r log r."""
        if (maturity := self.maturity) is None:
            growth = self.growth.tilted(gain, entropy=entropy)
            return Optimum(growth, growth.log_mass)
        low, high, last_step = self.strength * maturity.min(), self.strength * maturity.max(), np.inf
        for _ in range(_MAX_STEPS):  # Newton's method, kept within a bracket
            growth = self.growth.tilted(gain - price * maturity, entropy=entropy)
            excess = float(growth.mass @ maturity) - price / self.strength
            if price == 0 and excess <= 0:
                return Optimum(growth, growth.log_mass)
            response = growth.response(maturity)
            slope = max(float(growth.mass @ (response * maturity)), 0) + 1 / self.strength
            step = max(excess / slope, -price)
            # The second test sees shares that are too lopsided to respond yet.
            if abs(step) * max(np.abs(response).max(), np.ptp(maturity) / growth.families.rho) < _LINEAR:
                break
            low, high = (price, high) if excess > 0 else (low, price)
            if not low <= price + step <= high or abs(step) > last_step / 2:
                step = max((low + high) / 2, 0) - price
            price, last_step = price + step, abs(step)
        else:
            step = 0.0
        saved = price**2 / 2 / self.strength - step * (excess - step * slope / 2)
        return Optimum(
            growth,
            growth.log_mass - step * response,
            price + step,
            price,
            saved,
            response / slope,
            growth.mass * maturity,
        )


@dataclass(frozen=True)
class Optimum:
    """The row sums that a penalty wants, with the `price` η, and how they respond to a tilt.

    `growth` is `tilted_at` a price one small step from η. `of_price` is what η adds to the best gain, and
    `relief` what it takes from `log_mass` for each unit of maturity gained, which `moment` measures.
    """

    growth: Growth
    log_mass: Floats
    price: float = 0.0
    tilted_at: float = 0.0
    of_price: float = 0.0
    relief: Floats | None = None
    moment: Floats | None = None

    @cached_property
    def mass(self) -> Floats:
        """The row sums."""
        return (
            self.growth.mass if self.relief is None else self.growth.mass * np.exp(self.log_mass - self.growth.log_mass)
        )

    def gain_over(self, other: Optimum) -> tuple[float, float]:
        """Give how much larger the best gain is than under another tilt, and the size of the terms that made it."""
        (own, size), (others, _) = self.growth.best_gain(), other.growth.best_gain()
        return own - others + self.of_price - other.of_price, size + abs(self.price)

    def response(self, gain: Floats, log_cap: Floats | None = None) -> Floats:
        """Give the change of `log_mass` under a small tilt, as `Growth.response` does, while the price adjusts."""
        change = self.growth.response(gain, log_cap)
        if self.relief is None or self.moment is None:
            return change
        return np.asarray(change - np.multiply.outer(self.relief, self.moment @ change))
