"""Tables kept beside the couplings, which follow the user's labels through renaming."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from . import _store
from ._core.arrays import Floats, Ints
from ._core.chain import Normalize
from ._input import obs
from ._report import InputError, NotFoundError, note
from ._result import Result

INTERVAL_COLUMNS = ("se", "ci_low", "ci_high")

_TIME_COLUMNS = ("source_time", "target_time", "time")
_TYPE_COLUMNS = ("source", "target", "fate")


def keep(
    changes: _store.Changes,
    result: Result,
    name: str,
    table: pd.DataFrame,
    params: dict[str, Any],
    **labellings: obs.Labels,
) -> None:
    """Store a table whose time and type columns hold positions and codes. They are saved as readable text."""
    table, times = table.copy(), _store.texts(result.timeline.labels)
    for column in table.columns:
        if column in _TIME_COLUMNS:
            table[column] = pd.Categorical.from_codes(table[column], times)
        elif column in _TYPE_COLUMNS:
            table[column] = pd.Categorical.from_codes(table[column], _store.texts(labellings["types"].names))
    signatures = {role: result.signature(labels, by_cell=role == "conditions") for role, labels in labellings.items()}
    changes.derived(result.key, name, {"table": table, "params": params, "times": times, "labellings": signatures})


def load(result: Result, name: str) -> pd.DataFrame:
    """Read a table back with the labels of today, and its parameters in `attrs`."""
    entry = _store.derived(result.adata, result.key, name)
    if entry is None:
        raise NotFoundError(f"There is no `uns[{result.key!r}][{name!r}]`. Run `tm.tl.{name}` first.")
    renamed = {}
    for role, signature in entry["labellings"].items():
        if not obs.has_column(result.adata, signature["key"]):
            renamed[role] = pd.Index(signature["names"])
            continue
        labels = obs.labels(result.adata, signature["key"], "groupby")
        if (codes := result.recognise(signature, labels)) is None:
            raise InputError(f"Cells have changed their label in obs[{labels.key!r}]. Run `tm.tl.{name}` again.")
        renamed[role] = labels.names[codes]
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


@dataclass(frozen=True)
class Intervals:
    """A stored bootstrap. `codes` gives the present code of each of its types, if the types in use are its own."""

    params: dict[str, Any]
    pairs: list[dict[str, Any]]
    codes: Ints | None

    def transitions(self, pair: int, how: Normalize) -> dict[str, Floats]:
        """Give the interval columns of a pair as tables of source × target types."""
        rows, columns = self._order(pair, "source_types"), self._order(pair, "target_types")
        stored = self.pairs[pair]["transitions"][how or "joint"]
        return {name: stored[name][np.ix_(rows, columns)] for name in INTERVAL_COLUMNS}

    def growth(self, pair: int, by: str) -> dict[str, Floats]:
        """Give the interval columns of the growth of a pair's source types or metacells."""
        rows = self._order(pair, "source_types") if by == "type" else slice(None)
        return {name: self.pairs[pair][f"{by}_growth"][name][rows] for name in INTERVAL_COLUMNS}

    def draws(self, pair: int, how: Normalize) -> tuple[Ints, Ints, Floats]:
        """Give the source and target types of the largest transitions, and their replicates as columns."""
        assert self.codes is not None
        entry = self.pairs[pair]
        sources, targets = (
            self.codes[entry[side][entry["largest"][:, i]]] for i, side in enumerate(("source_types", "target_types"))
        )
        return sources, targets, entry["transitions"][how or "joint"]["draws"]

    def _order(self, pair: int, side: str) -> Ints:
        assert self.codes is not None
        return np.argsort(self.codes[self.pairs[pair][side]])


def intervals(result: Result, types: obs.Labels | None) -> Intervals | None:
    """Read the bootstrap, if there is one and, where `types` are given, it is of those types."""
    entry = _store.derived(result.adata, result.key, "bootstrap")
    if entry is None:
        return None
    codes = None if types is None else result.recognise(entry["types"], types)
    if types is not None and codes is None:
        note(f"no intervals: `tl.bootstrap` ran on other types than those now in obs[{types.key!r}]")
        return None
    return Intervals(entry["params"], _store.unnumbered(entry["pairs"]), codes)
