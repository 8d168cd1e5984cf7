"""Principal components, for an object that brings no embedding."""

from __future__ import annotations

import re

import numpy as np
import scanpy as sc
from anndata import AnnData
from scipy import sparse

from timo_sc._core.arrays import Floats

from .expression import Expression
from .messages import InputError, listing, note, warn
from .storage import matrix_of, obsm_keys

DEFAULT_KEY = "X_pca"

_NOT_LATENT = re.compile(
    r"umap|tsne|t-sne|draw_graph|spring|force|fle|phate|spatial|xy|clone|barcode|fate|lineage|colou?r"
)


def stored_components(adata: AnnData) -> str | None:
    """Find `X_pca` under any spelling: `X_PCA` or `PCA` from R, or in the one modality that has it."""
    keys = obsm_keys(adata)
    if DEFAULT_KEY in keys:
        return DEFAULT_KEY
    found = [key for key in keys if re.fullmatch(r"(.+:)?(x[\W_]?)?pcas?", key.casefold())]
    if len(found) > 1 and any(":" in key for key in found):
        raise InputError(f"There are several sets of components: {listing(found)}. Pass one or a list as `use_rep`.")
    return found[0] if found else None


def principal_components(adata: AnnData, n_components: int) -> Floats:
    """Compute components from `X`, on the highly variable genes if they are marked."""
    matrix = matrix_of(adata)
    if not isinstance(matrix, np.ndarray) and not sparse.issparse(matrix):
        raise InputError(
            f"There is no obsm[{DEFAULT_KEY!r}], and no `X` in memory to compute it from. Pass an embedding as "
            f"`use_rep` (`adata.obsm` has {listing(obsm_keys(adata))}), or run `scanpy.pp.pca` first."
        )
    matrix = sparse.csr_matrix(matrix) if sparse.issparse(matrix) else np.asarray(matrix)
    expression = Expression(adata, None)
    if len(chosen := expression.genes.highly_variable()) < adata.n_vars:
        matrix = matrix[:, chosen]
    if not np.isfinite(matrix.data if sparse.issparse(matrix) else matrix).all():
        raise InputError("`adata.X` has NaN or infinite values. Remove them, or pass an embedding as `use_rep`.")
    sample = expression.sample(np.arange(adata.n_obs))
    expression.warn_if_unlogged(sample, "depth and a few abundant genes will drive the distances")
    latent = [key for key in obsm_keys(adata) if not _NOT_LATENT.search(key.casefold()) and _width(adata, key) > 3]
    if latent:
        warn(
            f"There is no obsm[{DEFAULT_KEY!r}], so principal components are computed from `X`. "
            f"If {listing(latent)} is the embedding that you want, pass it as `use_rep`."
        )
    note(f"computing {min(n_components, *matrix.shape)} principal components, since there is no obsm[{DEFAULT_KEY!r}]")
    matrix = matrix.astype(np.result_type(matrix.dtype, np.float32), copy=False)
    constant = (matrix.max(axis=0) - matrix.min(axis=0)).max() == 0
    if n_components < min(matrix.shape) and not constant:
        return np.asarray(sc.pp.pca(matrix, n_comps=n_components))
    dense = sparse.csr_array(matrix).toarray()
    left, singular, _ = np.linalg.svd(dense - dense.mean(axis=0), full_matrices=False)
    return np.asarray(left * singular)[:, :n_components]


def _width(adata: AnnData, key: str) -> int:
    shape = adata.obsm[key].shape
    return shape[1] if len(shape) == 2 else 0
