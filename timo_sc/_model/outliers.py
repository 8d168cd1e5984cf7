"""What only the cells can show, and their centroids cannot: far cells, and metacells that do not hold together."""

from __future__ import annotations

import numpy as np
import pandas as pd

from timo_sc._core.transport import cost, measures
from timo_sc._core.transport.model import Model
from timo_sc._data.course import Course
from timo_sc._data.messages import listing, warn

from .diagnostics import counted


def warn_of_far_cells(course: Course, model: Model) -> None:
    """Name the cells without which the mean cost of a pair would be less than half."""
    if model.scale_cost != "mean":
        return
    pairs, culprits, known = [], [], {}
    for pair, centroids in enumerate(course.centroids):
        for time in (pair, pair + 1):
            if course.embedding.per_pair or time not in known:
                known[time] = measures.far_cells(course.embedding.at(time, pair))
        far = {time: known[time] for time in (pair, pair + 1)}
        if not any(map(len, far.values())):
            continue
        rest = [measures.centroids_without(course.embedding.at(t, pair), course.codes[t], far[t]) for t in far]
        if cost.mean_cost(*rest) <= cost.mean_cost(*centroids) / 2:
            pairs.append(course.timeline.pair_name(pair))
            culprits += [course.timeline.cells[time][rows] for time, rows in far.items()]
    if pairs:
        cells = pd.unique(np.concatenate(culprits))
        warn(
            f"Most of the mean cost in {', '.join(pairs)} comes from {counted(len(cells), 'far cell')} "
            f"({listing(course.cell_names[cells], 5)}), which blurs every transition there. Remove such outliers, "
            "or pass `scale_cost='median'`."
        )


def has_scattered_metacells(course: Course) -> bool:
    """Tell whether the metacells of some time point ignore the embedding. Those built in space do so by design."""
    return course.space is None and any(
        measures.is_scattered(course.embedding.at(time), codes, course.centroids_at(time))
        for time, codes in enumerate(course.codes)
    )
