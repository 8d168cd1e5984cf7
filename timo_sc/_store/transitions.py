"""A result's transitions, tabulated by type."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from timo_sc._core.arrays import Floats
from timo_sc._core.transport.chain import Normalize, normalised
from timo_sc._data import obs

from .result import Result


def type_table(result: Result, types: obs.Labels, first: int, last: int, normalize: Normalize) -> pd.DataFrame:
    """Tabulate the transitions between two positions in the course."""
    rows, columns, joint = result.type_mass(types, first, last)
    return pd.DataFrame(
        probabilities(joint, normalize), types.names[rows].rename("source"), types.names[columns].rename("target")
    )


def probabilities(joint: Floats, normalize: Normalize) -> Floats:
    """Normalise a joint table. A source that may have no descendants gets a row of zeros."""
    return np.nan_to_num(normalised(joint, normalize))


def pair_edges(
    result: Result, types: obs.Labels, first: int, last: int, normalize: Normalize, uncertainty: dict[str, Any]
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
