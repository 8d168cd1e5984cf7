"""Following time points through renaming: a time point is its cells, and has the label that they have now."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from timo_sc._core.arrays import Ints, members

from . import obs
from .messages import InputError, listing
from .storage import Data
from .time_order import locate
from .timeline import time_codes


def recorded_times(adata: Data, record: Mapping[str, Any], *, strict: bool) -> list[Any]:
    """Give the present label of each time point that some metacells were built for, or None if it is gone."""
    recorded, key = record["time_points"], record["time_key"]
    codes, labels = time_codes(obs.column(adata, key, "time_key"))
    cells = _cells_by_name(adata, record["metacell_key"], recorded)
    own = [codes[rows] for rows in cells]
    found = [int(now[0]) if len(now) and now[0] >= 0 and (now == now[0]).all() else None for now in own]
    followed = [code is not None for code, rows in zip(found, cells, strict=True) if len(rows)]
    if not followed or not all(followed):  # the cells do not tell, so the labels have to
        found = [locate(label, labels) for label in recorded]
        unknown_labels = len(labels) > len(found) - found.count(None)
        if strict and None in found and unknown_labels:
            raise InputError(
                f"The recorded time points {listing(recorded)} are not all in obs[{key!r}] any more. "
                "Run `tm.tl.timo` again with `time_points=`."
            )
    return [None if code is None else labels[code] for code in found]


def _cells_by_name(adata: Data, metacell_key: str | None, times: list[Any]) -> list[Ints]:
    """List the cells of each time point by their metacells' names, which are `<time>_<number>` if they are ours."""
    if metacell_key is None or not obs.has_column(adata, metacell_key):
        return [np.empty(0, int) for _ in times]
    metacells = obs.labels(adata, metacell_key, "metacell_key")
    position = {str(label): time for time, label in enumerate(times)}
    time_of = np.array([position.get(str(name).rpartition("_")[0], -1) for name in metacells.names], np.int16)
    return members(time_of[metacells.codes], len(times))
