"""The user's own columns are never overwritten, and their types can be named as they print."""

import anndata as ad
import numpy as np
import pytest
from helpers import refused, small, solved

import timo_sc as tm


def prior(adata, **options):
    tm.pp.growth_prior(adata, proliferation=["Gene0"], days=1, **options)


def fates(adata, key_added):
    tm.tl.fates(adata, key=key_added)


WRITERS = {
    "metacells": (tm.pp.metacells, ["x", "x_population"]),
    "prior": (prior, ["x", "x_proliferation"]),
    "timo": (lambda adata, **options: solved(adata, **options), ["x_index", "x_growth_rate"]),
    "fates": (fates, ["x_fate_a", "x_progeny"]),
    "descendants": (lambda adata, **options: tm.tl.descendants(adata, 0, "a", **options), ["x"]),
}


@pytest.mark.filterwarnings("ignore:.*not on the scale")
@pytest.mark.parametrize("name", WRITERS)
def test_a_key_is_refused_for_the_users_columns_but_not_for_earlier_results(name):
    write, columns = WRITERS[name]
    adata = solved(small(genes=60), key_added="x" if name == "fates" else "timo")
    for column in columns:
        adata.obs[column] = np.linspace(0, 1, adata.n_obs)
        with refused(adata, f"would overwrite obs.'{column}'"):
            write(adata, key_added="x")
        del adata.obs[column]
    write(adata, key_added="x")
    write(adata, key_added="x")
    if name in ("metacells", "prior", "timo"):
        write(ad.concat([adata]), key_added="x")


def test_positions_are_not_overwritten_by_their_alignment():
    adata = small()
    adata.obsm["xy"] = adata.obsm["x_spatial"] = np.random.default_rng(0).random((adata.n_obs, 2))
    with refused(adata, "would overwrite obsm.'x_spatial'"):
        solved(adata, spatial_key="xy", key_added="x")


@pytest.mark.parametrize(
    ("labels", "spellings"),
    [
        ([True, False, False], [True, "True", np.True_]),
        ([1.0, 2.5, np.nan], [1, "1", "1.0"]),
        ([b"T", b"B", b"NK"], [b"T", "T", "b'T'"]),
    ],
    ids=["booleans", "numbers", "bytes"],
)
def test_types_that_are_no_text_give_the_same_tables(labels, spellings):
    adata, text = small(genes=3), small(genes=3)
    adata.obs["kind"], text.obs["kind"] = labels * 90, list(map(str, labels)) * 90
    found = []
    for data, names in ((adata, spellings), (text, [str(labels[0])])):
        solved(data)
        for name in names:
            tm.tl.descendants(data, 0, name)
        tm.tl.fates(data)
        tm.tl.driver_genes(data, names[0])
        tm.tl.bootstrap(data, n_boot=3)
        tables = [tm.get.lineage(data), tm.get.growth(data), tm.get.table(data, "driver_genes")]
        tables += [tm.get.metacells(data).obs, tm.metrics.curated_accuracy(data, [(names[-1], names[0])])]
        found.append([*map(len, tables), *data.obs["timo_descendants"], *tm.get.table(data, "fates").max().round(6)])
    np.testing.assert_allclose(*found, atol=1e-6)
