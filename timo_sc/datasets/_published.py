"""Published time courses, which are downloaded once."""

from __future__ import annotations

import os
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData, read_h5ad

from timo_sc._data.messages import note

_TIMEOUT_SECONDS = 30  # without one, a server that never answers would hang the session
_UNDETECTED_CT = 25  # what the cardiac table holds for a gene that was not detected


@dataclass(frozen=True)
class _Source:
    url: str
    sha256: str
    file_name: str
    credit: str


_HEMATOPOIESIS = _Source(
    url="https://raw.githubusercontent.com/ShouWenWang-Lab/cospar/"
    "a06d640cb08fb95b739d72118afc5bd413727588/tests/data/test_adata_preprocessed.h5ad",
    sha256="3c9a5d728f402ff2b87cfecb3cd6639a7fa342fe3a7d44ad57ac526a5ef674af",
    file_name="weinreb2020_small.h5ad",
    credit="Data and cell labels: Weinreb, Rodriguez-Fraticelli, Camargo and Klein, Science 367, eaaw3381 (2020). "
    "Subset from CoSpar (github.com/ShouWenWang-Lab/cospar), MIT licence, Shou-Wen Wang.",
)
_CARDIAC = _Source(
    url="https://raw.githubusercontent.com/CABSEL/CALISTA/af734bc422bbc00f7019e8f50a8460ec6540a4d9/CALISTA-MATLAB/"
    "EXAMPLES/BARGAJE/1-BARGAJE_6days_NORM_CT_vlaues_data_type_1_format_data_1_clusters_5.csv",
    sha256="22f76b3a95296a655ae9e60615f5edc3787eeb7e90b55a3caa0f95a10e7f83d7",
    file_name="bargaje2017_cardiac.csv",
    credit="Data: Bargaje et al., PNAS 114, 2271 (2017). Table from CALISTA (github.com/CABSEL/CALISTA), "
    "BSD 3-Clause licence.",
)


def cardiac(cache_dir: str | os.PathLike[str] | None = None) -> AnnData:
    """Load 1,896 human stem cells on their way to heart muscle, at eight time points over five days.

    Bargaje et al. (PNAS, 2017) measured 96 genes in each cell by qPCR; please cite them. The table comes from the
    CALISTA repository under the BSD 3-Clause licence, and is downloaded once and checked against its hash. It has
    neither cell types nor barcodes.

    Parameters
    ----------
    cache_dir
        Where to keep the file. By default the folder in the environment variable `TIMO_SC_DATA`, or
        else the user's cache folder.

    Returns
    -------
    An AnnData whose `X` is 25 − Ct, a log2 expression that is 0 where a gene was not detected, with `obs["day"]`,
    `obsm["X_pca"]` and the credit in `uns["credit"]`.

    Examples
    --------
    >>> tm.datasets.cardiac().obs["day"].unique().tolist()
    [0.0, 1.0, 1.5, 2.0, 2.5, 3.0, 4.0, 5.0]
    """
    table = pd.read_csv(_fetch(_CARDIAC, cache_dir)).dropna(how="all").reset_index(drop=True)
    obs = pd.DataFrame({"day": table.pop("h") / 24}).rename(index="c{}".format)
    expression = (_UNDETECTED_CT - table).to_numpy(np.float32)
    adata = AnnData(expression, obs, pd.DataFrame(index=table.columns), uns={"credit": _CARDIAC.credit})
    adata.obsm["X_pca"] = sc.pp.pca(expression, n_comps=30)
    return adata


def hematopoiesis(cache_dir: str | os.PathLike[str] | None = None) -> AnnData:
    """Load 781 mouse blood progenitors on days 2, 4 and 6 in culture, with their clones.

    The data and the cell labels are those of Weinreb et al. (Science, 2020); please cite them. This
    subset comes from Shou-Wen Wang's CoSpar repository under the MIT licence. The 1.5 MB file is
    downloaded once and checked against its hash.

    Parameters
    ----------
    cache_dir
        As in :func:`timo_sc.datasets.cardiac`.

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
    path = _fetch(_HEMATOPOIESIS, cache_dir)
    with warnings.catch_warnings(action="ignore"):  # the file has an old layout, which anndata remarks on
        adata = read_h5ad(path)
    sc.pp.log1p(adata)
    adata.uns["credit"] = _HEMATOPOIESIS.credit
    return adata


def _fetch(source: _Source, cache_dir: str | os.PathLike[str] | None) -> str:
    """Give the path of the cached file, downloading it if need be."""
    import pooch

    folder = Path(cache_dir or os.environ.get("TIMO_SC_DATA") or pooch.os_cache("timo_sc")).expanduser()
    downloader = pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS)
    try:
        path = pooch.retrieve(source.url, f"sha256:{source.sha256}", source.file_name, folder, downloader=downloader)
    except PermissionError as error:
        raise PermissionError(
            f"Cannot write to {folder}. Pass another `cache_dir`, or set the environment variable TIMO_SC_DATA."
        ) from error
    except OSError as error:
        raise OSError(
            f"Could not download {source.url} ({type(error).__name__}). Check the connection, "
            f"or fetch the file elsewhere and save it as {folder / source.file_name}."
        ) from error
    except ValueError as error:
        raise OSError(
            f"The file from {source.url} does not have the expected hash, so it was discarded. Try again."
        ) from error
    note(source.credit)
    return path
