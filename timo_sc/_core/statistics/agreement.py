"""How well a joint table of types predicts what clones show, given how their sisters differ."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from timo_sc._core.arrays import Floats, Ints, reciprocal, totals

from .sisters import Barcoded, Sisters

SCORES = (
    "ancestry_error",
    "ancestry_independent",
    "ancestry_staying",
    "growth_error",
    "fate_error",
    "fate_independent",
    "fate_staying",
)
#: With this many more pairs of one type, sisters are taken to be alike where none is seen.
_PAIRS_ALIKE = 2


@dataclass(frozen=True)
class ClonalTruth:
    """What the clones of two time points show, by type. `links` and `pairs` are the T and B of `sisters`.

    `barcoded` counts the barcoded early cells, and the shares are those among all cells.
    """

    links: Floats
    pairs: Floats
    barcoded: Floats
    early_shares: Floats
    late_shares: Floats
    #: The number of clones that are seen at both time points, and their early cells by type.
    n_clones: int
    followed: Floats

    @classmethod
    def of(cls, clones: sparse.csr_array, types: Ints, n_types: int, early: Ints, late: Ints) -> ClonalTruth:
        """Count the `early` and `late` cells. A cell with several barcodes is divided among them."""
        before, after = (Barcoded(clones[cells], types[cells], n_types) for cells in (early, late))
        sisters, barcoded = Sisters(before, after, most=np.inf), before.counts.sum(axis=0)
        shared = before.counts.sum(axis=1) * after.counts.sum(axis=1) > 0
        pairs = sisters.pairs + np.diag(_PAIRS_ALIKE * barcoded / max(barcoded.sum(), 1))
        early_shares, late_shares = (totals(side.types, None, n_types) / len(side.types) for side in (before, after))
        return cls(sisters.links, pairs, barcoded, early_shares, late_shares, int(shared.sum()), shared @ before.counts)

    def scores(self, estimate: Floats) -> dict[str, float]:
        """Score a joint table of types, and two baselines: independence, and every type descending from itself."""
        if not self.n_clones or not estimate.any():
            return {"n_clones": self.n_clones, **dict.fromkeys(SCORES, np.nan)}
        independent = np.outer(self.early_shares, self.late_shares)
        # A type that is new descends from all alike.
        staying = np.where(self.early_shares > 0, np.diag(self.late_shares), independent)
        seen = self.links / self.links.sum()
        scores = {"growth_error": self._growth_error(self._predicted(estimate), self._predicted(independent), seen)}
        for name, table in (("error", estimate), ("independent", independent), ("staying", staying)):
            predicted = self._predicted(table)
            scores[f"ancestry_{name}"] = float(1 - np.minimum(predicted, seen).sum())
            scores[f"fate_{name}"] = self._fate_error(predicted, seen)
        return {"n_clones": self.n_clones, **{name: scores[name] for name in SCORES}}

    def _predicted(self, joint: Floats) -> Floats:
        """Give the shares of the links to expect, if `joint` were the true table."""
        links = self.pairs * reciprocal(self.early_shares) @ joint
        return np.asarray(links / (links.sum() or 1))

    def _growth_error(self, predicted: Floats, without_growth: Floats, seen: Floats) -> float:
        """Give the RMSE of the late cells per barcoded early cell of each type, over that of assuming no growth."""
        error, baseline = (
            np.square((table - seen).sum(axis=1)) @ reciprocal(self.barcoded / self.barcoded.sum())
            for table in (predicted, without_growth)
        )
        return float(np.sqrt(error / baseline)) if baseline > 1e-12 else np.nan

    def _fate_error(self, predicted: Floats, seen: Floats) -> float:
        """Average the share of a type's late relatives that is misplaced, over the early cells of shared clones."""
        fates, truth = (table * reciprocal(table.sum(axis=1))[:, None] for table in (predicted, seen))
        return float(np.average(1 - np.minimum(fates, truth).sum(axis=1), weights=self.followed))
