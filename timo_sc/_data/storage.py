"""The door: an AnnData or a MuData, in memory or on disk, as one flat set of columns and arrays."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from timo_sc._core.arrays import Ints

from .messages import InputError, NotFoundError, listing


class Dataset:
    """What the user brought, with a row for each of its cells in everything that it hands out.

    A modality's fields are named as in `rna:X_pca`, and an AnnData is its own only modality, named "". Nothing is
    loaded until it is asked for. A step makes one and passes it on, so that the cells are matched only once.
    """

    def __init__(self, adata: AnnData) -> None:
        if not is_annotated(adata):
            raise TypeError(
                f"`adata` must be an AnnData or a MuData, not {type(adata).__name__}. Load one with `scanpy.read_h5ad`."
            )
        self.source, self.n_obs = adata, adata.n_obs
        self.modalities: dict[str, AnnData] = {} if isinstance(adata, AnnData) else dict(adata.mod)
        self._parts = {"": adata, **self.modalities}
        self._rows: dict[str, Ints | None] = {"": None}
        #: Components that had to be computed, which stand in for entries of `obsm` until they are written there.
        self.computed: dict[str, Any] = {}

    @classmethod
    def of(cls, adata: Data) -> Dataset:
        """Open an object, unless that has been done."""
        return adata if isinstance(adata, Dataset) else cls(adata)

    @property
    def obs_names(self) -> pd.Index:
        """The names of the cells."""
        return self.source.obs_names

    @cached_property
    def uns(self) -> Mapping[str, Any]:
        """All entries of `uns`."""
        inner = {f"{name}:{key}": entry for name, part in self.modalities.items() for key, entry in part.uns.items()}
        return {**inner, **self.source.uns}

    @cached_property
    def columns(self) -> dict[Any, tuple[str, Any]]:
        """The modality of each column, and its name there. A MuData's copy of a modality's column may be outdated."""
        return {qualified(name, key): (name, key) for name, part in self._parts.items() for key in part.obs.columns}

    @cached_property
    def arrays(self) -> dict[str, tuple[str, str]]:
        """The same for `obsm`, without the masks that a MuData keeps there under the names of its modalities."""
        found = {qualified(name, key): (name, key) for name, part in self._parts.items() for key in part.obsm}
        return {key: place for key, place in found.items() if key not in self.modalities}

    def part(self, name: str) -> AnnData:
        """Give a modality."""
        return self._parts[name]

    def rows(self, name: str) -> Ints | None:
        """Give each cell's row in a modality, or -1 if it has none. None means the same cells in the same order."""
        if name not in self._rows:
            names, rows = self._parts[name].obs_names, np.ravel(self.source.obsmap[name]).astype(np.int64) - 1
            # A MuData does not notice when a modality is sorted or filtered, and its map then pairs the wrong cells.
            if rows.max() >= len(names) or not names[rows[rows >= 0]].equals(self.obs_names[rows >= 0]):
                raise InputError(
                    f"The modality {name!r} no longer has the cells that the MuData lists for it, as after sorting or "
                    "filtering it alone. Call the MuData's `.update()` first."
                )
            self._rows[name] = None if np.array_equal(rows, np.arange(len(names))) else rows
        return self._rows[name]

    def column(self, key: str) -> pd.Series:
        """Load a column, indexed by position. A cell that lacks its modality has a missing value."""
        name, inner = self.columns[key]
        table = self._parts[name].obs
        values = (table if isinstance(table, pd.DataFrame) else in_memory(table[[inner]]))[inner]
        if values.ndim != 1:
            raise InputError(f"`adata.obs` has several columns named {key!r}. Rename or drop all but one.")
        values = pd.Series(values.array, name=key, copy=False)
        if (rows := self.rows(name)) is None:
            return values
        if values.dtype.kind in "iub" and rows.min() < 0:  # or pandas would turn cluster 1 into 1.0
            values = values.convert_dtypes()
        return values.reindex(rows).reset_index(drop=True)

    def place(self, key: object) -> tuple[str, str] | None:
        """Find an entry of `obsm`, or an `X`. A modality need not be named if it is the only one with that entry."""
        if not isinstance(key, str):
            return None
        if key in self.arrays:
            return self.arrays[key]
        name, _, inner = key.rpartition(":")
        if key in self.computed or (inner == "X" and name in self._parts and matrix_of(self._parts[name]) is not None):
            return name, inner
        found = [place for place in self.arrays.values() if place[1] == key]
        return found[0] if len(found) == 1 else None

    def array(self, key: str, argument: str, needed: Ints | None = None) -> Any:
        """Give an array over the cells, still on disk if it can be. A cell that lacks its modality has zeros."""
        if (place := self.place(key)) is None:
            raise NotFoundError(f"`{argument}={key!r}` is not in `adata.obsm`, which has {listing(self.arrays)}.")
        (name, inner), part = place, self._parts[place[0]]
        array = self.computed.get(key, part.obsm.get(inner))
        array = part.X if array is None else array
        if (rows := self.rows(name)) is None:
            return array
        if needed is not None and (n_lacking := np.count_nonzero(rows[needed] < 0)):
            raise InputError(
                f"{n_lacking} cells lack the modality of {key!r}. Keep only the cells that have every "
                f"modality (`muon.pp.intersect_obs`), or leave it out of `{argument}`."
            )
        array = in_memory(array)
        if isinstance(array, pd.DataFrame):
            return array.reset_index(drop=True).reindex(rows)
        if sparse.issparse(array):
            return sparse.diags_array((rows >= 0).astype(array.dtype), dtype=None) @ sparse.csr_array(array)[rows]
        array = np.asarray(array)[rows]
        array[rows < 0] = 0
        return array

    def gene_modality(self, layer: str | None) -> tuple[str, str | None]:
        """Choose the modality that holds the genes, and the layer there. `rna` and `rna:X` name its `X`."""
        parts = self.modalities
        name, _, inner = str(layer).partition(":")
        if name in parts:
            return name, None if inner in ("", "X") and inner not in parts[name].layers else inner
        candidates = [name for name in parts if name.casefold() == "rna"] or [
            name
            for name, part in parts.items()
            if (matrix_of(part) is not None if layer is None else layer in list(part.layers))
        ]
        if parts and len(candidates) != 1:
            raise InputError(
                f"Cannot tell which of the modalities {listing(parts)} holds the gene expression. "
                f"Name one, as in `layer='{(candidates or list(parts))[0]}:{layer or 'X'}'`."
            )
        return candidates[0] if parts else "", layer


