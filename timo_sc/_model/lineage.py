"""Refusing, before any work, a known lineage under which some pair has no solution."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from timo_sc._core.arrays import totals
from timo_sc._core.transport.lineage import capacities, unreachable
from timo_sc._core.transport.model import Model
from timo_sc._data.course import Course
from timo_sc._data.messages import InputError, listing


def check_lineage(course: Course, model: Model) -> None:
    """Check that the allowed sources of each late type are there, and may grow enough to supply it."""
    timeline, types, allowed, prior = course.timeline, course.types, course.allowed, course.prior
    if allowed is None or types is None:
        return
    n_types = len(types.names)
    shares = [totals(types.codes[cells], None, n_types) / len(cells) for cells in timeline.cells]
    orphans = {
        timeline.pair_name(pair): types.names[(late > 0) & ~allowed[early > 0].any(axis=0)]
        for pair, (early, late) in enumerate(pairwise(shares))
    }
    if found := [f"{listing(names)} in {pair}" for pair, names in orphans.items() if len(names)]:
        raise InputError(
            f"`allowed` gives these late types no source among the earlier cells: {'; '.join(found)}. "
            "Every late cell needs ancestors, so allow a parent that was sampled, or remove those cells."
        )
    for pair, cells in enumerate(timeline.cells[:-1]):
        mass = shares[pair] if prior is None else totals(types.codes[cells], prior[pair] / prior[pair].sum(), n_types)
        capacity = capacities(shares[pair], mass, model)
        if len(short := unreachable(allowed, capacity, shares[pair + 1])):
            parents = allowed[:, short].any(axis=1) & (shares[pair] > 0)
            limit, remedy = f"`max_growth={model.max_growth:g}`", "Raise `max_growth`"
            if np.isinf(model.lambda1):
                limit, remedy = "`lambda1=inf`", "Use a finite `lambda1`"
            raise InputError(
                f"`allowed` conflicts with {limit} in {timeline.pair_name(pair)}: the late types "
                f"{listing(types.names[short])} are {shares[pair + 1][short].sum():.1%} of the cells, but their "
                f"allowed sources {listing(types.names[parents])} can supply only {capacity[parents].sum():.1%}. "
                f"{remedy}, or allow more parents."
            )
