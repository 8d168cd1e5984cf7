"""Tables kept beside the couplings, which follow the user's labels through renaming."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from timo_sc._core.arrays import Ints
from timo_sc._data import obs
from timo_sc._data.clones import has_clones, read_clones
from timo_sc._data.messages import InputError, NotFoundError, warn
from timo_sc._data.selection import fate_name

from . import fingerprints, layout
from .changes import Changes
from .result import Result

_TIME_COLUMNS = ("source_time", "target_time", "time")
_TYPE_COLUMNS = ("source", "target", "fate")


def keep(
    changes: Changes,
    result: Result,
    name: str,
    table: pd.DataFrame,
    params: dict[str, Any],
    labellings: dict[str, obs.Labels],
    extra: dict[str, Any] | None = None,
) -> None:
    """Store a table whose time and type columns hold positions and codes. They are saved as readable text.

    Loading follows the `labellings` that it rests on. `extra` may hold the fingerprint of the `clones` that
    `params["clone_key"]` names, or the codes of the `members` of each fate that is named after its types.
    """
    table, times = table.copy(), layout.texts(result.timeline.labels)
    for column in table.columns:
        if column in _TIME_COLUMNS:
            table[column] = pd.Categorical.from_codes(table[column], times)
        elif column in _TYPE_COLUMNS:
            table[column] = pd.Categorical.from_codes(table[column], layout.texts(labellings["types"].names))
    described = {
        role: fingerprints.of_labels(
            result, labels, result.embedding if role == "conditions" and result.has_embedding else None
        )
        for role, labels in labellings.items()
    }
    entry = {"table": table, "params": params, "times": times, "labellings": described}
    changes.derived(result.key, name, entry | (extra or {}))


def load(result: Result, name: str) -> pd.DataFrame:
    """Read a table back with the labels of today, and its parameters in `attrs`."""
    entry = layout.derived(result.adata, result.key, name)
    if entry is None:
        raise NotFoundError(f"There is no `uns[{result.key!r}][{name!r}]`. Run `tm.tl.{name}` first.")
    if "clones" in entry and has_clones(result.adata, key := entry["params"]["clone_key"]):
        now = fingerprints.of_clones(
            result.index, read_clones(result.adata, key, strays=not result.model.correct_sisters)
        )
        if now != entry["clones"]:
            raise InputError(f"The clones in {key!r} have changed. Run `tm.tl.{name}` again.")
    if name == "driver_genes" and "use_raw" not in entry["params"]:
        warn("Version 0.1.0 stored these p-values, and they are far too small. Run `tm.tl.driver_genes` again.")
    renamed = {}
    for role, fingerprint in entry["labellings"].items():
        if not obs.has_column(result.adata, fingerprint["key"]):
            renamed[role] = pd.Index(fingerprint["names"])
            continue
        labels = obs.labels(result.adata, fingerprint["key"], "groupby")
        if (codes := result.recognise(fingerprint, labels)) is None:
            raise InputError(f"Cells have changed their label in obs[{labels.key!r}]. Run `tm.tl.{name}` again.")
        renamed[role] = labels.names[codes]
    if "members" in entry:
        names = zip(renamed["types"], layout.unnumbered(entry["members"]), strict=True)
        renamed["types"] = pd.Index([fate_name(renamed["members"][own]) if len(own) else name for name, own in names])
    table = entry["table"].reset_index(drop=True)
    for column in table.columns:
        if column in _TIME_COLUMNS:
            table[column] = result.time_column(_positions(table[column], entry["times"]))
        elif column in _TYPE_COLUMNS:
            codes = _positions(table[column], entry["labellings"]["types"]["names"])
            names = renamed["types"]
            table[column] = names[codes] if (codes >= 0).all() else np.array([*names, None], object)[codes]
        elif isinstance(table[column].dtype, pd.CategoricalDtype):
            table[column] = table[column].astype(str)
    table.attrs = {
        key: value.tolist() if isinstance(value, np.ndarray) else value for key, value in entry["params"].items()
    }
    if "conditions" in renamed:
        then = list(entry["labellings"]["conditions"]["names"])
        table.attrs["conditions"] = [renamed["conditions"][then.index(name)] for name in table.attrs["conditions"]]
    return table


def _positions(column: pd.Series, names: Any) -> Ints:
    """Look a column's text up in stored names. Its own codes will not do: some readers drop unused categories."""
    place = {str(name): position for position, name in enumerate(names)}
    return np.array([*(place[str(name)] for name in column.cat.categories), -1])[column.cat.codes.to_numpy()]
