"""Fitting a course again under other assumptions, one setting at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field, replace
from itertools import product

import numpy as np

from timo_sc._core.arrays import Floats, reciprocal, totals
from timo_sc._data.course import Course
from timo_sc._data.messages import InputError, warn
from timo_sc._data.obs import Labels
from timo_sc._metacells.builder import Recipe
from timo_sc._model.fit import Fit, fit
from timo_sc._model.options import PRESETS, ModelOptions
from timo_sc._warnings import ConvergenceWarning

from . import variants

_TOL = 1e-6  # far below the effect of any assumption
#: The log of the growth that is expected for each standard deviation of maturity. It lets a mature type outgrow a
#: young one, or the reverse, 3 to 5-fold in an interval: more than most tissues do.
_TILT = 0.5
#: In time steps. Smaller differences of maturity are mostly sampling, and must not be blown up to that much growth.
_LEAST_SPREAD = 0.15
#: Transport shows the least movement that fits, but cells also pass through a type without changing its share. At
#: this ε, whole types exchange a few per cent of their cells with their nearest neighbours, and none with the others.
_WANDERING = 0.1


@dataclass(frozen=True, kw_only=True)
class Grid:
    """The values to try besides a result's own, and the seed of the metacells that are built for it."""

    model: list[str] = field(default_factory=list)
    lambda1: list[float] = field(default_factory=list)
    epsilon: list[float] = field(default_factory=list)
    contrary_prior: float = 1.0
    graining: list[float] = field(default_factory=list)
    n_seeds: int = 1
    seed: int


@dataclass(frozen=True, kw_only=True)
class Setting:
    """One set of assumptions.

    With a `tilt` above 0, mature cells may outgrow the young, which leaves the least movement between types.
    Below 0 they fall behind, and whole types are transported loosely, which gives the most.
    `metacells` counts the rebuilt ones from 1; 0 is the result's own.
    """

    model: str
    lambda1: float
    epsilon: float
    maturation: float
    tilt: float = 0.0
    contrary_prior: float = 1.0
    metacells: int = 0
    graining: float | None = None

    @classmethod
    def of(cls, options: ModelOptions) -> Setting:
        """Give a result's own setting."""
        return cls(
            model=options.model,
            lambda1=options.lambda1,
            epsilon=options.epsilon,
            maturation=options.resolved().maturation,
        )

    def factor(self, own: Setting) -> str:
        """Name the one factor in which this differs from a result's `own` setting, or say "several"."""
        if self.metacells:
            return "metacells"
        if self.tilt:
            return "growth"
        changed = {name for name, value in asdict(self).items() if value != getattr(own, name)}
        changed = {"model" if name == "maturation" else name for name in changed}
        return changed.pop() if len(changed) == 1 else "several"

    def __str__(self) -> str:
        if self.metacells:
            return "new metacells" + ("" if self.graining is None else f" of {self.graining:g} cells")
        if self.tilt:
            return f"mature cells growing {'faster' if self.tilt > 0 else 'slower'} than young ones"
        prior = "" if self.contrary_prior == 1 else " with the contrary prior"
        return f"model={self.model!r}, lambda1={self.lambda1:g}, epsilon={self.epsilon:g}{prior}"


def settings(options: ModelOptions, grid: Grid) -> list[Setting]:
    """List what to try besides a result's own `options`: growth against movement, the grid, and new metacells."""
    own = Setting.of(options)
    # Whatever the user's model assumes of maturing, the snapshots leave it open.
    robust = replace(own, model="robust", maturation=own.maturation or PRESETS["robust"]["maturation"])
    least_movement = replace(robust, tilt=_TILT, maturation=PRESETS["robust"]["maturation"])
    most_movement = replace(least_movement, tilt=-_TILT, epsilon=_WANDERING, lambda1=_WANDERING)

    models, lambdas, epsilons = ([getattr(own, name), *getattr(grid, name)] for name in ("model", "lambda1", "epsilon"))
    combined = [
        Setting.of(replace(options, model=model, lambda1=lambda1, epsilon=epsilon))
        for model, lambda1, epsilon in product(models, lambdas, epsilons)
    ]
    contrary = []
    if grid.contrary_prior != 1:  # a prior tells most where it is dearest to depart from
        firmest = [Setting.of(replace(options, model=model, lambda1=max(lambdas))) for model in models]
        contrary = [replace(setting, contrary_prior=grid.contrary_prior) for setting in (own, *firmest)]
    grainings = [*[None] * grid.n_seeds, *grid.graining]
    rebuilt = [replace(own, metacells=i + 1, graining=graining) for i, graining in enumerate(grainings)]
    return list(dict.fromkeys([own, robust, least_movement, most_movement, *combined, *contrary, *rebuilt]))[1:]


