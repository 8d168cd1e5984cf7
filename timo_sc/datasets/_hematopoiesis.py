from __future__ import annotations

import os
import warnings
from pathlib import Path

import scanpy as sc
from anndata import AnnData, read_h5ad

from timo_sc._data.messages import note

URL = (
    "https://raw.githubusercontent.com/ShouWenWang-Lab/cospar/"
    "a06d640cb08fb95b739d72118afc5bd413727588/tests/data/test_adata_preprocessed.h5ad"
)
SHA256 = "3c9a5d728f402ff2b87cfecb3cd6639a7fa342fe3a7d44ad57ac526a5ef674af"
FILE_NAME = "weinreb2020_small.h5ad"
_TIMEOUT_SECONDS = 30
CREDIT = (
    "Data and cell labels: Weinreb, Rodriguez-Fraticelli, Camargo and Klein, Science 367, eaaw3381 (2020). "
    "Subset from CoSpar (github.com/ShouWenWang-Lab/cospar), MIT licence, Shou-Wen Wang."
)


def hematopoiesis(cache_dir: str | os.PathLike[str] | None = None) -> AnnData:
    """Load 781 mouse blood progenitors on days 2, 4 and 6 in culture, with their clones.

    The data and the cell labels are those of Weinreb et al. (Science, 2020); please cite them. This
    subset comes from Shou-Wen Wang's CoSpar repository under the MIT licence. The 1.5 MB file is
    downloaded once and checked against its hash.

    Parameters
    ----------
    cache_dir
        Where to keep the file. By default the folder in the environment variable `TIMO_SC_DATA`, or
        else the user's cache folder.

    Returns
    -------
    An AnnData whose `X` is normalised to 10,000 per cell and logged, with `obs["time_info"]`,
    `obs["state_info"]`, `obsm["X_pca"]`, `obsm["X_umap"]`, the cells × clones matrix `obsm["X_clone"]`,
    and the credit in `uns["credit"]`.

    Examples
    --------
    >>> tm.datasets.hematopoiesis().n_obs
    781
    """
    import pooch

    folder = Path(cache_dir or os.environ.get("TIMO_SC_DATA") or pooch.os_cache("timo_sc")).expanduser()
    try:
        path = pooch.retrieve(
            URL,
            f"sha256:{SHA256}",
            fname=FILE_NAME,
            path=folder,
            downloader=pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS),
        )
    except PermissionError as error:
        raise PermissionError(
            f"Cannot write to {folder}. Pass another `cache_dir`, or set the environment variable TIMO_SC_DATA."
        ) from error
    except OSError as error:
        raise OSError(
            f"Could not download {URL} ({type(error).__name__}). Check the connection, "
            f"or fetch the file elsewhere and save it as {folder / FILE_NAME}."
        ) from error
    except ValueError as error:
        raise OSError(
            f"The file from {URL} does not have the expected hash, so it was discarded. Try again."
        ) from error
    with warnings.catch_warnings(action="ignore"):  # the file has an old layout, which anndata remarks on
        adata = read_h5ad(path)
    sc.pp.log1p(adata)
    adata.uns["credit"] = CREDIT
    note(CREDIT)
    return adata
