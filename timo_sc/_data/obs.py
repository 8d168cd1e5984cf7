"""Reading columns of `obs`, in memory or lazily opened."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from natsort import natsorted

from timo_sc._core.arrays import Floats, Ints

from .messages import InputError, NotFoundError, listing
from .storage import Data, Dataset

MISSING = "unlabelled"
MAX_TYPES = 2_000  # tables of types × types grow with its square, and more is likely a column of cell names


@dataclass(frozen=True)
class Labels:
    """A labelling of the cells: `names[codes]`. Cells without a label share one of their own, the last."""

    key: str
    codes: Ints
    names: pd.Index
    has_missing: bool

    def find(self, name: object) -> int:
        """Look a label up as it prints, or else by its value."""
        for same in (
            lambda known: str(known) == str(name),
            lambda known: type_text(known) == type_text(name) or np.all(known == name),
        ):
            if matches := [code for code, known in enumerate(self.names) if same(known)]:
                return matches[0]
        raise NotFoundError(f"{name!r} is not in obs[{self.key!r}]. Choose from {listing(self.names, 100)}.")

    def present(self, cells: Ints) -> Ints:
        """List the codes that occur among some cells."""
        return np.flatnonzero(np.bincount(self.codes[cells], minlength=len(self.names)))


def type_text(name: object) -> str:
    """Give the text that labels are compared by. A missing value in a column turns its integers into floats."""
    if isinstance(name, bytes):
        return name.decode(errors="replace")
    return str(name).removesuffix(".0") if isinstance(name, float | np.floating) else str(name)


def require_anndata(adata: object) -> None:
    """Refuse anything but an AnnData or a MuData."""
    Dataset.of(adata)


def column_names(adata: Data) -> list[Any]:
    """List the columns of `obs`."""
    return list(Dataset.of(adata).columns)


def has_column(adata: Data, key: object) -> bool:
    """Tell whether `obs` has this column."""
    return isinstance(key, str) and key in Dataset.of(adata).columns


def column(adata: Data, key: str, argument: str) -> pd.Series:
    """Load one column, indexed by position."""
    data = Dataset.of(adata)
    if not has_column(data, key):
        raise NotFoundError(f"`{argument}={key!r}` is not a column of `adata.obs`, which has {listing(data.columns)}.")
    return data.column(key)


def numbers(adata: Data, key: str, argument: str) -> Floats:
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
    codes, uniques = recoded(codes, order, len(uniques)), uniques[order]
    if uniques.dtype.kind == "f" and uniques.dtype.itemsize < 8:  # so that float32 7.1 stays 7.1
        return codes, [float(str(value)) for value in uniques.to_numpy(np.float32)]
    if uniques.inferred_type == "string":  # tens of thousands of metacells, which need no second look
        return codes, uniques.tolist()
    return codes, [value.item() if isinstance(value, np.generic) else value for value in uniques]


def recoded(codes: Ints, kept: Ints, n_codes: int) -> Ints:
    """Renumber the `kept` codes in their order. All others become -1."""
    if np.array_equal(kept, np.arange(n_codes)):
        return codes.astype(np.int32)
    recode = np.full(n_codes + 1, -1, np.int32)
    recode[kept] = np.arange(len(kept))
    return recode.take(codes)


def labels(adata: Data, key: str, argument: str) -> Labels:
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


def types(adata: Data, key: str) -> Labels:
    """Load cell types."""
    found = labels(adata, key, "groupby")
    if len(found.names) > MAX_TYPES:
        raise InputError(
            f"obs[{key!r}] has {len(found.names):,} values, above the limit of {MAX_TYPES:,} types. "
            "Pass a column of cell types or clusters as `groupby`."
        )
    return found
