"""Reaching the arrays of an AnnData or a MuData, in memory or on disk."""

from __future__ import annotations

from typing import Any

import numpy as np
from anndata import AnnData

from timo_sc._core.arrays import Ints

from .messages import InputError, NotFoundError, listing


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
        return adata.X if adata.n_vars and not modalities(adata) else None
    except KeyError:  # a backed file without X
        return None


def modalities(adata: AnnData) -> dict[str, AnnData]:
    """Give the modalities of a MuData. An AnnData has none."""
    return {} if isinstance(adata, AnnData) else dict(adata.mod)


def in_modality(adata: AnnData, key: str) -> tuple[AnnData, str, Ints] | None:
    """Follow a key such as `rna:X_pca`: the modality, the key there, and each cell's row there or -1."""
    name, _, inner = key.partition(":")
    if name not in modalities(adata):
        return None
    modality, rows = adata.mod[name], np.ravel(adata.obsmap[name]).astype(np.int64) - 1
    # A MuData does not notice when one of its modalities is sorted or filtered, and its map then pairs the wrong cells.
    held = rows >= 0
    if rows.max() >= modality.n_obs or not modality.obs_names[rows[held]].equals(adata.obs_names[held]):
        raise InputError(
            f"The modality {name!r} no longer has the cells that the MuData lists for it, as after sorting or "
            "filtering it alone. Call the MuData's `.update()` first."
        )
    return modality, inner, rows


def obsm_keys(adata: AnnData) -> list[str]:
    """List the keys of `obsm`, those of a MuData's modalities too."""
    inner = [f"{name}:{key}" for name, modality in modalities(adata).items() for key in modality.obsm]
    return [key for key in adata.obsm if key not in modalities(adata)] + inner


def is_stored(adata: AnnData, key: str) -> bool:
    """Tell whether `key` names an entry of `obsm`, or is an `X` that is there."""
    if key not in adata.obsm and (found := in_modality(adata, key)):
        return is_stored(*found[:2])
    return key in adata.obsm or (key == "X" and matrix_of(adata) is not None)


def find_array(adata: AnnData, key: str, argument: str) -> tuple[Any, Ints | None]:
    """Give an entry of `obsm` without loading it and, if it is a modality's, each cell's row in it or -1."""
    if not isinstance(key, str) or not is_stored(adata, key):
        raise NotFoundError(f"`{argument}={key!r}` is not in `adata.obsm`, which has {listing(obsm_keys(adata))}.")
    rows = None
    if key not in adata.obsm and (found := in_modality(adata, key)):
        adata, key, rows = found
    return (adata.obsm[key] if key in adata.obsm else adata.X), rows  # noqa: SIM401 (a backed X is opened only if needed)
