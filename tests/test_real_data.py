import warnings

import anndata as ad
import numpy as np
import pytest
import scanpy as sc
from helpers import doubts_ignored, refused

import timo_sc as tm

WORM_TIMES = ["210-270", "270-330", "330-390", "390-450", "450-510", "510-580", "580-650", "> 650"]


@pytest.fixture(autouse=True)
def _real_courses_raise_doubts():
    with doubts_ignored():
        yield


@pytest.fixture
def load(real_data):
    def read(name):
        with warnings.catch_warnings(action="ignore"):  # some of the files have an old layout
            return ad.read_h5ad(real_data / f"{name}.h5ad")

    return read


@pytest.mark.parametrize(
    ("name", "time_key", "options", "order"),
    [
        ("packer2019_worm", "embryo.time.bin", {"groupby": "cell.type"}, WORM_TIMES),
        ("weinreb2020_small", "time_info", {"groupby": "state_info"}, ["2", "4", "6"]),
        ("weinreb2020_full_2d", "day", {"use_rep": "X_spring"}, [2, 4, 6]),
        ("schiebinger2019_d10_11", "day", {"groupby": "cell_type"}, [10, 10.5, 11]),
        ("ipsc_cardiomyocyte", "group", {}, ["D0", "D6", "D10", "D30", "D60"]),
        ("cook2020_emt", "time", {"use_rep": "X_ae"}, ["0d", "8h", "1d", "3d", "7d"]),
    ],
)
def test_the_main_job(load, name, time_key, options, order):
    adata = load(name)
    tm.tl.timo(adata, time_key, **options)
    assert adata.uns["timo"]["time_points"] == order
    means = adata.obs.groupby(time_key, observed=True)["timo_growth_rate"].mean()
    np.testing.assert_allclose(means.loc[order], [1] * (len(order) - 1) + [np.nan])
    assert len(tm.pl.transitions(adata).get_xticklabels()) == len(order)
    assert tm.pl.growth_variance(adata)[0].collections


@pytest.mark.parametrize(("groupby", "paper", "robust"), [("cell.type", 0.92, 0.89), (None, 0.87, 0.86)])
def test_accuracy_on_the_worm(load, groupby, paper, robust):
    adata = load("packer2019_worm")
    tm.pp.metacells(adata, "embryo.time.bin", groupby=groupby)
    for model, least in {"paper": paper, "robust": robust}.items():
        tm.tl.timo(adata, model=model)
        score = tm.metrics.curated_accuracy(adata, adata.uns["lineage_edges"], groupby="cell.type", by="stage")
        assert score["accuracy"].item() >= least


def test_the_worms_collection_times_have_a_stray_label(load):
    adata = load("packer2019_worm")
    with refused(adata, "'mixed'.*time_points="):
        tm.tl.timo(adata)


def test_drivers_of_blood_fates_include_known_markers(load):
    adata = load("weinreb2020_small")
    sc.pp.log1p(adata)
    tm.tl.timo(adata, groupby="state_info")
    tm.tl.driver_genes(adata, ["Neutrophil", "Monocyte"])
    top = tm.get.table(adata, "driver_genes").groupby("fate").head(30).groupby("fate")["gene"].agg(set)
    assert (
        len(top["Neutrophil"] & {"Elane", "Mpo", "Ngp", "Ltf", "Camp", "S100a8", "S100a9", "Lcn2", "Cebpe", "Gfi1"})
        >= 3
    )
    assert (
        len(top["Monocyte"] & {"Ctss", "Mpeg1", "Ms4a6d", "Csf1r", "Klf4", "Irf8", "Ccr2", "Mmp8", "Fabp5", "Lpl"}) >= 3
    )
