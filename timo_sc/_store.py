"""The one place that knows the layout of `uns`, its versions, and how results get into an AnnData."""

from __future__ import annotations

import copy as copying
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData, read_h5ad
from scipy import sparse

from ._core.arrays import Floats, Ints
from ._input import arguments, obs
from ._input.embedding import DEFAULT_KEY, in_memory
from ._report import InputError, NotFoundError

FORMAT_VERSION = 1

_MANY_COLUMNS = 20
_MAPPINGS = ("layers", "obsm", "varm", "obsp", "varp")


@dataclass(frozen=True)
class Pair:
    """One entry of `uns[key]["couplings"]`."""

    source: Any
    target: Any
    source_labels: np.ndarray
    target_labels: np.ndarray
    matrix: sparse.csr_array
    source_sizes: Ints
    target_sizes: Ints
    source_mass: Floats
    source_centroids: Floats
    target_centroids: Floats
    target_cost: Floats
    potential: Floats
    use_rep: str
    cost_divisor: float
    residual: float
    n_iter: int
    converged: bool


@dataclass(frozen=True)
class Record:
    """What `tl.timo` stores."""

    params: dict[str, Any]
    time_points: list[Any]
    pairs: list[Pair]


def growth_column(key: str) -> str:
    """Name the obs column of growth rates."""
    return f"{key}_growth_rate"


def index_column(key: str) -> str:
    """Name the obs column that ties each cell to its row in the couplings, whatever happens to names and order."""
    return f"{key}_index"


def population_column(metacell_key: str) -> str:
    """Name the obs column of populations found without labels."""
    return f"{metacell_key}_population"


def numbered(entries: Iterable[Any]) -> dict[str, Any]:
    """Key a list so that it keeps its order in a file."""
    return {f"{position:03d}": entry for position, entry in enumerate(entries)}


def unnumbered(entries: Mapping[str, Any]) -> list[Any]:
    """Undo `numbered`."""
    return [entries[name] for name in sorted(entries, key=int)]


def texts(values: Iterable[Any]) -> np.ndarray:
    """Store labels as text."""
    return np.array([str(value) for value in values], dtype=object)


class Changes:
    """Everything that a function adds to an AnnData, gathered and then written at once."""

    def __init__(self, adata: AnnData, *, copy: bool) -> None:
        obs.require_anndata(adata)
        if adata.isbacked and adata.is_view and not copy:
            raise InputError(
                "Results cannot be added to a view of a backed AnnData. Pass `copy=True` to get them in a copy "
                "without `X`, or select time points with `time_points=` instead of slicing."
            )
        self._adata, self._copy = adata, copy
        self._obs: dict[str, Any] = {}
        self._dropped: set[str] = set()
        self._uns: dict[str, Any] = {}
        self._components: Floats | None = None

    def components(self, values: Floats | None) -> None:
        """Keep principal components, if any had to be computed."""
        self._components = values

    def metacells(
        self, key: str, labels: pd.Categorical, populations: pd.Categorical | None, params: dict[str, Any]
    ) -> None:
        """Record what `pp.metacells` built."""
        if (earlier := metacell_params(self._adata, key)) and earlier["population_key"] not in (
            None,
            params["groupby"],
        ):
            self._dropped.add(earlier["population_key"])
        self._obs[key] = labels
        if populations is not None:
            self._obs[params["population_key"]] = populations
        self._uns[key] = {"format_version": FORMAT_VERSION, "params": params}

    def couplings(self, key: str, record: Record, index: Ints, growth: Floats) -> None:
        """Record what `tl.timo` solved, and forget whatever came from earlier couplings."""
        if _is_ours(old := self._adata.uns.get(key)):
            self._dropped.update(name for names in plain(old.get("columns", {})).values() for name in names)
        self._obs[growth_column(key)] = growth
        self._obs[index_column(key)] = index
        entries = ({**vars(pair), "matrix": sparse.csr_matrix(pair.matrix)} for pair in record.pairs)
        self._uns[key] = {
            "format_version": FORMAT_VERSION,
            "params": record.params,
            "time_points": record.time_points,
            "couplings": numbered(entries),
        }

    def derived(self, key: str, name: str, entry: Mapping[str, Any]) -> None:
        """Keep a result beside the couplings that it came from."""
        self._entry(key)[name] = dict(entry)

    def columns(self, key: str, name: str, columns: Mapping[str, Any]) -> None:
        """Add per-cell results, in place of those last stored under this `name`."""
        registry = plain(self._entry(key).get("columns", {}))
        self._dropped.update(registry.get(name, ()))
        self._obs.update(columns)
        self._entry(key)["columns"] = {**registry, name: texts(columns)}

    def commit(self) -> AnnData | None:
        """Write, and return the copy if one was asked for."""
        adata = _copy_of(self._adata) if self._copy else self._adata
        if adata.is_view or not isinstance(adata.obs, pd.DataFrame):
            adata.obs = in_memory(adata.obs).copy()
        stale = [name for name in self._dropped - self._obs.keys() if obs.has_column(adata, name)]
        if len(self._obs) > _MANY_COLUMNS:  # added one by one, they would leave pandas slow and complaining
            kept = adata.obs.drop(columns=[*stale, *self._obs], errors="ignore")
            adata.obs = pd.concat([kept, pd.DataFrame(self._obs, index=kept.index, copy=False)], axis=1)
        else:
            for name in stale:
                del adata.obs[name]
            for name, values in self._obs.items():
                adata.obs[name] = values
        for name in (*self._obs, *stale):
            adata.uns.pop(f"{name}_colors", None)
        if self._components is not None:
            adata.obsm[DEFAULT_KEY] = self._components
        adata.uns.update(copying.deepcopy(self._uns) if self._copy else self._uns)
        return adata if self._copy else None

    def _entry(self, key: str) -> dict[str, Any]:
        if key not in self._uns:
            self._uns[key] = plain(self._adata.uns[key])
        return self._uns[key]


