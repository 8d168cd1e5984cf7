"""Reading columns of `obs`, in memory or lazily opened."""

from __future__ import annotations

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from natsort import natsorted

from timo_sc._core.arrays import Floats, Ints

from .messages import InputError, NotFoundError, listing
from .storage import in_memory, in_modality, modalities

MISSING = "unlabelled"
MAX_TYPES = 2_000


@dataclass(frozen=True)
class Labels:
    """A labelling of the cells: `names[codes]`. Cells without a label share one of their own, the last."""

    key: str
    codes: Ints
    names: pd.Index
    has_missing: bool

    def find(self, name: object) -> int:
        """Look a label up, as it is or by its text."""
        for same in (lambda known: known == name, lambda known: str(known) == str(name)):
            if matches := [code for code, known in enumerate(self.names) if np.all(same(known))]:
                return matches[0]
        raise NotFoundError(f"{name!r} is not in obs[{self.key!r}]. Choose from {listing(self.names, 100)}.")

    def present(self, cells: Ints) -> Ints:
        """List the codes that occur among some cells."""
        return np.flatnonzero(np.bincount(self.codes[cells], minlength=len(self.names)))


def is_annotated(adata: object) -> bool:
    """Tell whether this is an AnnData or a MuData."""
    mudata = sys.modules.get("mudata")  # whoever has a MuData has imported it
    return isinstance(adata, AnnData) or (mudata is not None and isinstance(adata, mudata.MuData))


def require_anndata(adata: object) -> None:
    """Refuse anything but an AnnData or a MuData."""
    if not is_annotated(adata):
        raise TypeError(
            f"`adata` must be an AnnData or a MuData, not {type(adata).__name__}. Load one with `scanpy.read_h5ad`."
        )


def column_names(adata: AnnData) -> list[Any]:
    """List the columns of `obs`, and those of a MuData's modalities as `rna:cell_type`."""
    inner = [f"{name}:{key}" for name, modality in modalities(adata).items() for key in modality.obs.columns]
    return list(dict.fromkeys([*adata.obs.columns, *inner]))


def has_column(adata: AnnData, key: object) -> bool:
    """Tell whether `obs` has this column."""
    return isinstance(key, str) and key in column_names(adata)


def column(adata: AnnData, key: str, argument: str) -> pd.Series:
    """Load one column, indexed by position."""
    if not has_column(adata, key):
        raise NotFoundError(
            f"`{argument}={key!r}` is not a column of `adata.obs`, which has {listing(column_names(adata))}."
        )
    if (found := in_modality(adata, key)) and has_column(*found[:2]):
        modality, inner, rows = found
        return column(modality, inner, argument).reindex(rows).reset_index(drop=True)
    values = (adata.obs if isinstance(adata.obs, pd.DataFrame) else in_memory(adata.obs[[key]]))[key]
    if values.ndim != 1:
        raise InputError(f"`adata.obs` has several columns named {key!r}. Rename or drop all but one.")
    return values.reset_index(drop=True)


def numbers(adata: AnnData, key: str, argument: str) -> Floats:
    """Load a numeric column, with NaN for missing values."""
    values = column(adata, key, argument)
    try:
        return np.asarray(pd.to_numeric(values.astype(object) if values.dtype == "category" else values).astype(float))
    except (TypeError, ValueError):
        raise InputError(f"`{argument}` must name a numeric column, but obs[{key!r}] holds {values.dtype}.") from None


def factorize(values: pd.Series) -> tuple[Ints, list[Any]]:
    """Split values into codes (-1 where missing) and the values in use: in category order, or else natural order."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        codes, uniques = values.array.codes, values.cat.categories
        order = np.flatnonzero(np.bincount(codes + np.int32(1), minlength=len(uniques) + 1)[1:])
    else:
        codes, uniques = pd.factorize(values)
        textual = uniques.dtype.kind == "O"
        order = np.array(
            natsorted(range(len(uniques)), key=[*map(str, uniques)].__getitem__) if textual else uniques.argsort()
        )
    order = order.astype(int)
    recode = np.full(len(uniques) + 1, -1, np.int32)
    recode[order] = np.arange(len(order))
    uniques = uniques[order]
    if uniques.dtype.kind == "f" and uniques.dtype.itemsize < 8:  # so that float32 7.1 stays 7.1
        return recode[codes], [float(str(value)) for value in uniques.to_numpy(np.float32)]
    return recode[codes], [value.item() if isinstance(value, np.generic) else value for value in uniques]


def labels(adata: AnnData, key: str, argument: str) -> Labels:
    """Load any labelling."""
    return as_labels(column(adata, key, argument), key)


def as_labels(values: pd.Series, key: str) -> Labels:
    """Take the values of the column `key` as a labelling."""
    codes, names = factorize(values)
    if has_missing := bool((codes < 0).any()):
        codes[codes < 0] = len(names)
        name = MISSING
        while name in names:
            name += "_"
        names.append(name)
    return Labels(key, codes, pd.Index(names, tupleize_cols=False), has_missing)


def types(adata: AnnData, key: str) -> Labels:
    """Load cell types."""
    found = labels(adata, key, "groupby")
    if len(found.names) > MAX_TYPES:
        raise InputError(
            f"obs[{key!r}] has {len(found.names):,} values, above the limit of {MAX_TYPES:,} types. "
            "Pass a column of cell types or clusters as `groupby`."
        )
    return found
