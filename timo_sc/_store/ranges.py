"""How far results move under other assumptions: gathered run by run, and read in the order of today's types."""

from __future__ import annotations

from typing import Any

import numpy as np

from timo_sc._core.arrays import Floats, Mask
from timo_sc._core.transport.chain import Normalize
from timo_sc._data import obs
from timo_sc._data.messages import note

from . import layout, signatures
from .by_span import BySpan
from .result import Result

RANGE_COLUMNS = ("range_low", "range_high", "stable", "factor")
#: Stored by position, so only ever append.
FACTORS = ("none", "model", "lambda1", "epsilon", "metacells", "contrary_prior", "several")

_ROUNDING = 1e-5  # a difference below this may be the solver's tolerance


class Range:
    """The least and the most that each of some estimates has been so far, and the factor that moved it furthest."""

    def __init__(self, estimate: Floats) -> None:
        self._estimate = self._low = self._high = estimate
        self._furthest = np.full(estimate.shape, _ROUNDING)
        self._factor = np.zeros(estimate.shape, np.int8)

    def add(self, values: Floats, factor: str) -> None:
        """Take in a run in which a `factor` was changed. "several" must move a value twice as far as any one alone."""
        self._low, self._high = np.fmin(self._low, values), np.fmax(self._high, values)
        distance = np.abs(values - self._estimate) / (2 if factor == "several" else 1)
        self._factor[distance > self._furthest] = FACTORS.index(factor)
        self._furthest = np.fmax(self._furthest, distance)

    def entry(self) -> dict[str, Any]:
        """Lay the range out for `uns`."""
        return {"low": self._low, "high": self._high, "factor": self._factor}


class Ranges(BySpan):
    """A stored `tl.sensitivity`."""

    def transitions(self, first: int, last: int, normalize: Normalize) -> dict[str, Any]:
        """Give the range columns of a span as tables of source × target types; none for a span that was not run."""
        if (span := self.spans.get((first, last))) is None:
            return {}
        # A joint mass is small wherever a type is rare, so its edge is judged as a share of the source.
        share, threshold = span["transitions"][normalize or "source"], self.params["threshold"]
        stable = (share["low"] >= threshold) | (share["high"] < threshold)
        return _columns(span["transitions"][normalize or "joint"], stable, self.type_order((first, last)))

    def growth(self, pair: int, by: str) -> dict[str, Any]:
        """Give the range columns of the growth of a pair's source types or metacells."""
        stored = self.spans[pair, pair + 1]["growth"][by]
        return _columns(stored, on_one_side(stored["low"], stored["high"]), self.growth_order(pair, by))


def on_one_side(low: Floats, high: Floats) -> Mask:
    """Tell which ranges of growth lie wholly above 1 or wholly below it."""
    return (low > 1 + _ROUNDING) | (high < 1 - _ROUNDING)


def read_ranges(result: Result, types: obs.Labels | None) -> Ranges | None:
    """Read the ranges, if there are any and, where `types` are given, they are of those types."""
    entry = layout.derived(result.adata, result.key, "sensitivity")
    if entry is None:
        return None
    codes = None if types is None else signatures.recognise(result, entry["types"], types)
    if types is not None and codes is None:
        note(f"no ranges: `tl.sensitivity` ran on other types than those now in obs[{types.key!r}]")
        return None
    spans = {(span["first"], span["last"]): span for span in layout.unnumbered(entry["spans"])}
    return Ranges(entry["params"], spans, codes)


def read_threshold(result: Result) -> float:
    """Read the probability from which the stored `tl.sensitivity` counts an edge as present."""
    return layout.plain(result.adata.uns[result.key]["sensitivity"]["params"])["threshold"]


def _columns(stored: dict[str, Any], stable: Mask, order: Any) -> dict[str, Any]:
    columns = stored["low"], stored["high"], stable, np.array(FACTORS, object)[stored["factor"]]
    return {name: values[order] for name, values in zip(RANGE_COLUMNS, columns, strict=True)}
