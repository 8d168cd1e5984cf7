"""The one table of diagnostics. The warnings, `get.diagnostics`, the verdicts, the report and the manual read it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from timo_sc._core.arrays import Ints
from timo_sc._data.messages import listing, warn
from timo_sc._data.timeline import Timeline
from timo_sc._warnings import ConvergenceWarning, ModelWarning, TimoWarning

from .assessment import HANDFUL, Assessment

#: Nine tenths of the descendants are then the same for every metacell.
_INDEPENDENT_BELOW = 0.1
#: Unrelated positions reach about this correlation by the choice of a rotation.
_UNALIGNED_BELOW = 0.2
_MOST_LISTED = 6  # keeps a warning to a few lines


@dataclass(frozen=True)
class Diagnostic:
    """Something that can be wrong with a pair.

    `test` takes the pair's assessment and the arguments of `tl.timo`. It gives None if all is well, or else the
    particulars, with `{}` for the name of the pair. `words` has `{cases}` for those, and may name any argument.
    """

    name: str
    test: Callable[[Assessment, Mapping[str, Any]], str | None]
    words: str
    remedy: str
    category: type[TimoWarning] = ModelWarning


def counted(n: int, noun: str) -> str:
    """Give a number with its noun."""
    return f"{n:,} {noun}{'s' * (n != 1)}"


def at_the_cap(assessment: Assessment) -> Ints:
    """List the types whose growth is that of `max_growth`."""
    return np.flatnonzero(np.isclose(assessment.population_growth[1], assessment.model.max_growth, rtol=1e-4))


def is_independent(assessment: Assessment) -> bool:
    """Tell whether all metacells have nearly the same descendants. If clones say so, that is a finding."""
    return assessment.dependence < _INDEPENDENT_BELOW and not assessment.clones_decided


def _not_converged(a: Assessment, _: Mapping[str, Any]) -> str | None:
    steps = f"its residual is {a.pair.residual:.2g} after {a.pair.n_iter} steps"
    return None if a.pair.converged else f"{{}} has not converged: {steps}"


def _bottleneck(a: Assessment, _: Mapping[str, Any]) -> str | None:
    late, n_early = a.lineage_counts.sum(axis=0), a.pair.source_sizes.sum()
    cases = [
        f"{_cells(a, a.lineage_counts, [group])} in {{0}} from about {ancestors:.0f}"
        for group, ancestors in zip(*a.ancestors, strict=True)
        # In a small sample every type has few ancestors, so the number must also be small for the sample.
        if ancestors < min(HANDFUL, late[group] / late.sum() * n_early / 3) or ancestors < min(HANDFUL / 2, n_early / 5)
    ]
    return "; ".join(cases[:_MOST_LISTED]) or None


def _capped(a: Assessment, params: Mapping[str, Any]) -> str | None:
    capped = at_the_cap(a)
    capped = capped[a.population_growth[0][capped] >= HANDFUL]  # to hold back a few strays is what the cap is for
    chosen_by_user = params["overridden"]["max_growth"]
    return f"{_cells(a, a.source_counts, capped)} in {{}}" if len(capped) and not chosen_by_user else None


def _orphans(a: Assessment, _: Mapping[str, Any]) -> str | None:
    far = a.orphans[0]
    n_cells = a.target_counts.sum(axis=0)[far]
    far = far[(n_cells if a.names is not None else np.full(len(far), n_cells.sum())) >= HANDFUL]  # not mere strays
    return f"{_cells(a, a.target_counts, far)} in {{}}" if len(far) else None


def _unaligned(a: Assessment, _: Mapping[str, Any]) -> str | None:
    by_chance = 2 / np.sqrt(min(a.pair.matrix.shape))  # a few metacells can be turned to agree anyhow
    return "{}" if a.pair.spatial_agreement < max(_UNALIGNED_BELOW, by_chance) else None


DIAGNOSTICS = (
    Diagnostic(
        "not converged",
        _not_converged,
        "The pair {cases}.",
        "Raise `max_iter`, or use a larger `epsilon`.",
        ConvergenceWarning,
    ),
    Diagnostic(
        "close to independence",
        lambda a, _: "{}" if is_independent(a) else None,
        "The coupling of {cases} is close to independence, so it says nothing about ancestry: with "
        "`epsilon={epsilon:g}` (ε) all metacells have nearly the same descendants.",
        "Lower `epsilon`; and if an outlier or a batch shift dominates the distances, correct it or set `scale_cost`.",
    ),
    Diagnostic(
        "growth follows drift",
        lambda a, _: "{}" if a.growth_follows_drift else None,
        "Growth mostly follows drift in {cases}: all cells move one way, and those in front only seem to grow.",
        "Use `model='robust'`, which removes the drift.",
    ),
    Diagnostic(
        "shifted time point",
        lambda a, _: "{}" if a.is_shifted and not a.growth_follows_drift else None,
        "In {cases}, a shift of the whole time point makes most of the mean cost, which blurs the transitions.",
        "Use `model='robust'`, which removes the shift.",
    ),
    Diagnostic(
        "handful of ancestors",
        _bottleneck,
        "Some lineages descend from a handful of cells: {cases}. Their ancestry rests on those few.",
        "Check that those are not doublets or mislabelled, and remove them if they are.",
    ),
    Diagnostic(
        "growth at the limit",
        _capped,
        "The limit `max_growth={max_growth:g}`, and not the data, sets the growth of {cases}, and the surplus is "
        "traced to other types.",
        "Raise `max_growth` if such growth can be real.",
    ),
    Diagnostic(
        "no plausible ancestor",
        _orphans,
        "Some late cells have no plausible ancestor: {cases}. Their transport cost is unusually high.",
        "Every late cell must get ancestors, so doubt theirs: their true origin may not have been sampled.",
    ),
    Diagnostic(
        "no shared clone",
        lambda a, params: "{}" if params["clone_key"] is not None and a.pair.clone_share == 0 else None,
        "No clone is shared by the time points of {cases}, or only between types that `allowed` keeps apart, so "
        "transport alone decides there.",
        "If clones should span those time points, check that they have the same names in both.",
    ),
    Diagnostic(
        "doubtful alignment",
        _unaligned,
        "In {cases}, expression says little about position, so the spatial alignment may be turned or mirrored "
        "wrongly.",
        "Plot the aligned positions to check it, or leave `spatial_key` out.",
    ),
)


def failures(assessments: list[Assessment], params: Mapping[str, Any]) -> dict[Diagnostic, dict[int, str]]:
    """Give each diagnostic that some pairs fail, with the particulars of each of those pairs."""
    tested = {d: {pair: d.test(a, params) for pair, a in enumerate(assessments)} for d in DIAGNOSTICS}
    failed = {d: {pair: case for pair, case in cases.items() if case} for d, cases in tested.items()}
    return {diagnostic: cases for diagnostic, cases in failed.items() if cases}


def message(diagnostic: Diagnostic, cases: dict[int, str], timeline: Timeline, params: Mapping[str, Any]) -> str:
    """Put one diagnostic into words, for all the pairs that fail it."""
    texts = [case.format(timeline.pair_name(pair)) for pair, case in cases.items()]
    listed = "; ".join(texts[:_MOST_LISTED])
    if len(cases) == len(timeline.labels) - 1 > 3 and set(cases.values()) == {"{}"}:
        listed = f"all {len(cases)} pairs"
    elif len(texts) > _MOST_LISTED:
        listed += f" and {len(texts) - _MOST_LISTED} more (see `tm.get.diagnostics`)"
    return f"{diagnostic.words.format(cases=listed, **params)} {diagnostic.remedy}"


def warn_of_failures(assessments: list[Assessment], timeline: Timeline, params: Mapping[str, Any]) -> None:
    """Give one warning for each diagnostic that fails."""
    for diagnostic, cases in failures(assessments, params).items():
        warn(message(diagnostic, cases, timeline, params), diagnostic.category)


def _cells(assessment: Assessment, counts: sparse.csr_array, groups: Ints | list[int]) -> str:
    """Count the cells of some groups, and name the groups unless they are mere metacells."""
    cells = counted(int(counts.sum(axis=0)[groups].sum()), "cell")
    if assessment.names is None:
        return cells
    return f"{listing(assessment.names[groups], 4)} ({cells})".replace("{", "{{").replace("}", "}}")
