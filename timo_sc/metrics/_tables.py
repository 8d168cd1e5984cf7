"""Transition tables from any method, as the scores take them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from timo_sc._data.messages import InputError

Tables: TypeAlias = Mapping[tuple[Any, Any], pd.DataFrame]


def checked(tables: Any, expected: str) -> Tables:
    """Accept tables of joint mass, or whose columns sum to 1. `expected` begins the refusal of anything else."""
    if (
        not isinstance(tables, Mapping)
        or not tables
        or not all(
            isinstance(pair, tuple) and len(pair) == 2 and isinstance(table, pd.DataFrame)
            for pair, table in tables.items()
        )
    ):
        raise InputError(f"{expected} map (source, target) times to DataFrames of source × target types.")
    for pair, table in tables.items():
        values = numbers(table)
        if (values < 0).any() or np.isinf(values).any() or not values.any():
            raise InputError(f"The table of {pair} must hold non-negative numbers, not all 0.")
        if values.any(axis=1).sum() > 1 and sums_to_one(values, axis=1) and not sums_to_one(values, axis=0):
            raise InputError(
                f"The rows of the table of {pair} sum to 1, so it does not say where each target type comes from. "
                "Pass the joint mass, or columns that sum to 1 (in moscot, `forward=False`)."
            )
    return tables


def numbers(table: pd.DataFrame) -> np.ndarray:
    """Give a table's values, with 0 for what is missing."""
    values = table.apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)
    return np.where(np.isnan(values), 0, values)


def sums_to_one(values: np.ndarray, axis: int) -> bool:
    """Tell whether each column (axis 0) or row (axis 1) that is not empty sums to 1, or to 100%."""
    sums = values.sum(axis=axis)
    return any(np.allclose(sums[sums > 0] / whole, 1, atol=1e-3) for whole in (1, 100))
