"""Noticing when a modality, or space, counts for less than its weight says.

Each is scaled by its total variance. If far cells or shifts between time points make most of that, what is left to
tell the cells of one time point apart is scaled down to nothing.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from timo_sc._core.arrays import Floats, Ints
from timo_sc._core.spread import total_variance
from timo_sc._core.transport.measures import far_cells

from .embedding import Embedding
from .messages import listing, warn
from .space import Space
from .timeline import Timeline

_MUTED = 1 / 3  # modalities differ by less than this in how much of their variance lies within time points


def check_modalities(embedding: Embedding, timeline: Timeline, cell_names: pd.Index) -> None:
    """Warn of a modality that tells the cells of a time point apart far less than another does, for its weight."""
    if (weights := embedding.choice.weights) is None:
        return
    used = [modality for modality, weight in enumerate(weights) if weight > 0]
    within, far = np.zeros(len(weights)), [np.empty(0, int)] * len(weights)
    for time, cells in enumerate(timeline.cells):
        parts = embedding.modalities_at(time)
        for modality in used:
            variance, rows = _without_far_cells(parts[modality])
            within[modality] += len(cells) * variance / weights[modality]
            far[modality] = np.append(far[modality], cells[rows])
    weakest = min(used, key=lambda modality: within[modality])
    if 0 < within[weakest] < _MUTED * within.max():
        outliers = f"far cells ({listing(cell_names[far[weakest]], 5)}) or " if len(far[weakest]) else ""
        warn(
            f"Within time points, {embedding.choice.keys[0][weakest]!r} counts {within.max() / within[weakest]:,.0f} "
            f"times less than its weight says, since most of its variance comes from {outliers}shifts between time "
            "points. Remove outliers and batch shifts from it, or leave it out of `use_rep`."
        )


def check_space(space: Space, timeline: Timeline, cell_names: pd.Index) -> None:
    """Warn of cells so far from their section that they set its scale."""
    far = []
    for positions, cells in zip(space.positions, timeline.cells, strict=True):
        variance, rows = _without_far_cells(positions)
        if variance < 0.5:  # of a total of 1
            far.extend(cell_names[cells[rows]])
    if far:
        warn(
            f"Some cells lie far outside their section in {space.key!r} ({listing(far, 5)}). They set its scale, "
            "so that it no longer matches the other time points. Remove them, or correct their positions."
        )


def _without_far_cells(points: Floats) -> tuple[float, Ints]:
    """Give the variance of all but the far cells, and those cells."""
    far = far_cells(points)
    return total_variance([np.delete(points, far, axis=0) if len(far) else points]), far
