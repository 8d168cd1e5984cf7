"""A stored bootstrap, read in the order of today's types."""

from __future__ import annotations

from typing import Any

from timo_sc._core.arrays import Floats, Ints
from timo_sc._core.transport.chain import Normalize
from timo_sc._data import obs
from timo_sc._data.messages import note, warn
from timo_sc._data.timeline import Span

from . import layout
from .by_span import BySpan
from .result import Result

INTERVAL_COLUMNS = ("se", "ci_low", "ci_high")
#: The replicates themselves are kept for this many transitions of each pair, those with the most mass.
N_KEPT = 30


class Intervals(BySpan):
    """A stored bootstrap."""

    def transitions(self, first: int, last: int, how: Normalize) -> dict[str, Floats]:
        """Give the interval columns of a span as tables of source × target types; none if it was not bootstrapped."""
        if (span := self.spans.get((first, last))) is None:
            return {}
        stored, order = span["transitions"][how or "joint"], self.type_order((first, last))
        return {name: stored[name][order] for name in INTERVAL_COLUMNS}

    def growth(self, pair: int, by: str) -> dict[str, Floats]:
        """Give the interval columns of the growth of a pair's source types or metacells."""
        stored, order = self.spans[pair, pair + 1][f"{by}_growth"], self.growth_order(pair, by)
        return {name: stored[name][order] for name in INTERVAL_COLUMNS}

    def draws(self, span: Span, how: Normalize) -> tuple[Ints, Ints, Floats]:
        """Give the source and target types of the largest transitions, and their replicates as columns."""
        assert self.codes is not None
        entry = self.spans[span]
        sources, targets = (
            self.codes[entry[side][entry["largest"][:, i]]] for i, side in enumerate(("source_types", "target_types"))
        )
        return sources, targets, entry["transitions"][how or "joint"]["draws"]


def read_intervals(result: Result, types: obs.Labels | None) -> Intervals | None:
    """Read the bootstrap, if there is one and, where `types` are given, it is of those types."""
    entry = layout.derived(result.adata, result.key, "bootstrap")
    if entry is None:
        return None
    codes = None if types is None else result.recognise(entry["types"], types)
    if types is not None and codes is None:
        note(f"no intervals: `tl.bootstrap` ran on other types than those now in obs[{types.key!r}]")
        return None
    if (samples := entry.get("samples")) is not None and _has_changed(result, samples):
        warn(
            f"Cells have changed their sample in obs[{samples['key']!r}], so the intervals are left out. "
            "Run `tm.tl.bootstrap` again."
        )
        return None
    spans = {(first, first + 1): pair for first, pair in enumerate(layout.unnumbered(entry["pairs"]))}
    spans |= {(span["first"], span["last"]): span for span in layout.unnumbered(entry.get("spans", {}))}
    return Intervals(entry["params"], spans, codes)


def _has_changed(result: Result, samples: dict[str, Any]) -> bool:
    if not obs.has_column(result.adata, samples["key"]):
        return False
    return result.recognise(samples, obs.labels(result.adata, samples["key"], "sample_key")) is None
