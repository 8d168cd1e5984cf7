"""A result's transitions, tabulated by type."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from timo_sc._core.arrays import Floats
from timo_sc._core.transport.chain import NORMALIZATIONS, Normalize, normalised
from timo_sc._data import arguments
from timo_sc._data.obs import Labels
from timo_sc._data.timeline import Span
from timo_sc._inference import verdicts
from timo_sc._inference.verdicts import Bounds
from timo_sc._store.intervals import Intervals, read_intervals
from timo_sc._store.ranges import Ranges, missing_steps, read_ranges
from timo_sc._store.result import Result


def type_table(result: Result, types: Labels, first: int, last: int, normalize: Normalize) -> pd.DataFrame:
    """Tabulate the transitions between two positions in the course."""
    rows, columns, joint = result.type_mass(types, first, last)
    return pd.DataFrame(
        probabilities(joint, normalize), types.names[rows].rename("source"), types.names[columns].rename("target")
    )


def probabilities(joint: Floats, normalize: Normalize) -> Floats:
    """Normalise a joint table. A source that may have no descendants gets a row of zeros."""
    return np.nan_to_num(normalised(joint, normalize))


def pair_edges(
    result: Result, types: Labels, first: int, last: int, normalize: Normalize, uncertainty: dict[str, Any]
) -> pd.DataFrame:
    """Tabulate the transitions between two positions in the course, tidy, beside tables of their `uncertainty`."""
    rows, columns, joint = result.type_mass(types, first, last)
    n_cells, n_late = (result.type_sizes(time, types)[1] for time in (first, last))
    growth = joint.sum(axis=1) * n_cells.sum() / n_cells
    return pd.DataFrame(
        {
            "source_time": result.time_column(np.full(joint.size, first)),
            "target_time": result.time_column(np.full(joint.size, last)),
            "source": types.names[np.repeat(rows, len(columns))],
            "target": types.names[np.tile(columns, len(rows))],
            "probability": probabilities(joint, normalize).ravel(),
            **{name: table.ravel() for name, table in uncertainty.items()},
            "mass": joint.ravel(),
            "n_source_cells": np.repeat(n_cells, len(columns)),
            "n_target_cells": np.tile(n_late, len(rows)),
            "source_growth": np.repeat(growth, len(columns)),
        }
    )


def edges_table(result: Result, types: Labels, spans: list[Span], normalize: Normalize) -> pd.DataFrame:
    """Tabulate the transitions of some spans of a result."""
    arguments.choice("normalize", normalize, NORMALIZATIONS)
    intervals, ranges = read_intervals(result, types), read_ranges(result, types)
    parts = [
        pair_edges(result, types, *span, normalize, _columns(result, types, span, normalize, intervals, ranges))
        for span in spans
    ]
    table = pd.concat(parts, ignore_index=True)
    table.attrs["missing"] = missing_steps(intervals, ranges, spans[0])
    return table


def _columns(
    result: Result, types: Labels, span: Span, normalize: Normalize, intervals: Intervals | None, ranges: Ranges | None
) -> dict[str, Any]:
    """Give what is known of the uncertainty of a span's transitions, as tables of source × target types."""
    stored = [entry for entry in (intervals, ranges) if entry is not None]

    def columns(how: Normalize) -> dict[str, Any]:
        return {name: table for entry in stored for name, table in entry.transitions(*span, how).items()}

    shown = columns(normalize)
    if ranges is None or missing_steps(intervals, ranges, span):
        return shown
    low, high = Bounds.of(shown).together(1)
    forward, backward = Bounds.of(columns("source")), Bounds.of(columns("target"))
    judged = verdicts.of_transitions(result, types, span, forward, backward, ranges.doubts(span, "transitions"))
    return {"low": low, "high": high, **judged, **shown}
