"""How results get into an AnnData: gathered, and written once at the end of a function."""

from __future__ import annotations

import copy as copying
import re
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from typing import Any

import pandas as pd
from anndata import AnnData, read_h5ad

from timo_sc._core.arrays import Floats, Ints
from timo_sc._data import arguments, obs
from timo_sc._data.messages import InputError
from timo_sc._data.storage import Dataset, in_memory

from . import layout
from .layout import FORMAT_VERSION, Record, growth_column, index_column, is_ours, metacell_params, plain, texts
from .result import Result

_MANY_COLUMNS = 20  # added one by one, more would leave pandas slow
_MAPPINGS = ("layers", "obsm", "varm", "obsp", "varp")


class Changes:
    """Everything that a function adds to an AnnData, gathered and then written at once."""

    def __init__(self, adata: AnnData, *, copy: bool) -> None:
        is_mudata = bool(Dataset(adata).modalities)
        if adata.isbacked and adata.is_view and not copy:
            raise InputError(
                "Results cannot be added to a view of a backed AnnData. Pass `copy=True` to get them in a copy "
                "without `X`, or select time points with `time_points=` instead of slicing."
            )
        if is_mudata and adata.is_view and not copy:
            raise InputError("Results cannot be added to a view of a MuData. Call its `.copy()`, or pass `copy=True`.")
        self._adata, self._copy = adata, copy
        self._obs: dict[str, Any] = {}
        self._dropped: set[str] = set()
        self._uns: dict[str, Any] = {}
        self._obsm: dict[str, Any] = {}
        self._components: dict[str, Floats] = {}
        self._table: pd.DataFrame | None = None

    def obs(self, name: str, values: Any) -> None:
        """Add a column."""
        self._obs[name] = values

    def obsm(self, name: str, values: Any) -> None:
        """Add an array over the cells. None removes it."""
        self._obsm[name] = values

    def uns(self, name: str, entry: Mapping[str, Any]) -> None:
        """Add an entry of its own."""
        self._uns[name] = dict(entry)

    def components(self, computed: Mapping[str, Floats]) -> None:
        """Keep the principal components that had to be computed, each in its modality."""
        self._components.update(computed)

    def metacells(self, key: str, columns: Mapping[str, Any], params: dict[str, Any]) -> None:
        """Record the metacells that were built, in place of those last stored under this `key`."""
        earlier = metacell_params(self._adata, key)
        if earlier is not None and earlier["population_key"] not in (None, params["groupby"]):
            self._dropped.add(earlier["population_key"])
        self._obs.update(columns)
        self._uns[key] = {"format_version": FORMAT_VERSION, "params": params}

    def couplings(self, key: str, record: Record, index: Ints, growth: Floats) -> None:
        """Record what `tl.timo` solved, and forget whatever came from earlier couplings and is no result's input."""
        derived: set[str] = set()
        if is_ours(old := self._adata.uns.get(key)):
            derived = {name for names in plain(old.get("columns", {})).values() for name in names}
            if old["params"].get("spatial_key") is not None:
                self._obsm[layout.spatial_field(key)] = None
        elif is_left_over(self._adata, key):
            usual = re.compile(rf"{re.escape(key)}_(fate_.+|progeny|ancestors|descendants|metacell|population)")
            derived = {name for name in self._adata.obs.columns if usual.fullmatch(str(name))}
        others = [self._adata.uns[name]["params"] for name in layout.solved_keys(self._adata) if name != key]
        self._dropped |= derived - {
            name for params in (record.params, *others) for name in layout.input_columns(params)
        }
        self._obs[growth_column(key)] = growth
        self._obs[index_column(key)] = index
        self._uns[key] = record.entry()

    def derived(self, key: str, name: str, entry: Mapping[str, Any]) -> None:
        """Keep a result beside the couplings that it came from."""
        self._entry(key)[name] = dict(entry)

    def columns(self, key: str, name: str, columns: Mapping[str, Any], table: pd.DataFrame | None = None) -> None:
        """Add per-cell results, and those of a `table`, in place of those last stored under this `name`."""
        registry = plain(self._entry(key).get("columns", {}))
        names = [*columns, *([] if table is None else table.columns)]
        check_columns(self._adata, key, name, names)
        self._dropped.update(registry.get(name, ()))
        self._obs.update(columns)
        self._entry(key)["columns"] = {**registry, name: texts(names)}
        if table is not None and table.shape[1] > _MANY_COLUMNS:
            self._table = table
        elif table is not None:
            self._obs.update({column: table[column].to_numpy() for column in table})

    def commit(self) -> AnnData | None:
        """Write, and return the copy if one was asked for."""
        adata = _copy_of(self._adata) if self._copy else self._adata
        if adata.is_view or not isinstance(adata.obs, pd.DataFrame):
            adata.obs = in_memory(adata.obs).copy()
        written = [*self._obs, *([] if self._table is None else self._table.columns)]
        stale = [name for name in self._dropped.difference(written) if name in adata.obs.columns]
        if self._table is not None:
            adata.obs = _beside(adata.obs.drop(columns=[*stale, *written], errors="ignore"), self._table)
        else:
            for name in stale:
                del adata.obs[name]
        for name, values in self._obs.items():
            adata.obs[name] = values
        for name in (*written, *stale):
            adata.uns.pop(f"{name}_colors", None)
        for name, values in self._obsm.items():
            if values is not None:
                adata.obsm[name] = values
            elif name in adata.obsm:
                del adata.obsm[name]
        for name, values in self._components.items():
            modality, _, inner = name.rpartition(":")
            Dataset(adata).part(modality).obsm[inner] = values
        adata.uns.update(copying.deepcopy(self._uns) if self._copy else self._uns)
        return adata if self._copy else None

    def _entry(self, key: str) -> dict[str, Any]:
        if key not in self._uns:
            self._uns[key] = plain(self._adata.uns[key])
        return self._uns[key]


