"""Knowing a labelling of the cells again after its labels were renamed."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from timo_sc._core.arrays import Ints, scrambled, totals
from timo_sc._data import obs

from . import layout

if TYPE_CHECKING:
    from .result import Result


def of_labels(index: Ints, labels: obs.Labels) -> dict[str, Any]:
    """Describe a labelling by marking each label with the metacells (`index`) that its cells lie in."""
    used = index >= 0
    marks = totals(labels.codes[used], scrambled(index[used]), len(labels.names))
    return {"key": labels.key, "names": layout.texts(labels.names), "marks": marks}


def of_clones(index: Ints, clones: sparse.csr_array) -> float:
    """Sum up which metacells the cells of each clone lie in, whatever the clones' names and order."""
    marks = (scrambled(index) * (index >= 0)) @ (clones != 0)
    return float(scrambled(marks[marks > 0].astype(np.int64)).sum())


def describe(result: Result, labels: obs.Labels, *, by_cell: bool = False) -> dict[str, Any]:
    """Describe a labelling of a result's cells: by their metacells and, `by_cell`, by their coordinates too."""
    signature = of_labels(result.index, labels)
    if by_cell and result.has_embedding:
        cells = result.timeline.cells
        bits = np.concatenate([result.embedding.first_coordinate(t).view(np.uint32) for t in range(len(cells))])
        signature["cell_marks"] = totals(labels.codes[np.concatenate(cells)], scrambled(bits), len(labels.names))
    return signature


def recognise(result: Result, signature: dict[str, Any], labels: obs.Labels) -> Ints | None:
    """Give the present code of each label of a signature, or None if `labels` divide the cells otherwise."""
    sides = (signature, describe(result, labels, by_cell="cell_marks" in signature))
    marks = [side["cell_marks" if "cell_marks" in sides[1] else "marks"] for side in sides]
    then, now = (np.lexsort((np.asarray(side["names"], str), mark)) for side, mark in zip(sides, marks, strict=True))
    then, now = then[marks[0][then] > 0], now[marks[1][now] > 0]
    if not np.array_equal(marks[0][then], marks[1][now]):
        return None
    codes = np.full(len(signature["marks"]), -1)
    codes[then] = now
    return codes
