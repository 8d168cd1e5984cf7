"""What a bootstrap and a sensitivity analysis share: tables for each span, read in the order of today's types."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from timo_sc._core.arrays import Ints
from timo_sc._data.timeline import Span


@dataclass(frozen=True)
class BySpan:
    """A stored entry. `codes` gives the present code of each of its types, if the types in use are its own."""

    params: dict[str, Any]
    spans: dict[Span, dict[str, Any]]
    codes: Ints | None

    def type_order(self, span: Span) -> tuple[Ints, ...]:
        """Give the index that puts a stored table of source × target types in the present order."""
        return np.ix_(self._order(span, "source_types"), self._order(span, "target_types"))

    def growth_order(self, pair: int, by: str) -> Ints | slice:
        """Give the index that puts the stored growth of a pair's source types, or metacells, in the present order."""
        return self._order((pair, pair + 1), "source_types") if by == "type" else slice(None)

    def _order(self, span: Span, side: str) -> Ints:
        assert self.codes is not None
        return np.argsort(self.codes[self.spans[span][side]])
