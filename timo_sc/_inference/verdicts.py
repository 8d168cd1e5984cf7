"""What may be claimed. Sampling, assumptions and the diagnostics come together here, and nowhere else.

`tl.sensitivity` stores a doubt for each transition and growth rate that no range could settle. The tables of `get`
then widen its ranges by the bootstrap's intervals, and judge.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
import pandas as pd

from timo_sc._core.arrays import Floats, Ints, Mask, divide
from timo_sc._core.transport.chain import DIES_OUT, normalised
from timo_sc._data.obs import Labels
from timo_sc._data.timeline import Span
from timo_sc._model.assessment import HANDFUL, MOSTLY, Assessment
from timo_sc._model.diagnostics import at_the_cap, is_independent
from timo_sc._model.fit import Fit
from timo_sc._model.maturity import CLEARLY_YOUNGER

#: Doublets and mislabelled cells alone make transitions of about this probability.
PRESENT_ABOVE = 0.02
#: The field's usual cut-off for drawing a transition at all.
ABSENT_BELOW = 0.05
#: Fewer cells of a type may all be mislabelled.
_STRAYS = 3
#: A difference below this may be the solver's tolerance.
ROUNDING = 1e-5


class Doubt(IntEnum):
    """Why nothing is certified, whatever the range. The numbers are stored, so only ever append."""

    NONE = 0
    NOT_CONVERGED = 1
    INDEPENDENT = 2
    HANDFUL = 3
    DIES_OUT = 4
    AT_THE_CAP = 5
    NO_ANCESTOR = 6
    YOUNGER = 7
    OVERLAP = 8
    MATURING = 9


_WORDS = {
    Doubt.NONE: "",
    Doubt.NOT_CONVERGED: "the solver did not converge",
    Doubt.INDEPENDENT: "the coupling is close to independence",
    Doubt.HANDFUL: f"rests on fewer than {HANDFUL} cells",
    Doubt.DIES_OUT: "the source dies out",
    Doubt.AT_THE_CAP: "growth is at the limit of max_growth",
    Doubt.NO_ANCESTOR: "the target has no plausible ancestor",
    Doubt.YOUNGER: "a step back to a younger type",
    Doubt.OVERLAP: "as much flows back, so the types may only overlap",
    Doubt.MATURING: "its cells mature, which hides their growth",
}
#: These speak against claiming a transition, but not against ruling it out.
_ONE_SIDED = (Doubt.AT_THE_CAP, Doubt.NO_ANCESTOR, Doubt.YOUNGER, Doubt.OVERLAP)


def doubts(fit: Fit, assessments: list[Assessment], types: Labels, span: Span) -> dict[str, Ints]:
    """Give the doubt about each of a span's transitions, and about the growth of a pair's types and metacells."""
    first, last = span
    found = {"transitions": _transition_doubts(fit, assessments[first:last], types, span)}
    if last == first + 1:
        pair, (present, n_cells) = assessments[first], fit.type_sizes(first, types)
        sources, targets, joint = fit.type_mass(types, first, last)
        leaving = (normalised(joint, "source") * (sources[:, None] != targets)).sum(axis=1)
        of_type = {
            Doubt.AT_THE_CAP: at_the_cap(pair),
            # The penalty then sets how many of the later cells are credited to a parent.
            Doubt.MATURING: sources[(leaving > PRESENT_ABOVE) & pair.maturation_decided],
        }
        found["type"] = _growth_doubts(pair, present, n_cells, fit.type_growth(first, types), of_type)
        commonest = pair.source_counts.argmax(axis=1)
        found["metacell"] = _growth_doubts(pair, commonest, fit.sizes[first], pair.growth, of_type)
    return found


def _transition_doubts(fit: Fit, steps: list[Assessment], types: Labels, span: Span) -> Ints:
    first, last = span
    (sources, n_early), (targets, n_late) = fit.type_sizes(first, types), fit.type_sizes(last, types)
    joint = fit.type_mass(types, first, last)[2]
    age = _mean_time_step(fit, types)
    younger = age[targets] < age[sources, None] - CLEARLY_YOUNGER
    # Transport takes the shortest paths, so it sends cells both ways only where the embedding mixes two types.
    back = pd.DataFrame(joint.T, targets, sources).reindex(index=sources, columns=targets, fill_value=0)
    by_clones = np.all([step.clones_decided for step in steps])
    # What a type at the cap cannot supply to its descendants is traced to the other types.
    capped = np.isin(sources, at_the_cap(steps[0]))
    surplus = ~capped[:, None] & (normalised(joint, "source")[capped] > MOSTLY).any(axis=0)
    return _first_of(
        {
            Doubt.NOT_CONVERGED: not all(step.pair.converged for step in steps),
            Doubt.INDEPENDENT: any(map(is_independent, steps)),
            Doubt.HANDFUL: (n_early[:, None] < HANDFUL) | (n_late < HANDFUL),
            Doubt.DIES_OUT: (joint.sum(axis=1) < DIES_OUT * n_early / n_early.sum())[:, None],
            Doubt.AT_THE_CAP: surplus,
            Doubt.YOUNGER: younger & ~by_clones,
            Doubt.NO_ANCESTOR: np.isin(targets, steps[-1].orphans[0]),
            Doubt.OVERLAP: (back.to_numpy() > joint / 2) & (sources[:, None] != targets) & ~by_clones,
        }
    )


def _mean_time_step(fit: Fit, types: Labels) -> Floats:
    """Say when each type is common, over the whole course. A few young cells that are sampled late hardly move this."""
    shares = np.array([fit.counts(types, time).sum(axis=0) / sizes.sum() for time, sizes in enumerate(fit.sizes)])
    return divide(np.arange(len(shares)) @ shares, shares.sum(axis=0))


def _growth_doubts(
    assessment: Assessment, kind: Ints, n_cells: Ints, growth: Floats, of_type: dict[Doubt, Ints]
) -> Ints:
    return _first_of(
        {
            Doubt.NOT_CONVERGED: not assessment.pair.converged,
            Doubt.INDEPENDENT: is_independent(assessment),
            Doubt.HANDFUL: n_cells < HANDFUL,
            Doubt.DIES_OUT: growth < DIES_OUT,
            **{doubt: np.isin(kind, doubted) for doubt, doubted in of_type.items()},
        }
    )


def _first_of(doubts: dict[Doubt, Any]) -> Ints:
    return np.select(np.broadcast_arrays(*doubts.values()), list(doubts), Doubt.NONE).astype(np.int8)


@dataclass(frozen=True)
class Bounds:
    """The bootstrap's interval of some values, and their range under other assumptions."""

    ci_low: Floats
    ci_high: Floats
    range_low: Floats
    range_high: Floats

    @classmethod
    def of(cls, columns: dict[str, Any]) -> Bounds:
        """Pick them from the columns of a table."""
        return cls(*(columns[name] for name in ("ci_low", "ci_high", "range_low", "range_high")))

    def together(self, most: float = np.inf) -> tuple[Floats, Floats]:
        """Widen the range by half the interval at each end. A lopsided interval may reach further still."""
        half = (self.ci_high - self.ci_low) / 2
        low, high = np.fmin(self.range_low - half, self.ci_low), np.fmax(self.range_high + half, self.ci_high)
        return low.clip(0, most), high.clip(0, most)


