"""Asking the data whether barcodes are lineages at all."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from scipy import sparse

from timo_sc._core.arrays import Floats, Ints, reciprocal, totals
from timo_sc._core.statistics.sisters import Barcoded
from timo_sc._data.clones import dominant_clone
from timo_sc._data.course import Course
from timo_sc._data.messages import warn
from timo_sc._data.obs import Labels
from timo_sc._data.timeline import Timeline
from timo_sc._warnings import ModelWarning

from .clones import states

#: A clone with this share of a type has all of it, but for mislabelled cells.
_WHOLE = 0.8
#: A type of fewer cells may well be one clone.
_LEAST_TYPE = 30
#: Unrelated clones reach this many standard errors of association about once in a hundred pairs.
_SIGNIFICANT = 4.0
#: In simulated trees and in blood cells, association is at least 0.09 times the product of the sisters' likenesses.
#: Numbering clones by size leaves under 0.01.
_LEAST_ASSOCIATION = 0.02
#: With clones × that product above this, those courses always reach `_SIGNIFICANT`.
_ENOUGH_POWER = 40.0
#: Fewer clones outside the commonest type cannot show an association.
_LEAST_VARIETY = 10
#: Sisters in those courses are at least 0.12 alike at some time. So many unrelated cells seldom reach 0.08.
_UNALIKE, _LEAST_SISTERS = 0.08, 200
#: Where each library counts from 1, nearly every number of the shorter list is in the longer. That is a sign in
#: itself, so less power will do, though not the little that a few dozen old clones of all types have.
_NESTED, _POWER_IF_NESTED = 0.9, 5.0
#: Barcodes of one clone occur together as often as each is detected, which is more often than this.
_TOGETHER = 0.4
#: So many cells with several barcodes, among so many entries of the matrix, are enough to tell.
_FEWEST_PROBES, _MOST_PROBES, _MOST_ENTRIES = 30, 200, 50_000


def check_clones(course: Course) -> None:
    """Warn if a course's barcodes do not look like lineages, or show no sisters."""
    clones, timeline = course.clones, course.timeline
    if clones is None:
        return
    if course.populations is not None:
        types = [course.populations[cells] for cells in timeline.cells]
    else:
        types = [
            states(course.population_of(time), course.centroids_at(time), totals(codes, None))[codes]
            for time, codes in enumerate(course.codes)
        ]
    counts = _counts(clones, timeline, types)
    _doubt(clones, timeline, types, counts)
    sizes = [each.sum(axis=1) for each in counts]
    lone = [
        timeline.pair_name(t) for t, (early, late) in enumerate(pairwise(sizes)) if early.max() == 1 and early @ late
    ]
    if lone:
        warn(
            f"No clone has two cells at the earlier time of {'; '.join(lone)}, so nothing shows how sisters differ. "
            "A clone's early cell was assumed to be of the same type as its ancestors, which holds if it was marked "
            "just before. If clones are older, false changes of type can appear: bar them with `allowed`.",
            ModelWarning,
        )


def for_scoring(clones: sparse.csr_array, timeline: Timeline, types: Labels) -> sparse.csr_array:
    """Check clones that are to be a truth. A dominant one is left out, as it would say that all descend from all."""
    if found := dominant_clone(clones, timeline):
        warn(f"{found[1]} It would decide every score, and so is left out.")
        return clones[:, np.delete(np.arange(clones.shape[1]), found[0])]
    codes = [types.codes[cells] for cells in timeline.cells]
    _doubt(clones, timeline, codes, _counts(clones, timeline, codes))
    return clones


def _counts(clones: sparse.csr_array, timeline: Timeline, types: list[Ints]) -> list[sparse.csr_array]:
    """Count the cells of each time point, as clones × types."""
    return [
        Barcoded(clones[cells], own, own.max() + 1).distinct for cells, own in zip(timeline.cells, types, strict=True)
    ]


def _doubt(clones: sparse.csr_array, timeline: Timeline, types: list[Ints], counts: list[sparse.csr_array]) -> None:
    """Give one warning, for the likeliest reason why barcodes with these `counts` are no lineages."""
    if _barcodes_disagree(clones):
        doubt = (
            "Many cells have several barcodes, but cells that share one seldom share another. If the matrix holds "
            "stray molecules, pass their counts and not 0 and 1, or keep each cell's commonest barcode. If it holds "
            "genes or scores, pass the barcodes."
        )
    elif found := dominant_clone(clones, timeline):
        doubt = found[1]
    elif n_cells := _clone_of_whole_types(counts, types):
        doubt = (
            f"One clone ({n_cells:,} cells) holds nearly all cells of a type, at several time points. If its label "
            "means no barcode, make it a missing value. If the labels are cell types or clusters, pass the barcodes."
        )
    elif pairs := [timeline.pair_name(pair) for pair in _unrelated_pairs(counts)]:
        doubt = (
            f"In {'; '.join(pairs)}, a clone's early and late cells are no more related than at random. If clones "
            "were numbered anew in each library, name them by their sequence. Check that `clone_key` does not hold "
            "batches or counts."
        )
    else:
        return
    warn(f"The clones do not look like lineages, and may mislead. {doubt}")


