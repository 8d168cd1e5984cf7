"""Telling the user what is doubtful about the couplings: one warning for each kind, over all pairs."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from timo_sc._core.arrays import Ints
from timo_sc._data.clones import FEW_CLONES
from timo_sc._data.messages import listing, warn

from .assessment import MOSTLY, Assessment
from .fit import Findings
from .study import Study

_INDEPENDENT_BELOW = 0.1
_NOTABLE_IN_CONTINUUM = 0.3
_HANDFUL = 10
_MANY_CELLS = 20  # in a clone
_UNALIGNED_BELOW = 0.2
_MOST_LISTED = 6


@dataclass(frozen=True)
class Doubts:
    """A solved study. `names` are those of its populations, and `cell_names` those of the object's cells."""

    study: Study
    assessments: list[Assessment]
    findings: list[Findings]
    names: pd.Index | None
    cell_names: pd.Index
    cap_is_preset: bool

    def warn(self) -> None:
        """Give every warning that applies."""
        for check in (
            self._convergence,
            self._far_cells,
            self._independence,
            self._drift,
            self._continuum,
            self._bottlenecks,
            self._capped,
            self._orphans,
            self._clones,
            self._few_clones,
            self._alignment,
        ):
            if message := check():
                warn(message)

    def _convergence(self) -> str | None:
        failed = {i: check.pair for i, check in enumerate(self.assessments) if not check.pair.converged}
        if not failed:
            return None
        worst = max(failed.values(), key=lambda pair: pair.residual)
        subject = "The pair {} has" if len(failed) == 1 else "The couplings of {} have"
        which = "its" if len(failed) == 1 else "the largest"
        return (
            f"{subject.format(self._pairs(list(failed)))} not converged: {which} "
            f"residual is {worst.residual:.2g} after {worst.n_iter} steps, above `tol={self.study.model.tol:g}`. "
            "Raise `max_iter`, or use a larger `epsilon`."
        )

    def _far_cells(self) -> str | None:
        pairs = [i for i, found in enumerate(self.findings) if len(found.far_cells)]
        if not pairs:
            return None
        cells = pd.unique(np.concatenate([found.far_cells for found in self.findings]))
        return (
            f"Most of the mean cost in {self._pairs(pairs)} comes from {_count(len(cells), 'far cell')} "
            f"({listing(self.cell_names[cells], 5)}), which blurs every transition there. Remove such outliers, "
            "or pass `scale_cost='median'`."
        )

    def _independence(self) -> str | None:
        pairs = [i for i, check in enumerate(self.assessments) if check.dependence < _INDEPENDENT_BELOW]
        if not pairs:
            return None
        if self._clones_decided(pairs):
            return (
                f"The coupling of {self._pairs(pairs)} is close to independence, so it says nothing about ancestry: "
                "cells of one clone are no more alike than any others. Check that `clone_key` names lineage barcodes."
            )
        return (
            f"The coupling of {self._pairs(pairs)} is close to independence, so it says nothing about ancestry: with "
            f"`epsilon={self.study.model.epsilon:g}` (ε) all metacells have nearly the same descendants. Lower "
            "`epsilon`; and if an outlier or a batch shift dominates the distances, correct it or set `scale_cost`."
        )

    def _drift(self) -> str | None:
        if self.study.model.remove_drift:
            return None
        following = [i for i, check in enumerate(self.assessments) if check.invents_growth(self.study.model)]
        shifted = [i for i, check in enumerate(self.assessments) if self._is_shifted(check)]
        parts = []
        if following:
            most = max(self.assessments[i].drift_share for i in following)
            parts.append(
                f"Growth mostly follows drift in {self._pairs(following)} (`drift_share` up to {most:.0%}): all cells "
                "move one way, and those in front only seem to grow."
            )
        if shifted:
            parts.append(
                f"In {self._pairs(shifted)}, a shift of the whole time point makes most of the mean cost, "
                "which blurs the transitions."
            )
        return " ".join([*parts, "Use `model='robust'`, which removes the drift."]) if parts else None

    def _is_shifted(self, check: Assessment) -> bool:
        scaled = isinstance(self.study.model.scale_cost, str)
        return scaled and min(check.pair.matrix.shape) > 1 and check.shift_share > MOSTLY and not len(check.orphans[0])

    def _continuum(self) -> str | None:
        pairs = [
            i
            for i, check in enumerate(self.assessments)
            if check.pair.continuum_growth > _NOTABLE_IN_CONTINUUM and not check.clones_decided
        ]
        if not pairs:
            return None
        return (
            f"In {self._pairs(pairs)}, growth differs between types that are stages of one continuum. Snapshots cannot "
            "tell that from cells moving on, so do not report this growth without clones or other evidence. "
            "For ancestry along a continuum, use `lambda1=1` or more."
        )

    def _bottlenecks(self) -> str | None:
        cases, pairs = [], set()
        for i, check in enumerate(self.assessments):
            late, n_early = check.lineage_counts.sum(axis=0), check.pair.source_sizes.sum()
            for group, ancestors in zip(*check.ancestors, strict=True):
                # In a small sample every type has few ancestors, so the number must also be small for the sample.
                without_growth = late[group] / late.sum() * n_early
                if ancestors < min(_HANDFUL, without_growth / 3) or ancestors < min(_HANDFUL / 2, n_early / 5):
                    pairs.add(i)
                    cells = self._cells(check.lineage_counts, [group])
                    cases.append((ancestors, f"{cells} in {self._pairs([i])} from about {ancestors:.0f}"))
        if not cases:
            return None
        if self._clones_decided(pairs):
            remedy = "Clones decided it, which `max_growth` does not limit, so check their barcodes"
        elif np.isinf(self.study.model.max_growth):
            remedy = "Use `model='robust'`, which limits growth"
        else:
            remedy = "Lower `max_growth`"
        return (
            f"Some lineages descend from a handful of cells: {_some([text for _, text in sorted(cases)])}. "
            f"Their ancestry rests on those few. {remedy}, unless you trust them."
        )

    def _capped(self) -> str | None:
        cap, cases = self.study.model.max_growth, []
        if np.isinf(cap) or not self.cap_is_preset:
            return None
        for i, check in enumerate(self.assessments):
            sizes, growth = check.population_growth
            # To hold back a few stray cells is what the cap is for.
            if len(groups := np.flatnonzero(np.isclose(growth, cap, rtol=1e-4) & (sizes >= _HANDFUL))):
                cases.append(f"{self._cells(check.source_counts, groups)} in {self._pairs([i])}")
        if not cases:
            return None
        return (
            f"The limit `max_growth={cap:g}`, and not the data, sets the growth of {_some(cases)}. Their intervals do "
            "not show that, and the surplus is traced to other types. Raise the limit if such growth can be real."
        )

    def _orphans(self) -> str | None:
        found = {i: check.orphans for i, check in enumerate(self.assessments) if len(check.orphans[0])}
        if not found:
            return None
        cases = [
            f"{self._cells(self.assessments[i].target_counts, groups)} in {self._pairs([i])}"
            for i, (groups, _) in found.items()
        ]
        return (
            f"Some late cells have no plausible ancestor: {_some(cases)}. Their transport cost is unusually high, "
            f"up to {max(excess.max() for _, excess in found.values()):.3g} times the median. Every late cell must "
            "get ancestors, so doubt theirs; their true origin may not have been sampled."
        )

    def _clones(self) -> str | None:
        pairs = [i for i, check in enumerate(self.assessments) if check.pair.clone_share == 0]
        if self.study.clones is None or not pairs:
            return None
        permitted = "" if self.study.allowed is None else ", or only between types that `allowed` keeps apart"
        return (
            f"No clone is shared by the time points of {self._pairs(pairs)}{permitted}, "
            "so transport alone decides there."
        )

    def _few_clones(self) -> str | None:
        clones = self.study.clones
        if clones is None or clones.shape[1] >= FEW_CLONES or clones.nnz < _MANY_CELLS * clones.shape[1]:
            return None
        return (
            f"`clone_key` has only {_count(clones.shape[1], 'clone')}, for {_count(clones.nnz, 'cell')}. If those are "
            "batches or states and not lineages, they blur the transitions: leave `clone_key` out."
        )

    def _alignment(self) -> str | None:
        pairs = []
        for i, check in enumerate(self.assessments):
            by_chance = 2 / np.sqrt(min(check.pair.matrix.shape))  # a few metacells can be turned to agree anyhow
            if check.pair.spatial_agreement < max(_UNALIGNED_BELOW, by_chance):
                pairs.append(i)
        if not pairs:
            return None
        return (
            f"In {self._pairs(pairs)}, expression says little about position, so the spatial alignment may be turned "
            "or mirrored wrongly. Plot the aligned positions to check it, or leave `spatial_key` out."
        )

    def _clones_decided(self, pairs: Iterable[int]) -> bool:
        return all(self.assessments[i].clones_decided for i in pairs)

    def _pairs(self, pairs: list[int]) -> str:
        if len(pairs) == len(self.assessments) > 3:
            return f"all {len(pairs)} pairs"
        return _some([self.study.timeline.pair_name(pair) for pair in pairs], ", ")

    def _cells(self, counts: sparse.csr_array, groups: Ints | list[int]) -> str:
        """Count the cells of some groups, and name the groups unless they are mere metacells."""
        cells = _count(int(counts.sum(axis=0)[groups].sum()), "cell")
        return cells if self.names is None else f"{listing(self.names[groups], 4)} ({cells})"


def _count(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'s' * (n != 1)}"


def _some(texts: list[str], separator: str = "; ") -> str:
    more = f" and {len(texts) - _MOST_LISTED} more (see `tm.get.diagnostics`)" if len(texts) > _MOST_LISTED else ""
    return separator.join(texts[:_MOST_LISTED]) + more
