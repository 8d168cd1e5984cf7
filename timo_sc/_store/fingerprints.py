"""Fingerprints of what a result rests on. They ignore the names of labels and the order of the cells.

Stored results rely on these values, so none may change.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from timo_sc._core.arrays import Floats, Ints, group_means, scrambled, totals
from timo_sc._data.course import Course
from timo_sc._data.embedding import Embedding
from timo_sc._data.obs import Labels
from timo_sc._data.space import Space
from timo_sc._model.fit import Fit

from . import layout


def of_course(course: Course, fit: Fit, populations: Labels | None) -> dict[str, Any]:
    """Describe what the couplings rest on besides their metacells, which are stored with them."""
    found: dict[str, Any] = {}
    if populations is not None and (
        fit.model.uses_populations or course.allowed is not None or course.clones is not None
    ):
        found["populations"] = of_labels(fit, populations)
    if course.allowed is not None:
        found["allowed"] = course.allowed
    if course.clones is not None:
        found["clones"] = of_clones(fit.index, course.clones)
    if course.space is not None:
        found["positions"] = of_positions(course.space, course.codes)
    return found


def of_cells(course: Course) -> float:
    """Sum up all that metacells are built from."""
    total = 0.0
    for time, cells in enumerate(course.timeline.cells):
        sums = np.einsum("ij->i", course.embedding.at(time)).astype(np.float32)
        if course.space is not None:
            sums += course.space.weight * np.square(course.space.positions[time]).sum(axis=1).round(3)
        kinds = 0 if course.types is None else course.types.codes[cells].astype(np.int64) + 1
        total += scrambled(sums.view(np.uint32).astype(np.int64) + (np.int64(time * 4_096 + kinds) << 32)).sum()
    return float(total)


def of_labels(fit: Fit, labels: Labels, embedding: Embedding | None = None) -> dict[str, Any]:
    """Mark each label with the metacells that its cells lie in and, given the `embedding`, with their coordinates."""
    counts = fit.counts(labels)
    marks = scrambled(np.arange(counts.shape[0])) @ counts
    fingerprint = {"key": labels.key, "names": layout.texts(labels.names), "marks": marks}
    if embedding is not None:
        cells = fit.timeline.cells
        bits = np.concatenate([embedding.first_coordinate(t).view(np.uint32) for t in range(len(cells))])
        fingerprint["cell_marks"] = totals(labels.codes[np.concatenate(cells)], scrambled(bits), len(labels.names))
    return fingerprint


def of_clones(index: Ints, clones: sparse.csr_array) -> float:
    """Sum up which metacells the cells of each clone lie in."""
    marks = (scrambled(index) * (index >= 0)) @ (clones != 0)
    return float(scrambled(marks[marks > 0].astype(np.int64)).sum())


def of_positions(space: Space, codes: list[Ints]) -> Floats:
    """Give the mean position of each metacell."""
    return np.vstack([group_means(*side, side[1].max() + 1) for side in zip(space.positions, codes, strict=True)])


def match(then: dict[str, Any], now: dict[str, Any]) -> Ints | None:
    """Give the present code of each label of a fingerprint, or None if the labels now divide the cells otherwise."""
    marks = [side["cell_marks" if "cell_marks" in now else "marks"] for side in (then, now)]
    old, new = (np.lexsort((np.asarray(side["names"], str), own)) for side, own in zip((then, now), marks, strict=True))
    old, new = old[marks[0][old] > 0], new[marks[1][new] > 0]
    if not np.array_equal(marks[0][old], marks[1][new]):
        return None
    codes = np.full(len(then["marks"]), -1)
    codes[old] = new
    return codes