Data: TypeAlias = AnnData | Dataset


def is_annotated(adata: object) -> bool:
    """Tell whether this is an AnnData or a MuData."""
    mudata = sys.modules.get("mudata")  # whoever has a MuData has imported it
    return isinstance(adata, AnnData) or (mudata is not None and isinstance(adata, mudata.MuData))


def qualified(modality: str, key: Any) -> Any:
    """Name a field of a modality."""
    return f"{modality}:{key}" if modality else key


def in_memory(array: Any) -> Any:
    """Load a dask array, a lazy table or an array on disk."""
    if hasattr(type(array), "ds"):  # a lazy table converts several times as fast once its columns are loaded
        array = type(array)(array.ds.compute())
    for method in ("compute", "to_memory"):
        if hasattr(type(array), method):
            return getattr(array, method)()
    return array


def matrix_of(adata: AnnData) -> Any:
    """Give `adata.X` without loading it, or None."""
    try:
        return adata.X if isinstance(adata, AnnData) and adata.n_vars else None
    except KeyError:  # a backed file without X
        return None


def obsm_keys(adata: Data) -> list[str]:
    """List the keys of `obsm`."""
    return list(Dataset.of(adata).arrays)


def is_stored(adata: Data, key: str) -> bool:
    """Tell whether `key` names an entry of `obsm`, or is an `X` that is there."""
    return Dataset.of(adata).place(key) is not None
