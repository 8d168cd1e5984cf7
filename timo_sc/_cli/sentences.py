"""The verdicts and the parameters, put into sentences."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import pandas as pd

import timo_sc as tm

#: A smaller share of a type's descendants is not worth a line, and an absent transition is known to lie below it.
LEAST_PROBABILITY = 0.05


def step(row: Any) -> str:
    """Name the pair of time points of a table's row."""
    return f"{time_label(row.source_time)} → {time_label(row.target_time)}"


def time_label(label: object) -> str:
    """Print day 2.0 as 2."""
    return str(label).removesuffix(".0") if isinstance(label, float) else str(label)


def changes(edges: pd.DataFrame) -> pd.DataFrame:
    """Leave out the rows in which a type stays itself."""
    return edges[edges["source"].astype(str) != edges["target"].astype(str)]


def claimed_changes(edges: pd.DataFrame) -> list[tuple[str, str]]:
    """Give the step and the sentence of each change of type that is present."""
    return [
        (
            step(row),
            f"{row.source} gives rise to {row.target}, which makes up {_between(row.low, row.high, '.0%')} of its "
            f"descendants{_resting_on(row.reason)}.",
        )
        for row in changes(edges).query("verdict == 'present'").itertuples()
    ]


def claimed_growth(growth: pd.DataFrame) -> list[tuple[str, str]]:
    """Give the step and the sentence of each type that gains or loses."""
    verbs = {"gains": "outgrows the rest", "loses": "falls behind the rest"}
    return [
        (
            step(row),
            f"{row.type} {verbs[row.verdict]}: its descendants have {_between(row.low, row.high, '.2f')} times its "
            f"share of the cells{_resting_on(row.reason)}.",
        )
        for row in growth.query("verdict != 'undecided'").itertuples()
    ]


def undecided(table: pd.DataFrame, names: pd.Series) -> dict[str, list[str]]:
    """List the undecided rows under each reason, so that a reason is given once and a name once under it."""
    steps: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for row, name in zip(table.itertuples(), names, strict=True):
        if row.verdict == "undecided":
            steps[row.reason][name].append(step(row))
    return {reason: [f"{name} ({', '.join(at)})" for name, at in cases.items()] for reason, cases in steps.items()}


def methods(uns: Mapping[str, Any]) -> str:
    """Write a methods paragraph from the stored parameters."""
    stored, params = uns["timo"], uns["timo"]["params"]
    built_with = uns.get(params["metacell_key"], {}).get("params", {})  # another tool's metacells have no record
    within_types = "groupby" in built_with and built_with["groupby"] == params["groupby"]
    embedding = " and ".join(dict.fromkeys(str(key) for keys in params["rep_keys"] for key in keys))
    types = f"the cell types in '{params['groupby']}'" if params["groupby"] else "populations found in the data"
    settings = [f"ε = {params['epsilon']:g}", f"λ₁ = {params['lambda1']:g}"]
    optional = {
        f"λ₂ = {params['lambda2']:g}": params["lambda2"] != params["lambda1"],
        f"a maturation penalty of {params.get('maturation', 0):g}": params.get("maturation"),
        f"growth capped at {params['max_growth']:g}-fold": math.isfinite(params["max_growth"]),
        "drift removed": params["remove_drift"],
        f"costs scaled by {params['scale_cost']}": params["scale_cost"] != "mean",
    }
    settings += [words for words, used in optional.items() if used]
    parts = [
        f"Transitions and growth were estimated with timo_sc {tm.__version__}, which implements TIMO (Zhu et al.).",
        f"The cells of each time point were grouped into metacells within {types}."
        if within_types
        else f"The metacells were those in '{params['metacell_key']}', and results were summed over {types}.",
        f"Consecutive time points were coupled by semi-relaxed optimal transport in the embedding {embedding}"
        + (f" (its first {params['n_pcs']} dimensions)" if params["n_pcs"] else "")
        + f", with the '{params['model']}' model ({', '.join(settings)}).",
    ]
    if params["clone_key"] is not None:
        parts.append(f"The lineage barcodes in '{params['clone_key']}' informed the couplings.")
    if params["spatial_key"] is not None:
        parts.append(f"Positions ('{params['spatial_key']}') made {params['spatial_weight']:.0%} of the cost.")
    if params["allowed"] is not None:
        parts.append("Changes of type were restricted to a known lineage.")
    parts.append("Growth is relative to the whole population, over each interval.")
    if "bootstrap" in stored:
        parts.append(_verdict_methods(stored["bootstrap"]["params"]))
    return " ".join(parts)


def _verdict_methods(bootstrap: Mapping[str, Any]) -> str:
    drawn = {"cells": "cells", "clones": "whole clones", "samples": f"whole samples ('{bootstrap['sample_key']}')"}
    return (
        f"Each range joins a {bootstrap['confidence']:.0%} interval, from resampling {drawn[bootstrap['units']]} "
        f"{bootstrap['n_boot']:,} times, with solutions that explain more, and less, of each change in shares by "
        "growth, and with one on new metacells. A transition was called present only if its range lay above 2% of the "
        f"source's descendants, and absent only if it lay below {LEAST_PROBABILITY:.0%}. Growth was called only if its "
        "range lay on one side of 1."
    )


def _between(low: float, high: float, form: str) -> str:
    return " to ".join(dict.fromkeys([format(low, form), format(high, form)]))


def _resting_on(reason: str) -> str:
    return f" ({reason})" if reason else ""
