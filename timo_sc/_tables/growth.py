"""A result's growth, tabulated by type or metacell."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from timo_sc._core.arrays import Floats, indicator
from timo_sc._core.statistics.intervals import FEWEST_TO_TEST, no_growth_shown
from timo_sc._data import arguments
from timo_sc._data.messages import InputError, NotFoundError, listing
from timo_sc._data.obs import Labels
from timo_sc._data.time_order import locate
from timo_sc._data.timeline import Timeline
from timo_sc._inference import verdicts
from timo_sc._store.intervals import read_intervals
from timo_sc._store.ranges import missing_steps, read_ranges
from timo_sc._store.result import Result

#: The columns that are in the unit of growth.
_FACTORS = ("growth", "low", "high", "se", "ci_low", "ci_high", "range_low", "range_high")


def growth_table(
    result: Result, types: Labels | None, per: str = "interval", population_sizes: Any = None, times: Any = None
) -> pd.DataFrame:
    """Tabulate the growth of a result's `types`, or else of its metacells."""
    timeline, n_pairs, by = result.timeline, len(result.pairs), "metacell" if types is None else "type"
    arguments.choice("per", per, ("interval", "time"))
    gaps = _gaps(timeline, times) if per == "time" else np.ones(n_pairs)
    totals = np.ones(n_pairs + 1)
    if population_sizes is not None:
        totals = np.array(
            [
                arguments.positive("population_sizes", x)
                for x in _per_time("population_sizes", population_sizes, timeline)
            ]
        )
    intervals, ranges = read_intervals(result, types), read_ranges(result, types)

    missing = missing_steps(intervals, ranges, (0, 1))

    parts = []
    for i, gap in enumerate(gaps):
        names, n_cells, rate = result.names[i], result.sizes[i], result.chain.growth(i)
        if types is not None:
            present, n_cells = result.type_sizes(i, types)
            names, rate = types.names[present], result.type_growth(i, types)
        values: dict[str, Any] = {"growth": rate}
        values |= intervals.growth(i, by) if intervals else {}
        values |= ranges.growth(i, by) if ranges else {}
        factors = {name: values[name] * totals[i + 1] / totals[i] for name in _FACTORS if name in values}
        values |= factors
        if intervals and by == "type":
            strays = n_cells < FEWEST_TO_TEST
            values["ci_low"], values["ci_high"] = no_growth_shown(values["ci_low"], values["ci_high"], strays)
        if ranges:
            values["stable"] = verdicts.on_one_side(values["range_low"], values["range_high"])
        if ranges and not missing:
            judged = verdicts.of_growth(verdicts.Bounds.of(values), ranges.doubts((i, i + 1), by))
            values = {"growth": values["growth"], **judged, **values}
        if gap != 1:
            values |= _per_unit({name: values[name] for name in _FACTORS if name in values}, gap)
        pair = {
            "source_time": result.time_column([i] * len(names)),
            "target_time": result.time_column([i + 1] * len(names)),
        }
        parts.append(pd.DataFrame({**pair, by: names, "n_cells": n_cells, **values, **_assumed(result, i, types)}))
    table = pd.concat(parts, ignore_index=True)
    table.attrs["missing"] = missing
    if per == "time":
        unit = "unit of the given times" if times is not None else timeline.unit or "unit of the time labels"
        table["unit"] = table.attrs["unit"] = unit
    return table


def _assumed(result: Result, pair: int, types: Labels | None) -> dict[str, Any]:
    """Give the maturity and the family of each metacell, or of the cells of each type."""
    if (maturity := result.pairs[pair].maturity) is None:
        return {}
    if types is None:
        return {"maturity": maturity.source, "family": maturity.family}
    cells = indicator(maturity.family, maturity.family.max() + 1) @ result.counts(types, pair)
    family = cells.toarray().argmax(axis=0)[result.type_sizes(pair, types)[0]]
    return {"maturity": result.type_means(maturity.source, pair, types), "family": family}


def _per_unit(values: dict[str, Floats], gap: float) -> dict[str, Floats]:
    with np.errstate(over="ignore", invalid="ignore"):  # a very short interval can raise a factor to infinity
        out = {name: column ** (1 / gap) for name, column in values.items()}
        if "se" in values:  # the delta method
            out["se"] = values["se"] * out["growth"] / values["growth"] / gap
    return out


def _per_time(argument: str, mapping: Any, timeline: Timeline) -> list[Any]:
    if not hasattr(mapping, "items"):
        raise InputError(f"`{argument}` must map each time label to a number, not be a {type(mapping).__name__}.")
    found = {locate(label, timeline.labels): value for label, value in mapping.items()}
    if absent := [label for t, label in enumerate(timeline.labels) if t not in found]:
        raise NotFoundError(f"`{argument}` has no value for {listing(absent)}. Give one for every time point.")
    return [found[t] for t in range(len(timeline.labels))]


def _gaps(timeline: Timeline, times: Mapping[Any, float] | None) -> Floats:
    gaps = (
        timeline.gaps()
        if times is None
        else np.diff(pd.to_numeric(_per_time("times", times, timeline), errors="coerce"))
    )
    if unknown := [timeline.pair_name(i) for i, gap in enumerate(gaps) if not 0 < gap < np.inf]:
        why = ", since names and counts of stages are not durations" if times is None else ""
        raise InputError(
            f"Cannot tell how much time passes in {listing(unknown)}{why}. "
            "Pass `times=`, an increasing number for each time label."
        )
    return gaps