def prepared(course: Course, options: ModelOptions, seed: int, n_jobs: int | None) -> Course:
    """Give a course what the robust settings need, though its own model may have had no use for it."""
    return variants.for_model(course, replace(options, model="robust", maturation=None).resolved(), seed, n_jobs)


def other_fits(
    course: Course,
    estimate: Fit,
    types: Labels,
    options: ModelOptions,
    grid: Grid,
    recipe_for: Callable[[int], tuple[Recipe, Labels | None]],
    n_jobs: int | None,
) -> Iterator[tuple[Setting, Fit]]:
    """Fit each setting as it is asked for, and report at the end those that have no solution.

    The `course` is `prepared`, and `options` are those of the `estimate`. `recipe_for` a seed says how to build its
    metacells, and within which types.
    """
    left_out: dict[str, list[str]] = {}
    tried = settings(options, grid)
    for setting in tried:
        values = {name: getattr(setting, name) for name in ("model", "lambda1", "epsilon", "maturation")}
        model, varied = replace(options, **values).resolved(), course
        if setting.tilt < 0:
            model, varied = replace(model, scale_cost="mean"), variants.with_whole_types(course, types, n_jobs)
        if setting.tilt:
            factors = [_tilted(varied, pair, setting.tilt) for pair in range(len(estimate.pairs))]
            if setting.tilt > 0:
                factors = [_within_the_shares(course, estimate, pair, own) for pair, own in enumerate(factors)]
            varied = _with_prior(varied, factors)
        if setting.metacells:
            recipe, within = recipe_for(grid.seed + setting.metacells)
            # Any other compact metacells show how much hangs on the choice, and those of k-means are the quickest.
            recipe = replace(recipe, graining=setting.graining or recipe.graining, method="kmeans")
            varied = variants.with_new_metacells(course, recipe, within, n_jobs)
        if setting.contrary_prior != 1:
            varied = _with_prior(course, _contrary(estimate, setting.contrary_prior))
        other = fit(varied, replace(model, tol=max(model.tol, _TOL)), n_jobs=n_jobs, doing=str(setting))
        if not all(pair.matrix.nnz for pair in other.pairs):
            left_out.setdefault("conflict with `allowed`", []).append(str(setting))
        elif not all(pair.converged for pair in other.pairs):
            left_out.setdefault(f"have not converged in `max_iter={model.max_iter}`", []).append(str(setting))
        else:
            yield setting, other
        del other  # the next one's couplings need its memory

    reasons = " ".join(f"These {reason}: {'; '.join(names)}." for reason, names in left_out.items())
    if sum(map(len, left_out.values())) == len(tried):
        raise InputError(f"No other setting could be solved. {reasons} Try other values, or a larger `max_iter`.")
    if left_out:
        warn(f"Some settings are left out, so the results say nothing about them. {reasons}", ConvergenceWarning)


def _tilted(course: Course, pair: int, tilt: float) -> Floats:
    """Expect of each of a pair's sources a growth that follows its maturity within its family."""
    maturity, sizes = course.maturity[pair], totals(course.codes[pair], None)
    ahead = maturity.within_families(sizes)
    return np.asarray(np.exp(tilt * ahead / max(np.sqrt(np.average(ahead**2, weights=sizes)), _LEAST_SPREAD)))


def _within_the_shares(course: Course, estimate: Fit, pair: int, expected: Floats) -> Floats:
    """Let growth explain a change of shares in a family, but not overshoot it: the surplus would have to move back."""
    family, population = course.maturity[pair].family, course.population_of(pair)
    early, late = estimate.chain.proportions[pair : pair + 2]

    def of_family(values: Floats) -> Floats:
        return (totals(family, early * values) / totals(family, early))[family]

    later_share = totals(course.population_of(pair + 1), late, population.max() + 1)
    observed = later_share[population] / totals(population, early)[population]
    bounds = expected / of_family(expected), observed * reciprocal(of_family(estimate.chain.growth(pair)))
    gain, loss = (np.min(bounds, axis=0) - 1).clip(0), (1 - np.max(bounds, axis=0)).clip(0)
    shifted = np.minimum(of_family(gain), of_family(loss))  # what some gain, their relatives must lose
    return np.asarray(1 + shifted * (gain * reciprocal(of_family(gain)) - loss * reciprocal(of_family(loss))))


def _contrary(estimate: Fit, most: float) -> list[Floats]:
    """Expect of each metacell the reverse of its estimated growth."""
    return [1 / estimate.chain.growth(time).clip(1 / most, most) for time in range(len(estimate.pairs))]


def _with_prior(course: Course, factors: list[Floats]) -> Course:
    """Multiply the prior of each metacell's cells, which is 1 unless the user gave one."""
    prior = [own[codes] for own, codes in zip(factors, course.codes, strict=False)]
    if course.prior is not None:
        prior = [own * given for own, given in zip(prior, course.prior, strict=True)]
    return replace(course, prior=prior)
