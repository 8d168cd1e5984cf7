"""How far transitions and growth move under other assumptions."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from timo_sc._core.arrays import Floats, totals
from timo_sc._core.transport.chain import NORMALIZATIONS, normalised
from timo_sc._data.obs import Labels
from timo_sc._data.timeline import Span
from timo_sc._model.assessment import assess
from timo_sc._model.fit import Fit

from .sensitivity import Setting
from .verdicts import ROUNDING, doubts

#: What can move a value. They are stored by position, so only ever append.
FACTORS = ("none", "model", "lambda1", "epsilon", "metacells", "contrary_prior", "several", "growth")


class _Range:
    """The least and the most that each of some estimates has been so far, and the factor that moved it furthest."""

    def __init__(self, estimate: Floats) -> None:
        self.estimate = self.low = self.high = estimate
        self.factor = np.zeros(estimate.shape, np.int8)
        self._furthest = np.full(estimate.shape, ROUNDING)

    def add(self, values: Floats, factor: str) -> None:
        """Take in a fit in which a `factor` was changed. "several" must move a value twice as far as any one alone."""
        self.low, self.high = np.fmin(self.low, values), np.fmax(self.high, values)
        distance = np.abs(values - self.estimate) / (2 if factor == "several" else 1)
        self.factor[distance > self._furthest] = FACTORS.index(factor)
        self._furthest = np.fmax(self._furthest, distance)


def gather(
    estimate: Fit, own: Setting, others: Iterable[tuple[Setting, Fit]], types: Labels, spans: list[Span]
) -> tuple[list[dict[str, Any]], pd.DataFrame]:
    """Give the ranges and the doubts of each span as they are stored, and a table of how much each setting changes."""
    ranges = {name: _Range(values) for name, values in _measure(estimate, estimate, types, spans).items()}
    joints = [((pair, pair + 1), "transitions", "joint") for pair in range(len(estimate.pairs))]
    rows = [{**asdict(own), "mass_moved": 0.0}]
    for setting, other in others:
        measured = _measure(other, estimate, types, spans)
        for name, values in measured.items():
            ranges[name].add(values, setting.factor(own))
        moved = np.mean([np.abs(measured[name] - ranges[name].estimate).sum() / 2 for name in joints])
        rows.append({**asdict(setting), "mass_moved": moved})
        del other  # the next one's couplings need its memory

    entries: dict[Span, dict[str, Any]] = {}
    assessments = assess(estimate, types)
    for first, last in spans:
        sources, targets = (estimate.type_sizes(time, types)[0] for time in (first, last))
        entries[first, last] = {"first": first, "last": last, "source_types": sources, "target_types": targets}
        entries[first, last]["doubts"] = doubts(estimate, assessments, types, (first, last))
    for (span, quantity, kind), found in ranges.items():
        entries[span].setdefault(quantity, {})[kind] = {"low": found.low, "high": found.high, "factor": found.factor}
    return list(entries.values()), pd.DataFrame(rows).astype({"model": "category", "graining": float}).rename(index=str)


def _measure(fit: Fit, estimate: Fit, types: Labels, spans: list[Span]) -> dict[tuple[Span, str, str], Floats]:
    """Work out every number that gets a range. Growth is that of the estimate's metacells, whatever the fit's."""
    values: dict[tuple[Span, str, str], Floats] = {}
    for span in spans:
        first, last = span
        joint = fit.type_mass(types, first, last)[2]
        for how in NORMALIZATIONS:
            values[span, "transitions", how or "joint"] = normalised(joint, how)
        if last == first + 1:
            of_cells = fit.chain.growth(first)[fit.codes[first]]
            values[span, "growth", "type"] = fit.type_growth(first, types)
            values[span, "growth", "metacell"] = totals(estimate.codes[first], of_cells) / estimate.sizes[first]
    return values
