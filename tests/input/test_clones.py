import numpy as np
import pandas as pd
import pytest
from helpers import refused, small
from scipy import sparse

import timo_sc as tm
from timo_sc._data.clones import read_clones
from timo_sc._data.messages import InputError
from timo_sc._data.timeline import read_timeline

CLONE = np.arange(270) % 31 - 1
NAMES = pd.Series(CLONE).where(CLONE >= 0)
MATRIX = (CLONE[:, None] == np.arange(33)).astype(float)  # three clones have no cell


def relatives(clones):
    return (clones @ clones.T).toarray()


@pytest.mark.parametrize(
    "column",
    [
        CLONE,
        NAMES,
        NAMES.astype("Int64"),
        NAMES.astype("category"),
        NAMES.astype(object).map(str),
        CLONE.astype(str),
        pd.Categorical(CLONE.astype(float).astype(str)),
        *(np.where(CLONE < 0, none, CLONE.astype(str)) for none in ("", " ", "NA", "None")),
        NAMES.map("c{}".format, na_action="ignore").astype("string"),
        pd.Series([[clone] if clone >= 0 else [] for clone in CLONE]),
    ],
)
def test_every_spelling_of_a_column_gives_the_same_clones(column):
    adata = small()
    adata.obs["clone"] = pd.Series(column).set_axis(adata.obs_names)
    np.testing.assert_array_equal(relatives(read_clones(adata, "clone")), MATRIX @ MATRIX.T)


@pytest.mark.parametrize(
    "make",
    [
        lambda _: MATRIX.astype(bool),
        lambda _: MATRIX.astype(np.float16) * 7,
        lambda _: np.where(MATRIX > 0, 1, np.nan),
        lambda _: sparse.csc_matrix(MATRIX.astype(np.int8)),
        lambda names: pd.DataFrame(MATRIX, names).astype("Int64").replace(0, pd.NA),
        lambda _: pytest.importorskip("dask.array").from_array(MATRIX, chunks=100),
        lambda _: CLONE[:, None],
    ],
)
def test_every_form_of_a_matrix_gives_the_same_clones(make):
    adata = small()
    adata.obsm["X_clone"] = make(adata.obs_names)
    np.testing.assert_array_equal(relatives(read_clones(adata, "X_clone")), MATRIX @ MATRIX.T)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_cells_that_lack_the_modality_of_the_matrix_have_no_barcode():
    adata = small(genes=2)
    adata.obsm["X_clone"] = MATRIX
    tags = adata[:99:-1].copy()
    tags.var_names = ["x", "y"]
    both = pytest.importorskip("mudata").MuData({"rna": adata, "tags": tags})
    expected = MATRIX * (np.arange(270) >= 100)[:, None]
    np.testing.assert_array_equal(relatives(read_clones(both, "tags:X_clone")), expected @ expected.T)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.linspace(0, 1, 270), "neither names nor whole numbers"),
        (CLONE > 3, "neither names nor whole numbers"),
        (np.arange(270).astype(str), "no two cells share"),
        (np.ones(270), "all cells have the same"),
        (np.full(270, -1), "no cell has a barcode"),
        (MATRIX - 0.5, "negative"),
        (MATRIX + 0.5, "each cell in most clones"),
    ],
)
def test_what_cannot_be_clones_is_refused(values, message):
    adata = small()
    (adata.obs if values.ndim == 1 else adata.obsm)["clone"] = values
    with refused(adata, f"`clone_key='clone'` cannot be clones: .*{message}"):
        tm.tl.timo(adata, clone_key="clone")


def test_an_absent_key_and_the_time_column_are_refused():
    adata = small()
    with refused(adata, "neither a column.*'kind'.*'X_pca'"):
        tm.tl.timo(adata, clone_key="clone")
    with pytest.raises(InputError, match="one value for each time point"):
        read_clones(adata, "time", read_timeline(adata, "time", None))


def test_stray_molecules_are_dropped_and_second_barcodes_kept():
    adata, rng = small(), np.random.default_rng(0)
    own = np.hstack([MATRIX, MATRIX])
    adata.obsm["X_clone"] = own * rng.poisson(40, own.shape) + (rng.random(own.shape) < 0.02)
    np.testing.assert_array_equal(relatives(read_clones(adata, "X_clone")), own @ own.T)
    assert read_clones(adata, "X_clone", strays=True).nnz == np.count_nonzero(adata.obsm["X_clone"])
    adata.obsm["X_clone"] = MATRIX * rng.integers(1, 50, (270, 1))
    np.testing.assert_array_equal(relatives(read_clones(adata, "X_clone")), MATRIX @ MATRIX.T)
