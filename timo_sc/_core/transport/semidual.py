"""The transport problem at one ε, as a convex function of log u: the semi-dual.

With π = diag(u) K diag(v) and v = q / Kᵀu the columns are exact at every step. Anderson-accelerated Sinkhorn
steps minimise the semi-dual while they contract well, and damped Newton steps take over where they do not,
or from the start in a small problem.
A step stands only if it lowers the semi-dual.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from timo_sc._core.arrays import Floats

from . import gibbs
from .newton import newton_step
from .penalty import Optimum, Penalty

#: The least mass of a row: a metacell that dies out keeps the distribution of its descendants.
MIN_MASS = 1e-250

_NEGLIGIBLE = 1e-12  # share of both its row and its column below which an entry is not stored
_MEMORY = 20  # of Anderson's method; more saves no steps
#: Anderson's steps before Newton's take over: enough to finish if they contract, or else only to come near.
_ANDERSON_STEPS, _ANDERSON_STEPS_IF_STIFF = 150, 10
#: A Newton step does the work of about seven others. Up to this many operations it costs less than they do.
_CHEAP_NEWTON = 1e7
#: What the kernel leaves out must end this far below the residual, though a residual counts as no less than 1e-9.
_LEFT_OUT, _LEAST_RESIDUAL = 1e-4, 1e-9
_MAX_SLIP = 2 * gibbs.DEPTH  # on the way there, a kernel that is out of date still shows the direction


def is_stiff(rho1: float, rho2: float) -> bool:
    """Tell whether Sinkhorn steps contract too slowly. Mass has less far to move within a population than between."""
    return rho1 > 100 or rho2 > 2_000


@dataclass(frozen=True)
class State:
    """The semi-dual at one `log_u`. At the optimum the row sums `mass` are those `wanted` by the penalty.

    `slip` is the log of how much the entries that the kernel leaves out have gained since it was built.
    """

    log_u: Floats
    u: Floats
    v: Floats
    kv: Floats
    mass: Floats
    wanted: Optimum
    residual: float
    slip: float


class SemiDual:
    """A minimisation in progress. `build` makes the kernel around a potential, which is in units of ε."""

    kernel: gibbs.Kernel
    state: State

    def __init__(self, build: Callable[[Floats], gibbs.Kernel], q: Floats, penalty: Penalty, potential: Floats) -> None:
        self._build, self.q, self._penalty = build, q, penalty
        self.n_iter, self._price = 0, 0.0
        stiff = is_stiff(penalty.growth.families.rho, penalty.growth.metacells.rho)
        self._patience = _ANDERSON_STEPS_IF_STIFF if stiff else _ANDERSON_STEPS
        #: How the last iterates' Sinkhorn images and steps differed from those before them.
        self._memory: deque[tuple[Floats, Floats]] = deque(maxlen=_MEMORY)
        self._previous: tuple[Floats, Floats] | None = None
        self._rebuild(potential)
        if (
            isinstance(self.kernel.matrix, np.ndarray)
            and len(potential) ** 2 * (len(potential) + len(q)) <= _CHEAP_NEWTON
        ):
            self._patience = 0

    @property
    def potential(self) -> Floats:
        """The present potential, in units of ε."""
        return self.state.log_u - self.kernel.offset

    def use(self, penalty: Penalty) -> None:
        """Go on with a slightly different penalty. What Anderson's method has learnt still holds."""
        self._penalty, self._previous = penalty, None
        self._at_offset = penalty.tilted(self.kernel.offset)
        self.state = self._state(self.state.log_u, self.state.u, self.state.v, self.state.kv)

    def minimise(self, tol: float, max_iter: int) -> None:
        """Take steps until the residual is at most `tol`, or `n_iter` reaches `max_iter`."""
        newton_from = self.n_iter + self._patience
        while True:
            finished = self.state.residual <= tol or self.n_iter >= max_iter
            trusted = gibbs.DEPTH + np.log(_LEFT_OUT * max(self.state.residual, _LEAST_RESIDUAL))
            if self.state.slip > (trusted if finished else _MAX_SLIP):
                self._rebuild(self.potential)
            if self.state.residual <= tol or self.n_iter >= max_iter:
                return
            if self.n_iter < newton_from:
                self.state = self._anderson(self.state)
            else:
                self._patience, self._previous = min(self._patience, _ANDERSON_STEPS_IF_STIFF), None
                moved = self._newton(self.state)
                self.state = self._evaluate(self._sinkhorn_image(moved))
            self.n_iter += 1

    def coupling(self) -> sparse.csr_array:
        """Assemble π as sources × targets, without its negligible entries and with exact columns."""
        state = self.state
        # A dying source is invisible to the residual, so a last Sinkhorn step settles its mass.
        mass = np.maximum(np.exp(self._log_sinkhorn_mass(state)), MIN_MASS)
        plan = sparse.csr_array(self.kernel.matrix)
        counts = np.diff(plan.indptr)
        row_share = plan.data * np.repeat(state.v, counts) / state.kv[plan.indices]
        plan.data = row_share * mass[plan.indices]
        plan.data[(row_share < _NEGLIGIBLE) & (plan.data < _NEGLIGIBLE * np.repeat(self.q, counts))] = 0
        plan.data *= np.repeat(self.q / plan.sum(axis=1), counts)
        plan.eliminate_zeros()
        return plan.T.tocsr()

    def _rebuild(self, potential: Floats) -> None:
        self.__dict__.pop("kernel", None)  # free the old one first
        self.kernel = self._build(potential)
        self._transposed = self.kernel.matrix.T
        self._at_offset = self._penalty.tilted(self.kernel.offset)
        self._previous = None
        self.state = self._evaluate(potential + self.kernel.offset)

    def _evaluate(self, log_u: Floats) -> State:
        log_u = log_u - log_u.max()
        u = np.exp(np.maximum(log_u, -300))  # no denormal numbers: they are slow
        v = self.q / (self.kernel.matrix @ u)
        return self._state(log_u, u, v, self._transposed @ v)

    def _state(self, log_u: Floats, u: Floats, v: Floats, kv: Floats) -> State:
        mass, wanted = u * kv, self._at_offset.optimum(-log_u, self._price)
        residual, self._price = float(np.abs(mass - wanted.mass).sum()), wanted.price
        return State(log_u, u, v, kv, mass, wanted, residual, slip=float(np.log((v / self.q).max())))

    def _log_sinkhorn_mass(self, state: State) -> Floats:
        """Give the log of the row sums after a Sinkhorn step."""
        optimum = self._penalty.nearest(state.log_u + np.log(state.kv), state.wanted)
        self._price = optimum.price
        return optimum.log_mass

    def _sinkhorn_image(self, state: State) -> Floats:
        return self._log_sinkhorn_mass(state) - np.log(state.kv)

    def _better(self, new: State, old: State) -> bool:
        if new.slip > 3 * _MAX_SLIP:
            return False
        gain, size = new.wanted.gain_over(old.wanted)
        change, rounding = gain + self.q @ np.log(old.v / new.v), 1e-14 * (1 + size)
        # Near the optimum the decrease is lost in rounding, and the residual has to decide.
        return bool(change < -rounding or (change < rounding and new.residual < old.residual))

    def _anderson(self, state: State) -> State:
        """Extrapolate from the last Sinkhorn steps, or take a plain one if that does not help."""
        image = self._sinkhorn_image(state)
        step = image - state.log_u
        if self._previous is not None:
            self._memory.append((image - self._previous[0], step - self._previous[1]))
        self._previous = image, step
        if self._memory:
            images, steps = (np.array(part) for part in zip(*self._memory, strict=True))
            weighted = steps * (state.mass + state.wanted.mass)
            normal = weighted @ steps.T
            np.fill_diagonal(normal, normal.diagonal() * (1 + 1e-10) + 1e-300)
            mix = np.linalg.solve(normal, weighted @ step)
            if np.isfinite(mix).all():
                trial = self._evaluate(image - mix @ images)
                if self._better(trial, state):
                    return trial
            self._memory.clear()
        return self._evaluate(image)

    def _newton(self, state: State) -> State:
        """Take a Newton step, halved until it helps."""
        step = newton_step(self.kernel.matrix, state.u, state.v / np.sqrt(self.q), state.mass, state.wanted)
        step -= state.mass @ step
        step *= min(1.0, gibbs.DEPTH / max(np.abs(step[state.mass > 1e-14]).max(), 1e-300))
        for halvings in range(12):
            trial = self._evaluate(state.log_u + step.clip(-gibbs.DEPTH, gibbs.DEPTH) / 2**halvings)
            if self._better(trial, state):
                return trial
        return state
