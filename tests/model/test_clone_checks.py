import numpy as np
import pandas as pd
import pytest
import truths
from clonal import crossed, with_sisters
from helpers import said, small, solved

import timo_sc as tm

N = 600
KIND, TIME = np.arange(2 * N) % 3, np.repeat([0, 1], N)
RANDOM = np.random.default_rng(0)
#: Clones of uneven size, each within one type.
TRUE = 3 * RANDOM.geometric(0.03, 2 * N) + KIND
MATRIX = TRUE[:, None] == np.unique(TRUE)


def numbered_by_size(clones):
    sizes = clones.value_counts() + RANDOM.random(clones.nunique())
    return clones.map(sizes.rank(ascending=False))


def doubts(values, **options):
    adata = small((0, 1), n=N)
    (adata.obs if values.ndim == 1 else adata.obsm)["clone"] = values
    return said(solved, adata, clone_key="clone", **options)


@pytest.mark.parametrize("groupby", ["kind", None])
@pytest.mark.parametrize(
    ("values", "says"),
    [
        (pd.Series(TRUE).groupby(TIME).transform(numbered_by_size).to_numpy(), "numbered anew"),
        (RANDOM.permutation(TRUE), "no more related than at random"),
        (RANDOM.integers(2, size=2 * N), "batches or counts"),
        (RANDOM.integers(400, size=2 * N), "batches or counts"),
        (np.where(KIND > 0, "No_contig", TRUE.astype(str)), "make it a missing value"),
        (KIND, "cell types or clusters"),
        (MATRIX | (RANDOM.random(MATRIX.shape) < 0.005), "stray molecules"),
        (RANDOM.poisson(0.2 * (KIND[:, None] == np.arange(150) % 3)), "genes or scores"),
    ],
)
def test_what_is_no_lineage_is_doubted_once(values, says, groupby):
    (message,) = (text for text in doubts(values, groupby=groupby) if "like lineages" in text)
    assert says in message


def test_a_filler_among_large_clones_is_doubted():
    (message,) = doubts(np.where(KIND == 0, 0, np.where(TRUE < 40, KIND, TRUE)))
    assert "One clone (400 cells) holds nearly all cells of a type" in message


@pytest.mark.parametrize(
    "values",
    [
        TRUE,
        np.where(TRUE % 10 == 0, TRUE, -1),
        TRUE % 12,
        np.tile(MATRIX, 4) & (RANDOM.random((2 * N, 4 * MATRIX.shape[1])) < 0.7),
        MATRIX | (np.roll(MATRIX, 7, axis=0) & (np.arange(2 * N) % 10 == 0)[:, None]),
    ],
    ids=["all", "a tenth", "a dozen", "several barcodes", "doublets"],
)
def test_lineages_are_not_doubted(values):
    assert not doubts(values)


@pytest.mark.parametrize("make", [crossed, with_sisters])
def test_clones_may_change_type_or_hold_several(make):
    assert not said(solved, make(), clone_key="clone")


def test_without_sisters_the_assumption_is_stated_once():
    adata = crossed(times=(0, 1, 2), n_clones=180)
    (message,) = said(solved, adata, clone_key="clone")
    assert "No clone has two cells at the earlier time of 0 → 1; 1 → 2" in message
    assert tm.get.transitions(adata, 0, 1).loc["a", "b"] > 0.9


def test_clones_to_score_against_are_checked_too():
    adata = solved(small((0, 1), n=N))
    adata.obs["clone"] = RANDOM.permutation(TRUE)
    with pytest.warns(UserWarning, match="no more related than at random"):
        tm.metrics.clone_agreement(adata, "clone")


def test_old_clones_that_hold_all_types_alike_are_not_doubted():
    adata = truths.tree(0, marked=6).adata
    adata.obs["clone"] = adata.obs["clone"].where(adata.obs["clone"] % 10 == 0)
    assert not [
        text for text in said(tm.tl.timo, adata, groupby="cell_type", clone_key="clone") if "like lineages" in text
    ]
