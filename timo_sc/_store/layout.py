"""The layout of `uns`, and reading it in any released version."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from timo_sc._data import obs
from timo_sc._data.course import Maturity
from timo_sc._data.messages import InputError, NotFoundError
from timo_sc._data.storage import in_memory
from timo_sc._model.pair import Pair

from . import migration

FORMAT_VERSION = 3

_METACELL_FIELDS = {"time_key", "time_points", "groupby", "use_rep", "n_pcs", "graining", "method", "resolution"}
_SINCE_2 = {"rep_keys", "rep_weights", "per_pair", "spatial_key", "spatial_weight", "automatic", "n_cells"}
_IF_AUTOMATIC = {"prefixes", "sizes", "digest"}


@dataclass(frozen=True)
class Record:
    """What `tl.timo` stores. `inputs` holds fingerprints of what the couplings rest on besides their centroids."""

    key: str
    params: dict[str, Any]
    time_points: list[Any]
    metacell_names: list[np.ndarray]
    pairs: list[Pair]
    inputs: dict[str, Any]

    def entry(self) -> dict[str, Any]:
        """Lay the record out for `uns`. Each coupling is labelled, so that it can be read on its own."""
        couplings = [
            {
                **vars(pair),
                "matrix": sparse.csr_matrix(pair.matrix),
                "maturity": None if pair.maturity is None else dict(vars(pair.maturity)),
                "source": self.time_points[i],
                "target": self.time_points[i + 1],
                "source_labels": self.metacell_names[i],
                "target_labels": self.metacell_names[i + 1],
            }
            for i, pair in enumerate(self.pairs)
        ]
        entry = {
            "format_version": FORMAT_VERSION,
            "params": self.params,
            "time_points": self.time_points,
            "couplings": numbered(couplings),
        }
        return {**entry, "inputs": self.inputs} if self.inputs else entry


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


def metacell_params(adata: AnnData, key: str | None) -> dict[str, Any] | None:
    """Read how the metacells of this column were built, if this package built them and the record is whole."""
    entry = adata.uns.get(key)
    if not is_ours(entry) or "couplings" in entry or "population_key" not in entry["params"]:
        return None
    params = plain(entry["params"])
    # `anndata.concat` can drop whatever differs between the records of the objects that it joins.
    if _version(entry, key) == 1:
        if not params.keys() >= _METACELL_FIELDS:
            return None
        params = migration.metacell_params_from_1(params)
    elif not params.keys() >= _METACELL_FIELDS | _SINCE_2 | (_IF_AUTOMATIC if params.get("automatic") else set()):
        return None
    return {**params, "metacell_key": key}


def solved_keys(adata: AnnData) -> list[str]:
    """List the entries of `uns` that hold couplings."""
    return [key for key, entry in adata.uns.items() if is_ours(entry) and "couplings" in entry]


def input_columns(params: Mapping[str, Any]) -> list[str]:
    """Name the obs columns that a result may rest on."""
    roles = ("time_key", "groupby", "metacell_key", "population_key", "prior_growth", "clone_key")
    return [plain(params[role]) for role in roles if params.get(role) is not None]


def spatial_field(key: str) -> str:
    """Name the entry of `obsm` that holds the aligned positions."""
    return f"{key}_spatial"


def recorded_params(adata: AnnData, metacell_key: str) -> dict[str, Any] | None:
    """Read the course that some metacells belong to: from their making, or else from a result solved on them."""
    records = (read(adata, key).params for key in solved_keys(adata))
    return metacell_params(adata, metacell_key) or next((p for p in records if p["metacell_key"] == metacell_key), None)


def read(adata: AnnData, key: str) -> Record:
    """Read what `tl.timo` stored."""
    obs.require_anndata(adata)
    entry = adata.uns.get(key) if isinstance(key, str) else None
    if isinstance(entry, Mapping) and "format_version" in entry:
        _version(entry, key)
    if not is_ours(entry) or "couplings" not in entry:
        others = solved_keys(adata)
        hint = f", or pass `key={others[0]!r}`" if others else ""
        raise NotFoundError(f"There is no result in `adata.uns[{key!r}]`. Run `tm.tl.timo` first{hint}.")
    try:
        params, couplings = plain(entry["params"]), unnumbered(plain(entry["couplings"]))
        if _version(entry, key) == 1:
            params, couplings = migration.result_from_1(params, couplings)
        if _version(entry, key) <= 2:
            params, couplings = migration.result_from_2(params, couplings)
        names = [*(pair["source_labels"] for pair in couplings), couplings[-1]["target_labels"]]
        for pair in couplings:
            pair["matrix"] = sparse.csr_array(pair["matrix"])
            pair["maturity"] = pair["maturity"] and Maturity(**pair["maturity"])
        pairs = [Pair(**{field.name: pair[field.name] for field in fields(Pair)}) for pair in couplings]
        times = np.asarray(plain(entry["time_points"])).tolist()
        return Record(key, params, times, names, pairs, plain(entry.get("inputs", {})))
    except KeyError as missing:
        raise InputError(f"`adata.uns[{key!r}]` lacks its field {missing}. Run `tm.tl.timo` again.") from None


def derived(adata: AnnData, key: str, name: str) -> dict[str, Any] | None:
    """Read a result kept beside the couplings."""
    entry = adata.uns[key].get(name)
    return None if entry is None else plain(entry)


def is_ours(entry: object) -> bool:
    """Tell whether this package wrote an entry of `uns`."""
    return isinstance(entry, Mapping) and "format_version" in entry and "params" in entry


def _version(entry: Mapping[str, Any], key: str | None) -> int:
    if (version := int(plain(entry["format_version"]))) > FORMAT_VERSION:
        raise InputError(
            f"`adata.uns[{key!r}]` has format version {version}, and this timo_sc reads up to {FORMAT_VERSION}. "
            "Please upgrade timo_sc."
        )
    return version


def plain(value: Any) -> Any:
    """Give a stored value the same types whether it is fresh, read from a file or opened lazily."""
    if isinstance(value, dict):
        return {name: plain(item) for name, item in value.items()}
    value = in_memory(value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "TU":
        value = value.astype(object)
    return value.item() if isinstance(value, np.generic | np.ndarray) and value.ndim == 0 else value
