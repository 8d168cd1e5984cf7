"""How much stands behind the results of a span: which transitions can occur, and on how many units each type rests."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from timo_sc._core.arrays import Floats, Ints, Mask, divide, indicator, reciprocal, sparse_counts
from timo_sc._data.timeline import Span

from .draws import Census
from .estimates import Estimates
from .replicates import Resampling


@dataclass(frozen=True)
class Evidence:
    """The `estimate` of a span, its cells by type, and the transitions that presence and known lineage make `possible`.

    Numbers of units are effective ones, (Σ m)² / Σ m² over their sizes m, so one that dominates is one. `n_units`
    counts the samples or clones behind each source type, and `n_samples` the samples behind the whole span; they are
    infinite where those are not drawn. `n_clones` counts the clones that link a source type to the next time point.
    """

    estimate: Estimates
    n_source: Ints
    n_target: Ints
    possible: Mask
    n_units: Floats
    n_samples: float
    n_clones: Floats
    clone_share: float

    @property
    def joint(self) -> Floats:
        """The estimated table of source × target types."""
        return np.asarray(self.estimate.joint.toarray().reshape(self.possible.shape))


def evidence_of(resampling: Resampling) -> list[Evidence]:
    """Gather the evidence of each span."""
    found = []
    for (first, last), estimate in zip(resampling.spans, resampling.estimate(), strict=True):
        early, late = resampling.times[first], resampling.times[last]
        n_samples = min(census.units.n_samples for census in resampling.times[first : last + 1])
        n_clones, clone_share = _n_clones(resampling, first), resampling.steps[first][1].clone_share
        joint = estimate.joint.toarray().reshape(len(early.n_cells), -1)
        # A type rests on the units of its own cells, and on those of the cells that descend from it.
        own, descendants = _n_units(early, np.eye(len(joint))), _n_units(late, joint * reciprocal(late.n_cells))
        # The error of the links enters the result in proportion to the share that they decide.
        linking = divide(np.where(n_clones > 0, n_clones, np.nan), clone_share**2)
        n_units = np.fmin.reduce([own, descendants, linking, np.full(len(joint), n_samples)])
        possible = _possible(resampling, (first, last))
        found.append(
            Evidence(estimate, early.n_cells, late.n_cells, possible, n_units, n_samples, n_clones, clone_share)
        )
    return found


def _n_units(census: Census, weights: Floats) -> Floats:
    """Count the units of a time point for each row of `weights`, which has a weight for the cells of each type."""
    groups = census.units.groups
    if groups is None or census.units.shared:
        return np.full(len(weights), np.nan)
    grouped = groups.of_cell >= 0
    counts = sparse_counts(census.types[grouped], groups.of_cell[grouped], (len(census.n_cells), groups.n))
    # Cells without a barcode are units of their own, but cells without a sample say nothing of how samples vary.
    single = np.zeros(len(census.n_cells)) if groups.are_samples else census.n_cells - counts.sum(axis=1)
    weights = weights * reciprocal(weights.max(axis=1))[:, None]  # those of a dying type would underflow
    squares = (weights @ (counts @ counts.T) * weights).sum(axis=1) + np.square(weights) @ single
    return divide(np.square(weights @ (counts.sum(axis=1) + single)), squares)


def _n_clones(resampling: Resampling, time: int) -> Floats:
    (problem, _), census = resampling.steps[time], resampling.times[time]
    if problem.source.clones is None or problem.target.clones is None:
        return np.zeros(len(census.n_cells))
    early = indicator(census.types, len(census.n_cells)) @ problem.source.clones
    per_founder = np.nan_to_num(divide(problem.target.clones.sum(axis=0), early.sum(axis=0)))
    descendants = early @ sparse.diags_array(per_founder)
    return np.nan_to_num(divide(descendants.sum(axis=1) ** 2, descendants.power(2).sum(axis=1)))


def _possible(resampling: Resampling, span: Span) -> Mask:
    reach = resampling.times[span[0]].populations
    for (problem, _), census in zip(resampling.steps[span[0] : span[1]], resampling.times[span[0] + 1 :], strict=False):
        n, allowed = census.populations.shape[1], problem.allowed
        children = (
            reach.any(axis=1, keepdims=True) if allowed is None else _linked(reach, allowed[: reach.shape[1], :n])
        )
        reach = np.asarray(children & census.populations.any(axis=0))
    return _linked(reach, resampling.times[span[1]].populations.T)


def _linked(first: Mask, second: Mask) -> Mask:
    """Compose two relations. A product of booleans would not use BLAS."""
    return np.asarray(first.astype(np.float32) @ second.astype(np.float32) > 0)