def check_free(adata: AnnData, key: str, names: Iterable[str], field: str = "obs") -> None:
    """Refuse a `key_added` under which something would be written over these fields of the user's."""
    data = Dataset(adata)
    present: Mapping[str, Any] = {"obs": data.columns, "obsm": data.arrays, "uns": data.uns}[field]
    if taken := [name for name in names if name in present]:
        raise InputError(
            f"`key_added={key!r}` would overwrite {field}[{taken[0]!r}]. Choose another, or rename or delete that."
        )


def check_key(adata: AnnData, key: str, metacell_key: str | None, inputs: Iterable[str | None]) -> None:
    """Refuse a key for couplings whose fields hold anything but earlier couplings."""
    arguments.field_name("key_added", key)
    columns = [growth_column(key), index_column(key)]
    if key == metacell_key:
        raise InputError(f"`key_added={key!r}` would overwrite the record of the metacells. Choose another.")
    if key not in layout.solved_keys(adata):
        check_free(adata, key, [key], "uns")
        check_free(adata, key, [] if is_left_over(adata, key) else columns)
    check_free(adata, key, [name for name in columns if name in (metacell_key, *inputs)])


def check_spatial_key(adata: AnnData, key: str, spatial_key: str) -> None:
    """Refuse to write aligned positions over any but those of the couplings that they replace."""
    earlier = key in layout.solved_keys(adata) and adata.uns[key]["params"].get("spatial_key") is not None
    if spatial_key == layout.spatial_field(key) or not (earlier or is_left_over(adata, key)):
        check_free(adata, key, [layout.spatial_field(key)], "obsm")


def check_columns(adata: AnnData, key: str, step: str, names: Iterable[str]) -> None:
    """Refuse to write a per-cell result over any column but those that this `step` has written."""
    if not is_left_over(adata, key):
        registries = [plain(adata.uns[solved].get("columns", {})) for solved in layout.solved_keys(adata)]
        ours = {name for registry in registries for name in registry.get(step, ())}
        check_free(adata, key, [name for name in names if name not in ours])


def check_column(result: Result, name: str) -> None:
    """Refuse a name for a followed population that is the user's, or a column that this result rests on."""
    arguments.field_name("key_added", name)
    check_columns(result.adata, name, f"lineage {name}", [name])
    check_free(result.adata, name, {name} & set(layout.input_columns(result.params)))


def is_left_over(adata: AnnData, key: str) -> bool:
    """Tell whether a result's columns are there without it, as `anndata.concat` leaves them."""
    return key not in adata.uns and all(obs.has_column(adata, name(key)) for name in (growth_column, index_column))


def _beside(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    """Join two tables of the same rows without copying them. Before version 3, pandas has to be asked to."""
    with pd.option_context("mode.copy_on_write", True) if pd.__version__.startswith("2.") else nullcontext():
        return pd.concat([first, second.set_axis(first.index)], axis=1)


def _copy_of(adata: AnnData) -> AnnData:
    """Copy an AnnData without loading a backed `X`: the copy opens the same file, or as a view's has no `X`."""
    if not isinstance(adata, AnnData):
        if adata.isbacked:
            raise InputError("A backed MuData cannot be copied without loading it. Leave `copy=True` out.")
        out = adata.copy()
        out.uns = copying.deepcopy(dict(adata.uns))
        return out
    if not isinstance(adata.var, pd.DataFrame):  # opened lazily: the copy shares the arrays on disk
        parts = {name: {k: v for k, v in getattr(adata, name).items() if k is not None} for name in _MAPPINGS}
        obs_table, var_table = in_memory(adata.obs).copy(), in_memory(adata.var)
        if adata.raw is not None:
            parts["raw"] = {"X": adata.raw.X, "var": in_memory(adata.raw.var), "varm": dict(adata.raw.varm)}
        return AnnData(adata.X, obs_table, var_table, copying.deepcopy(plain(dict(adata.uns))), **parts)
    if not adata.isbacked:
        return adata.copy()
    out = AnnData(shape=adata.shape) if adata.is_view else read_h5ad(adata.filename, backed="r")
    out.obs, out.var, out.uns = adata.obs.copy(), adata.var.copy(), copying.deepcopy(dict(adata.uns))
    for name in _MAPPINGS:
        setattr(out, name, {key: value.copy() for key, value in getattr(adata, name).items() if key is not None})
    return out
