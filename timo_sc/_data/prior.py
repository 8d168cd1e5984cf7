"""The growth that the user expects of each cell."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from timo_sc._core.arrays import Floats

from . import obs
from .messages import InputError, listing, warn
from .storage import Data, in_memory
from .time_order import locate
from .timeline import Timeline


def read_prior(adata: Data, timeline: Timeline, key: str) -> list[Floats]:
    """Read the factor of each cell of each time point but the last."""
    values = obs.numbers(adata, key, "prior_growth")
    prior = [values[cells] for cells in timeline.cells[:-1]]
    if n_bad := sum(np.count_nonzero(~np.isfinite(weights) | (weights < 0)) for weights in prior):
        raise InputError(
            f"`prior_growth` must be finite and non-negative, but {n_bad} cells in obs[{key!r}] are negative, missing "
            "or infinite. Give growth as a factor, 1 meaning no change; exponentiate a log rate."
        )
    if dead := [label for label, weights in zip(timeline.labels, prior, strict=False) if not weights.any()]:
        raise InputError(f"`prior_growth` is 0 for every cell at {listing(dead)}. Some must be positive.")
    _warn_of_other_intervals(adata, timeline, key)
    return prior


def recorded_prior(adata: Data, key: str) -> Mapping[str, Any] | None:
    """Give the parameters with which `pp.growth_prior` wrote a column, if it did."""
    entry = adata.uns.get(key)
    params = entry.get("params") if isinstance(entry, Mapping) and "format_version" in entry else None
    return params if isinstance(params, Mapping) and "days" in params else None


def _warn_of_other_intervals(adata: Data, timeline: Timeline, key: str) -> None:
    if (params := recorded_prior(adata, key)) is None:
        return
    times = np.asarray(in_memory(params["time_points"])).tolist()
    places = pairwise(locate(label, times) for label in timeline.labels)
    other = [pair for pair, (a, b) in enumerate(places) if a is not None and b is not None and b != a + 1]
    if other:
        warn(
            f"obs[{key!r}] holds growth over the intervals of {listing(times)}, not over "
            f"{listing(map(timeline.pair_name, other))}. Run `tm.pp.growth_prior` with these `time_points`."
        )