def check_key(adata: AnnData, key: str, kind: Literal["metacells", "couplings"], inputs: Iterable[str | None]) -> None:
    """Refuse a `key_added` that would overwrite an input, or something else's entry in `uns`."""
    arguments.field_name("key_added", key)
    entry = adata.uns.get(key)
    foreign = entry is not None and not (_is_ours(entry) and ("couplings" in entry) == (kind == "couplings"))
    if foreign or key in inputs:
        raise InputError(f"`key_added={key!r}` would overwrite {'uns' if foreign else 'obs'}[{key!r}]. Choose another.")


def metacell_params(adata: AnnData, key: str | None) -> dict[str, Any] | None:
    """Read how `pp.metacells` was called, if it made this column."""
    entry = adata.uns.get(key)
    if not _is_ours(entry) or "couplings" in entry:
        return None
    _check_version(entry, key)
    return {**plain(entry["params"]), "metacell_key": key}


def recorded_params(adata: AnnData, metacell_key: str) -> dict[str, Any] | None:
    """Read the course that some metacells belong to: from their making, or else from a result solved on them."""
    solved = [key for key, entry in adata.uns.items() if _is_ours(entry) and "couplings" in entry]
    records = (read(adata, key).params for key in solved)
    return metacell_params(adata, metacell_key) or next((p for p in records if p["metacell_key"] == metacell_key), None)


def read(adata: AnnData, key: str) -> Record:
    """Read what `tl.timo` stored."""
    obs.require_anndata(adata)
    entry = adata.uns.get(key) if isinstance(key, str) else None
    if isinstance(entry, Mapping) and "format_version" in entry:
        _check_version(entry, key)
    if not _is_ours(entry) or "couplings" not in entry:
        others = [name for name, value in adata.uns.items() if _is_ours(value) and "couplings" in value]
        hint = f", or pass `key={others[0]!r}`" if others else ""
        raise NotFoundError(f"There is no result in `adata.uns[{key!r}]`. Run `tm.tl.timo` first{hint}.")
    try:
        pairs = [{**pair, "matrix": sparse.csr_array(pair["matrix"])} for pair in unnumbered(plain(entry["couplings"]))]
        return Record(
            plain(entry["params"]),
            np.asarray(plain(entry["time_points"])).tolist(),
            [Pair(**{field.name: pair[field.name] for field in fields(Pair)}) for pair in pairs],
        )
    except KeyError as missing:
        raise InputError(f"`adata.uns[{key!r}]` lacks its field {missing}. Run `tm.tl.timo` again.") from None


def derived(adata: AnnData, key: str, name: str) -> dict[str, Any] | None:
    """Read a result kept beside the couplings."""
    entry = adata.uns[key].get(name)
    return None if entry is None else plain(entry)


def _is_ours(entry: object) -> bool:
    return isinstance(entry, Mapping) and "format_version" in entry and "params" in entry


def _check_version(entry: Mapping[str, Any], key: str | None) -> None:
    if (version := int(plain(entry["format_version"]))) > FORMAT_VERSION:
        raise InputError(
            f"`adata.uns[{key!r}]` has format version {version}, and this timo_sc reads up to {FORMAT_VERSION}. "
            "Please upgrade timo_sc."
        )


def plain(value: Any) -> Any:
    """Give a stored value the same types whether it is fresh, read from a file or opened lazily."""
    if isinstance(value, dict):
        return {name: plain(item) for name, item in value.items()}
    value = in_memory(value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "TU":
        value = value.astype(object)
    return value.item() if isinstance(value, np.generic | np.ndarray) and value.ndim == 0 else value


def _copy_of(adata: AnnData) -> AnnData:
    """Copy an AnnData without loading a backed `X`: the copy opens the same file, or as a view's has no `X`."""
    if not isinstance(adata.var, pd.DataFrame):  # opened lazily: the copy shares the arrays on disk
        parts = {name: {k: v for k, v in getattr(adata, name).items() if k is not None} for name in _MAPPINGS}
        obs_table, var_table = in_memory(adata.obs).copy(), in_memory(adata.var)
        return AnnData(adata.X, obs_table, var_table, copying.deepcopy(plain(dict(adata.uns))), **parts)
    if not adata.isbacked:
        return adata.copy()
    out = AnnData(shape=adata.shape) if adata.is_view else read_h5ad(adata.filename, backed="r")
    out.obs, out.var, out.uns = adata.obs.copy(), adata.var.copy(), copying.deepcopy(dict(adata.uns))
    for name in _MAPPINGS:
        setattr(out, name, {key: value.copy() for key, value in getattr(adata, name).items() if key is not None})
    return out