def of_transitions(
    fit: Fit, types: Labels, span: Span, forward: Bounds, backward: Bounds, doubt: Ints
) -> dict[str, np.ndarray]:
    """Judge transitions by their share of the source's descendants (`forward`) and of the target's ancestors."""
    low, high = forward.together(1)
    small = high < ABSENT_BELOW
    # A rare type may stem wholly from a common one, and yet be a small share of its descendants.
    feeds_target = backward.range_high >= ABSENT_BELOW
    present = (low > PRESENT_ABOVE) & (doubt == Doubt.NONE)
    absent = small & ~present & ~feeds_target & np.isin(doubt, (Doubt.NONE, *_ONE_SIDED))
    settled_but_for_sampling = (forward.range_low > PRESENT_ABOVE) | (forward.range_high < ABSENT_BELOW)
    reasons = [
        (present, _rests_on(fit, types, span, present)),
        (absent, ""),
        (~np.isin(doubt, (Doubt.NONE, *_ONE_SIDED)) | (low > PRESENT_ABOVE), _words(doubt)),
        (small, "rare for the source, but may matter to the target"),
        (settled_but_for_sampling, "too few cells to tell"),
    ]
    return {
        "verdict": np.select([present, absent], ["present", "absent"], "undecided").astype(object),
        "reason": _first_reason(reasons),
    }


def of_growth(bounds: Bounds, doubt: Ints) -> dict[str, np.ndarray]:
    """Judge growth rates by the side of 1 that they lie on."""
    low, high = bounds.together()
    certified = on_one_side(low, high) & (doubt == Doubt.NONE)
    reasons = [
        (certified, ""),
        (doubt != Doubt.NONE, _words(doubt)),
        (~on_one_side(bounds.ci_low, bounds.ci_high), "no change beyond sampling noise"),
        (on_one_side(bounds.range_low, bounds.range_high), "too few cells to tell"),
    ]
    return {
        "low": low,
        "high": high,
        "verdict": np.where(certified, np.where(low > 1, "gains", "loses"), "undecided").astype(object),
        "reason": _first_reason(reasons),
    }


def on_one_side(low: Floats, high: Floats) -> Mask:
    """Tell which ranges of growth lie wholly above 1 or wholly below it."""
    return (low > 1 + ROUNDING) | (high < 1 - ROUNDING)


def _rests_on(fit: Fit, types: Labels, span: Span, asked: Mask) -> np.ndarray:
    """Say what the `asked` changes of type rest on: clones, or that growth alone does not explain the shares."""
    words = np.full(asked.shape, "", object)
    if all(pair.clone_share > MOSTLY for pair in fit.pairs[slice(*span)]):
        words[asked] = "shown by clones"
        return words
    sources, targets = (fit.type_sizes(time, types)[0] for time in span)
    early, late = (fit.counts(types, time).sum(axis=0) for time in span)
    # No growth makes a type appear or vanish, and a few strays at one end are as good as none.
    gain = np.where(np.minimum(early, late) >= _STRAYS, divide(late, early), np.nan)
    for row, column in np.argwhere(asked):
        source, target = sources[row], targets[column]
        if source != target and np.isfinite(fold := gain[target] / gain[source]):
            faster, slower = (target, source) if fold >= 1 else (source, target)
            times = float(f"{max(fold, 1 / fold):.2g}")
            words[row, column] = f"unless {types.names[faster]} outgrows {types.names[slower]} {times:g}-fold"
    return words


def _first_reason(reasons: list[tuple[Mask, Any]]) -> np.ndarray:
    conditions, words = zip(*reasons, strict=True)
    return np.select(conditions, words, "depends on the assumptions").astype(object)


def _words(doubt: Ints) -> np.ndarray:
    return np.array([_WORDS[each] for each in Doubt], object)[doubt]
