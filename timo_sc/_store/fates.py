"""The fates in `obs`: what their columns are called, and reading them back under today's labels."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd

from timo_sc._core.arrays import Floats, Ints
from timo_sc._data import obs
from timo_sc._data.messages import InputError, NotFoundError

from . import layout
from .result import Result

# zarr makes a folder of each column, and Windows allows these in no folder's name.
_FORBIDDEN = re.compile(r'[<>:"|?*\x00-\x1f]|[. ]\Z')


def fate_columns(key: str, types: Iterable[object], *, ensemble: bool) -> list[str]:
    """Name a column for each type, so that every file system can hold them side by side."""
    reserved = ["entropy", "range"] if ensemble else ["entropy"]
    plain = list(reserved)
    for name in types:
        text = re.sub(r"[/\\]", "_", str(name))
        while text in plain:
            text += "_"
        plain.append(text)

    # Names that are fine choose first, so that none is displaced by another's mended name.
    mended: dict[str, str] = {}
    taken: set[str] = set()
    for text in plain:
        if not _FORBIDDEN.search(text) and _folder(text) not in taken:
            mended[text] = text
            taken.add(_folder(text))
    for text in plain:
        if text not in mended:
            mended[text] = _FORBIDDEN.sub("_", text)
            while _folder(mended[text]) in taken:
                mended[text] += "_"
            taken.add(_folder(mended[text]))
    return [f"{key}_fate_{mended[text]}" for text in plain[len(reserved) :]]


def read_fates(result: Result) -> pd.DataFrame:
    """Read the fates as cells × types. `attrs` has their `target` time and their `groupby`, if that is known."""
    adata, key = result.adata, result.key
    listed = (layout.derived(adata, key, "columns") or {}).get("fates")
    if listed is None:
        raise NotFoundError(f"There are no fates for `key={key!r}`. Run `tm.tl.fates` first.")
    entry = layout.derived(adata, key, "fates")  # version 0.1.0 stored the columns alone
    if entry is None:
        columns = list(listed[1:])  # the first is the entropy
    else:
        columns = fate_columns(key, entry["names"], ensemble=entry["params"]["ensemble"])
    if gone := [name for name in columns if not obs.has_column(adata, name)]:
        raise NotFoundError(f"obs[{gone[0]!r}] is gone. Run `tm.tl.fates` again.")
    values = np.column_stack([obs.column(adata, name, "key") for name in columns])

    # The target is the last time point with fates, and each of its cells has its own type for a fate.
    cells = result.timeline.cells
    stop = max(time for time, rows in enumerate(cells) if np.isfinite(values[rows, 0]).any())
    groupby = result.default_groupby if entry is None else entry["params"]["groupby"]
    names = _names_today(result, groupby, cells[stop], values[cells[stop]].argmax(axis=1))
    if names is None and entry is None:
        names, groupby = pd.Index([name.removeprefix(f"{key}_fate_") for name in columns]), None
    elif names is None and entry is not None:
        if obs.has_column(adata, groupby):
            raise InputError(f"Cells have changed their label in obs[{groupby!r}]. Run `tm.tl.fates` again.")
        names = pd.Index(entry["names"])
    table = pd.DataFrame(values, pd.Index(adata.obs_names), names).rename_axis(columns="fate")
    table.attrs = {**({} if entry is None else entry["params"]), "groupby": groupby}
    table.attrs["target"] = result.timeline.labels[stop]
    return table


def read_progeny(result: Result, stop: int) -> Floats:
    """Give each cell's descendants at the time of the fates, relative to the mean cell of its time point."""
    if obs.has_column(result.adata, column := f"{result.key}_progeny"):
        return obs.numbers(result.adata, column, "key")
    chain = result.chain  # version 0.1.0 stored the fates alone
    masses = chain.ancestors(chain.proportions[stop], 0, stop)
    return result.per_cell({t: mass / chain.proportions[t] for t, mass in masses.items()})


def _names_today(result: Result, groupby: str | None, cells: Ints, fate: Ints) -> pd.Index | None:
    """Give the label of each fate, if `groupby` divides the final `cells` as their `fate` does."""
    if groupby is None or not obs.has_column(result.adata, groupby):
        return None
    types = obs.labels(result.adata, groupby, "groupby")
    codes = np.zeros(fate.max() + 1, int)
    codes[fate] = types.codes[cells]
    if len(set(codes)) < len(codes) or (codes[fate] != types.codes[cells]).any():
        return None
    return types.names[codes]


def _folder(name: str) -> str:
    """Give what a name is compared by on Windows and macOS."""
    return unicodedata.normalize("NFD", name).upper().casefold()
