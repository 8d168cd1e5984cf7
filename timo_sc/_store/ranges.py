"""A stored `tl.sensitivity`, read in the order of today's types."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

import numpy as np

from timo_sc._core.arrays import Ints, Mask
from timo_sc._core.transport.chain import Normalize
from timo_sc._data import arguments, obs
from timo_sc._data.messages import note
from timo_sc._data.timeline import Span
from timo_sc._inference.ranges import FACTORS
from timo_sc._inference.sensitivity import Grid
from timo_sc._inference.verdicts import on_one_side

from . import layout
from .by_span import BySpan
from .result import Result

RANGE_COLUMNS = ("range_low", "range_high", "stable", "factor")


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

    def doubts(self, span: Span, of: str) -> Ints:
        """Give the doubts about a span's "transitions", or about its growth by "type" or "metacell"."""
        order = self.type_order(span) if of == "transitions" else self.growth_order(span[0], of)
        return np.asarray(self.spans[span]["doubts"][of])[order]


def read_ranges(result: Result, types: obs.Labels | None) -> Ranges | None:
    """Read the ranges, if there are any and, where `types` are given, they are of those types."""
    entry = layout.derived(result.adata, result.key, "sensitivity")
    if entry is None:
        return None
    codes = None if types is None else result.recognise(entry["types"], types)
    if types is not None and codes is None:
        note(f"no ranges: `tl.sensitivity` ran on other types than those now in obs[{types.key!r}]")
        return None
    spans = {(span["first"], span["last"]): span for span in layout.unnumbered(entry["spans"])}
    return Ranges(entry["params"], spans, codes)


def missing_steps(intervals: BySpan | None, ranges: Ranges | None, span: Span) -> list[str]:
    """Name the steps that a span's verdicts still need. Ranges without doubts are of 0.2.0, and too narrow."""
    done = {
        "tl.bootstrap": intervals is not None and span in intervals.spans,
        "tl.sensitivity": ranges is not None and "doubts" in ranges.spans.get(span, {}),
    }
    return [step for step in done if not done[step]]


def read_grid(result: Result) -> Grid:
    """Give the grid of the last `tl.sensitivity`, or else the default one."""
    if (entry := layout.derived(result.adata, result.key, "sensitivity")) is None:
        return Grid(seed=arguments.seed(0))
    return Grid(**{field.name: np.asarray(entry["params"][field.name]).tolist() for field in fields(Grid)})


def _columns(stored: dict[str, Any], stable: Mask, order: Any) -> dict[str, Any]:
    columns = stored["low"], stored["high"], stable, np.array(FACTORS, object)[stored["factor"]]
    return {name: values[order] for name, values in zip(RANGE_COLUMNS, columns, strict=True)}
