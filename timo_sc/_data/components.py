"""The embedding of a user who names none, or only a modality: its principal components."""

from __future__ import annotations

import re
from collections.abc import Mapping

import numpy as np
import scanpy as sc
from anndata import AnnData
from scipy import sparse

from timo_sc._core.arrays import Floats

from .expression import Expression
from .messages import InputError, listing, note, warn
from .storage import Dataset, in_memory, matrix_of, qualified

_USUAL_KEY = "X_pca"
_N_COMPONENTS = 30  # as in the paper
_SPELLINGS = re.compile(r"(x[\W_]?)?pcas?", re.IGNORECASE)  # R writes `X_PCA` or `PCA`
_NOT_LATENT = re.compile(
    r"umap|tsne|t-sne|draw_graph|spring|force|fle|phate|diffmap|spatial|xy|clone|barcode|fate|lineage|colou?r",
    re.IGNORECASE,
)
#: What integration tools call their output. A correction for background ("bg") is none for batches.
_CORRECTED = re.compile(
    r"harmon|scanorama|[cnlik]vi|scpoli|mnn|integrat|(?<!bg)correct|combat|liger|inmf|glue|aligned|(?<![a-z])(cca|rpca)",
    re.IGNORECASE,
)


def components(data: Dataset, modality: str | None, n_pcs: int | None) -> str:
    """Give the key of a modality's components, or of the only ones. If there are none, compute them."""
    if found := _stored(data, modality):
        if len({data.arrays[key][0] for key in found}) > 1:
            raise InputError(
                f"There are several sets of components: {listing(found)}. Pass one or a list as `use_rep`."
            )
        return found[0]
    if modality is None:
        with_genes = [name for name, part in data.modalities.items() if matrix_of(part) is not None]
        with_genes = [name for name in with_genes if name.casefold() == "rna"] or with_genes
        if len(with_genes) > 1:
            raise InputError(f"There is no embedding. Pass one of the modalities {listing(with_genes)} as `use_rep`.")
        modality = with_genes[0] if with_genes else ""
    key, part = qualified(modality, _USUAL_KEY), data.part(modality)
    if not isinstance(matrix_of(part), np.ndarray) and not sparse.issparse(matrix_of(part)):
        raise InputError(
            f"There is no obsm[{key!r}], and no `X` in memory to compute it from. Pass an embedding as "
            f"`use_rep` (`adata.obsm` has {listing(data.arrays)}), or load `X` and run `scanpy.pp.pca` first."
        )
    if latent := _latent_spaces(data, modality, 4):  # up to 3 dimensions are for viewing
        warn(
            f"There is no obsm[{key!r}], so principal components are computed from `X`. "
            f"If {listing(latent)} is the embedding that you want, pass it as `use_rep`."
        )
    n_components = min(n_pcs or _N_COMPONENTS, *part.shape)
    note(f"computing {n_components} principal components, since there is no obsm[{key!r}]")
    data.computed[key] = _principal_components(part, n_components)
    return key


def warn_if_corrected(data: Dataset, key: str) -> None:
    """Name a batch-corrected embedding, or that of the neighbours, that lies beside components nobody asked for."""
    if key not in _stored(data, None):
        return
    modality = data.arrays[key][0]
    records = [entry.get("params") for entry in data.part(modality).uns.values() if _is_foreign(entry)]
    for_graph = {str(in_memory(params.get("use_rep"))) for params in records if isinstance(params, Mapping)}
    others = [other for other in _latent_spaces(data, modality, 2) if other != key]
    on_graph = [other for other in others if data.arrays[other][1] in for_graph]
    if better := on_graph or [other for other in others if _CORRECTED.search(data.arrays[other][1])]:
        why = "the neighbours were built on {}" if on_graph else "{} seems to be corrected for batches"
        warn(
            f"The embedding {key!r} is used, but {why.format(listing(better))}. Batch effects would be read as "
            f"transitions. Pass `use_rep={better[0]!r}`, or `use_rep={key!r}` to keep it."
        )


def _is_foreign(entry: object) -> bool:
    return isinstance(entry, Mapping) and "format_version" not in entry


def _stored(data: Dataset, modality: str | None) -> list[str]:
    """List components under any spelling, the usual one first. A MuData's own hide those of its modalities."""
    found = {key: name for key, (name, inner) in data.arrays.items() if _SPELLINGS.fullmatch(inner)}
    modality = "" if modality is None and "" in found.values() else modality
    keys = [key for key, name in found.items() if modality in (None, name)]
    return sorted(keys, key=lambda key: data.arrays[key][1] != _USUAL_KEY)


def _latent_spaces(data: Dataset, modality: str, fewest_dims: int) -> list[str]:
    """List the entries of `obsm` that are neither for viewing nor evidence of another kind."""
    places = {key: place for key, place in data.arrays.items() if place[0] in ("", modality)}
    shapes = {key: data.part(name).obsm[inner].shape for key, (name, inner) in places.items()}
    return [key for key in places if not _NOT_LATENT.search(places[key][1]) and shapes[key][1:] >= (fewest_dims,)]


def _principal_components(adata: AnnData, n_components: int) -> Floats:
    """Compute components from `X`, on the highly variable genes if they are marked."""
    matrix = sparse.csr_matrix(adata.X) if sparse.issparse(adata.X) else np.asarray(adata.X)
    expression = Expression(adata, None)
    if len(chosen := expression.genes.highly_variable()) < adata.n_vars:
        matrix = matrix[:, chosen]
    if not np.isfinite(matrix.data if sparse.issparse(matrix) else matrix).all():
        raise InputError("`adata.X` has NaN or infinite values. Remove them, or pass an embedding as `use_rep`.")
    sample = expression.sample(np.arange(adata.n_obs))
    expression.warn_if_unlogged(sample, "depth and a few abundant genes will drive the distances")
    matrix = matrix.astype(np.result_type(matrix.dtype, np.float32), copy=False)
    constant = (matrix.max(axis=0) - matrix.min(axis=0)).max() == 0
    if n_components < min(matrix.shape) and not constant:
        return np.asarray(sc.pp.pca(matrix, n_comps=n_components))
    dense = sparse.csr_array(matrix).toarray()
    left, singular, _ = np.linalg.svd(dense - dense.mean(axis=0), full_matrices=False)
    return np.asarray(left * singular)[:, :n_components]
