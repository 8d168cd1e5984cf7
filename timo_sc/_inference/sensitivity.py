"""Solving a result again under other assumptions, one setting at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict, dataclass, fields, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from timo_sc._core import parallel
from timo_sc._core.arrays import Floats, Ints, totals
from timo_sc._core.transport.chain import Chain
from timo_sc._core.transport.cost import mean_cost
from timo_sc._data import arguments, obs
from timo_sc._data.messages import InputError, warn
from timo_sc._model.options import PRESETS
from timo_sc._model.pair import PairProblem
from timo_sc._model.study import Study
from timo_sc._store import layout
from timo_sc._store.result import Result

from . import variants

N_SEEDS = 1
CONTRARY_PRIOR = 1.5

_LAMBDA1 = (0.03, 0.1, 1.0)
_EPSILON = (0.005, 0.05)
_TOL = 1e-6  # far below the effect of any assumption


@dataclass(frozen=True, kw_only=True)
class Grid:
    """The values to try besides a result's own, and the seed of the metacells that are built for it."""

    model: list[str]
    lambda1: list[float]
    epsilon: list[float]
    contrary_prior: float
    graining: list[float]
    n_seeds: int
    seed: int


@dataclass(frozen=True, kw_only=True)
class Setting:
    """One set of assumptions. `metacells` counts the rebuilt ones from 1; 0 is the result's own."""

    model: str
    lambda1: float
    epsilon: float
    contrary_prior: float = 1.0
    metacells: int = 0
    graining: float | None = None

    def factor(self, own: Setting) -> str:
        """Name the one factor in which this differs from a result's `own` setting, or say "several"."""
        if self.metacells:
            return "metacells"
        changed = [name for name, value in asdict(self).items() if value != getattr(own, name)]
        return changed[0] if len(changed) == 1 else "several"

    def __str__(self) -> str:
        if self.metacells:
            return "new metacells" + ("" if self.graining is None else f" of {self.graining:g} cells")
        prior = "" if self.contrary_prior == 1 else " with the contrary prior"
        return f"model={self.model!r}, lambda1={self.lambda1:g}, epsilon={self.epsilon:g}{prior}"


@dataclass(frozen=True)
class Run:
    """The couplings of a `setting`, and the metacell that it gives each cell of each time point."""

    result: Result
    setting: Setting
    codes: list[Ints]
    chain: Chain

    def composition(self, time: int, types: obs.Labels) -> sparse.csr_array:
        """Give the share that each type present at a time point has in each metacell."""
        return self.result.composition(time, types, self.codes[time])[1]

    def joint(self, types: obs.Labels, first: int, last: int) -> Floats:
        """Give the joint mass of the types of two time points."""
        return self.chain.type_mass(self.composition(first, types), self.composition(last, types), first, last)

    def growth(self, time: int, groups: Ints) -> Floats:
        """Average the growth of a time point's cells by `groups`, leaving out those that have no cells."""
        sizes = np.bincount(groups)
        return totals(groups, self.chain.growth(time)[self.codes[time]])[sizes > 0] / sizes[sizes > 0]


def read_grid(
    result: Result,
    *,
    model: Any = None,
    lambda1: Any = None,
    epsilon: Any = None,
    contrary_prior: Any = CONTRARY_PRIOR,
    graining: Any = None,
    n_seeds: Any = N_SEEDS,
    rng: arguments.Seed = 0,
) -> Grid:
    """Check the values that the user wants tried, and fill in the defaults."""
    unit = _typical_cost(result)
    size = sum(map(len, result.codes)) / sum(map(len, result.sizes))
    grainings = [] if result.params["metacell_key"] is None else [max(1, round(size / 2)), round(size * 2)]

    def values(given: Any, default: list[Any]) -> list[Any]:
        return default if given is None else arguments.several(given)

    models = values(model, list(PRESETS))
    for name in models:
        arguments.choice("model", name, PRESETS)
    grid = Grid(
        model=[str(name) for name in models],
        lambda1=[
            arguments.positive("lambda1", x, infinite=True) for x in values(lambda1, [unit * x for x in _LAMBDA1])
        ],
        epsilon=[arguments.positive("epsilon", x) for x in values(epsilon, [unit * x for x in _EPSILON])],
        contrary_prior=arguments.within("contrary_prior", contrary_prior, 1),
        graining=[arguments.within("graining", x, 1) for x in values(graining, grainings)],
        n_seeds=arguments.count("n_seeds", n_seeds, 0),
        seed=arguments.seed(rng),
    )
    if not settings(own_run(result).setting, grid):
        raise InputError("Nothing is varied. Give some value other than the result's own, or `n_seeds` of 1 or more.")
    return grid


def latest_grid(result: Result) -> Grid:
    """Give the grid of the last `tl.sensitivity`, or else the default one."""
    entry = layout.derived(result.adata, result.key, "sensitivity")
    if entry is None:
        return read_grid(result)
    return Grid(**{field.name: np.asarray(entry["params"][field.name]).tolist() for field in fields(Grid)})