def _barcodes_disagree(clones: sparse.csr_array) -> bool:
    """Tell whether cells have many barcodes that do not occur together in others."""
    sample = clones[:: -(-clones.nnz // _MOST_ENTRIES)]
    per_cell = np.diff(sample.indptr)
    starts = sample.indptr[:-1][per_cell > 1]
    if len(starts) < np.count_nonzero(per_cell) / 4:  # doublets are fewer
        return False
    starts = starts[:: -(-len(starts) // _MOST_PROBES) or 1]
    first, second = (sample[:, sample.indices[starts + i]] for i in (0, 1))
    together, possible = first.multiply(second).sum(axis=0) - 1, np.minimum(first.sum(axis=0), second.sum(axis=0)) - 1
    seen_again = possible > 0
    return bool(seen_again.sum() >= _FEWEST_PROBES and np.mean(together[seen_again] / possible[seen_again]) < _TOGETHER)


def _clone_of_whole_types(counts: list[sparse.csr_array], types: list[Ints]) -> int:
    """Count the cells of the largest clone that is nearly all of a type at two time points; 0 if there is none."""
    n_times = np.zeros(counts[0].shape[0], int)
    for each, own in zip(counts, types, strict=True):
        entries, sizes = each.tocoo(), np.bincount(own)
        if np.count_nonzero(sizes) > 1:
            whole = (entries.data >= _WHOLE * sizes[entries.col]) & (entries.data >= _LEAST_TYPE)
            n_times[np.unique(entries.row[whole])] += 1
    return int(np.sum([each[n_times > 1].sum(axis=1) for each in counts], axis=0).max(initial=0))


def _unrelated_pairs(counts: list[sparse.csr_array]) -> list[int]:
    """List the pairs in which the types of clones are unrelated, where those of lineages would have shown it."""
    likeness = np.array([_likeness(each) for each in counts])
    # Old clones may come to hold all types alike, but random labels do so from the start.
    at_random = not (likeness >= _UNALIKE).any()
    expected = np.nan_to_num(np.maximum(likeness, 0))
    return [
        pair
        for pair, (early, late) in enumerate(pairwise(counts))
        if _unrelated(
            early, late, expected[pair] * expected[pair + 1], at_random and np.isfinite(likeness[pair : pair + 2]).all()
        )
    ]


def _unrelated(early: sparse.csr_array, late: sparse.csr_array, expected: float, at_random: bool) -> bool:
    """Test one pair, given the association `expected` of its sisters, and whether those are alike only `at_random`."""
    present = [side.sum(axis=1) > 0 for side in (early, late)]
    shared = present[0] & present[1]
    n = int(shared.sum())
    if n < 2:
        return False
    before, after = (side[shared].multiply(1 / side[shared].sum(axis=1)[:, None]).tocsr() for side in (early, late))
    if _association(before, after) > max(_SIGNIFICANT * np.sqrt(2) / n, _LEAST_ASSOCIATION * expected):
        return False
    varied = n - max(before.sum(axis=0).max(), after.sum(axis=0).max()) >= _LEAST_VARIETY
    nested = n >= _NESTED * min(side.sum() for side in present)
    if at_random and min(_n_sisters(early), _n_sisters(late)) >= _LEAST_SISTERS:
        return True
    return bool(varied and n * expected >= (_POWER_IF_NESTED if nested else _ENOUGH_POWER))


def _n_sisters(counts: sparse.csr_array) -> float:
    sizes = counts.sum(axis=1)
    return float(sizes[sizes > 1].sum())


def _likeness(counts: sparse.csr_array) -> float:
    """Give Cohen's κ for the types of two sisters: 0 by chance, and 1 if always the same. NaN if it cannot be told."""
    sizes = counts.sum(axis=1)
    cells = (sizes > 1) @ counts
    if np.count_nonzero(cells) < 2:
        return np.nan
    same = (counts.power(2).sum(axis=1) - sizes) @ reciprocal(sizes - 1) / cells.sum()
    chance = np.square(cells / cells.sum()).sum()
    return float((same - chance) / (1 - chance))


def _association(first: sparse.csr_array, second: sparse.csr_array) -> float:
    """Give the RV coefficient of two tables of n rows, less its bias. By chance it is 0, give or take √2 / n."""

    def covariance(x: sparse.csr_array, y: sparse.csr_array) -> Floats:
        return np.asarray((x.T @ y).toarray() / x.shape[0] - np.outer(x.mean(axis=0), y.mean(axis=0)))

    own = covariance(first, first), covariance(second, second)
    by_chance = np.trace(own[0]) * np.trace(own[1]) / (first.shape[0] - 1)
    scale = np.linalg.norm(own[0]) * np.linalg.norm(own[1])
    return float((np.square(covariance(first, second)).sum() - by_chance) / scale) if scale > 1e-12 else 0.0
