"""Default figures fit a page of 180 mm, with no text below 6 pt and none upon another."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from figures import faults, notes
from helpers import doubts_ignored
from simulations import ATLAS, course

import timo_sc as tm

pytestmark = pytest.mark.xdist_group("large figures")

PLOTS = {
    "flow": tm.pl.transitions,
    "lineage": tm.pl.lineage,
    "heatmap": lambda adata: tm.pl.transitions(adata, "E12.5", "E13.5"),
    "growth": tm.pl.growth,
    "metacells": tm.pl.metacells,
    "gene_trends": lambda adata: tm.pl.gene_trends(adata, ["0", "1"]),
}


@pytest.fixture(scope="module")
def large():
    """20 stages and 85 types with long names, each type one metacell."""
    n_types = np.geomspace(3, 85, 20).round().astype(int)
    tree = course({stage: 30 * n for stage, n in zip(ATLAS, n_types, strict=True)}, n_types, dims=5)
    adata = AnnData(np.abs(tree.obsm["X_pca"]), tree.obs, obsm=dict(tree.obsm))
    kinds = adata.obs["cell_type"].cat.rename_categories("Extraembryonic visceral endoderm, {}".format)
    adata.obs["cell_type"], adata.obs["metacell"] = kinds, pd.Categorical(kinds.cat.codes)
    with doubts_ignored():
        tm.tl.timo(adata, groupby="cell_type", n_jobs=1)
    return adata


@pytest.mark.parametrize("name", PLOTS)
def test_figures_of_a_large_course_are_legible(large, name):
    ax = np.ravel(PLOTS[name](large))[0]
    assert faults(ax.figure) == []
    if name in ("flow", "lineage"):
        assert {text.get_text() for text in ax.texts} == set(large.obs["cell_type"])
    if name == "heatmap":
        assert "Shown are the largest" in notes(ax)
    if name == "gene_trends":
        assert len(ax.lines) == 6
        assert "6 largest of 85 fates" in notes(ax)


def test_the_check_finds_each_fault():
    figure = plt.figure(figsize=(8, 1))
    for x, text, size in ((0.1, "tiny", 5), (0.5, "under", 8), (0.51, "over", 8), (0.99, "outside", 8)):
        figure.text(x, 0.5, text, fontsize=size)
    assert faults(figure) == ["203 mm wide", "'tiny' is too small", "'outside' is cut off", "'under' overlaps 'over'"]