def own_run(result: Result) -> Run:
    """Give the stored couplings as a run."""
    options = result.options
    setting = Setting(model=options.model, lambda1=options.lambda1, epsilon=options.epsilon)
    return Run(result, setting, result.codes, result.chain)


def other_runs(result: Result, grid: Grid, n_jobs: int | None) -> Iterator[Run]:
    """Solve each setting of a grid as it is asked for, and report at the end those that have no solution."""
    left_out: dict[str, list[str]] = {}
    n_solved = 0
    for setting, study, problems in _posed(result, grid, n_jobs):
        model = replace(study.model, tol=max(study.model.tol, _TOL))
        posed = [replace(problem, model=model) for problem in problems]
        if any(len(problem.unreachable()) for problem in posed):
            left_out.setdefault("conflict with `allowed`", []).append(str(setting))
        elif (chain := _solved(posed, str(setting), n_jobs)) is None:
            left_out.setdefault(f"have not converged in `max_iter={model.max_iter}`", []).append(str(setting))
        else:
            n_solved += 1
            yield Run(result, setting, study.codes, chain)
            del chain  # the next run's couplings need its memory
    reasons = " ".join(f"These {reason}: {'; '.join(settings)}." for reason, settings in left_out.items())
    if not n_solved:
        raise InputError(f"No other setting could be solved. {reasons} Try other values, or a larger `max_iter`.")
    if left_out:
        warn(f"Some settings are left out, so the results say nothing about them. {reasons}")


def settings(own: Setting, grid: Grid) -> list[Setting]:
    """List every combination of the model's values, then those with a contrary prior, then the new metacells."""
    axes = [dict.fromkeys([getattr(own, name), *getattr(grid, name)]) for name in ("model", "lambda1", "epsilon")]
    combined = [Setting(model=model, lambda1=lambda1, epsilon=epsilon) for model, lambda1, epsilon in product(*axes)]
    # A prior tells most where it is dearest to depart from.
    firmest = [replace(own, model=model, lambda1=max(axes[1])) for model in axes[0]]
    contrary = [replace(setting, contrary_prior=grid.contrary_prior) for setting in (own, *firmest)]
    grainings = [*[None] * grid.n_seeds, *grid.graining]
    rebuilt = [replace(own, metacells=i + 1, graining=graining) for i, graining in enumerate(grainings)]
    return list(dict.fromkeys([*combined, *contrary, *rebuilt]))[1:]


def _typical_cost(result: Result) -> float:
    """Give the size of the scaled costs, which is the unit of ε and λ₁."""
    if isinstance(result.params["scale_cost"], str):
        return 1.0
    costs = [mean_cost(pair.source_centroids, pair.target_centroids) / pair.cost_divisor for pair in result.pairs]
    return float(np.median(costs)) or 1.0


def _posed(result: Result, grid: Grid, n_jobs: int | None) -> Iterator[tuple[Setting, Study, list[PairProblem]]]:
    """Pose each setting. Those on the same metacells and populations share the sums over the cells."""
    study, problems = result.study, None
    for setting in settings(own_run(result).setting, grid):
        if setting.metacells:
            recipe = variants.recipe_of(result, grid.seed + setting.metacells)
            recipe = replace(recipe, graining=setting.graining or recipe.graining)
            problems, study = None, variants.with_metacells(result, recipe, n_jobs)
        else:
            options = {"model": setting.model, "lambda1": setting.lambda1, "epsilon": setting.epsilon}
            varied = variants.with_model(result, study, grid.seed, n_jobs, **options)
            if setting.contrary_prior != 1:
                varied = replace(varied, prior=_contrary(result, setting.contrary_prior))
            if varied.populations is not study.populations or varied.prior is not study.prior:
                problems = None
            study = varied
        if problems is None:
            problems = [study.problem(pair, pair + 1) for pair in range(len(result.pairs))]
        yield setting, study, problems


def _contrary(result: Result, most: float) -> list[Floats]:
    """Give each cell a prior that expects the reverse of its estimated growth, on top of any that the user gave.

    Snapshots cannot tell a population that multiplies in place from one that others flow into. Where flow is
    cheap this prior turns the growth round, and where the data rule flow out it changes little.
    """
    priors, given = [], result.study.prior
    for time, codes in enumerate(result.codes[:-1]):
        reverse = 1 / result.chain.growth(time).clip(1 / most, most)[codes]
        priors.append(reverse if given is None else reverse * given[time])
    return priors


def _solved(problems: list[PairProblem], name: str, n_jobs: int | None) -> Chain | None:
    """Solve the consecutive pairs. Give None if one does not converge."""
    work = [problem.source.n_metacells * problem.target.n_metacells for problem in problems]
    solutions = parallel.run_largest_first(
        lambda pair: partial(PairProblem.solve, problems[pair]), work, n_jobs=n_jobs, doing=name
    )
    if not all(solution.converged for solution in solutions):
        return None
    sides = [problems[0].source, *(problem.target for problem in problems)]
    return Chain([solution.coupling for solution in solutions], [side.sizes / side.sizes.sum() for side in sides])
