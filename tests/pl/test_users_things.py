"""The user's own labels, colours, styles and subplots."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from figures import drawn_texts, faults, texts
from helpers import doubts_ignored, small, solved
from matplotlib.colors import to_hex, to_rgb

import timo_sc as tm
from timo_sc._data import obs
from timo_sc._tables import colors

PLOTS = [
    (1, tm.pl.transitions),
    (1, lambda adata, **options: tm.pl.transitions(adata, 0, 1, **options)),
    (1, tm.pl.lineage),
    (1, tm.pl.growth),
    (1, tm.pl.fates),
    (2, tm.pl.intervals),
    (2, lambda adata, **options: tm.pl.over_time(adata, "timo_growth_rate", **options)),
]


def analysed(adata):
    with doubts_ignored():
        tm.tl.bootstrap(solved(adata), n_boot=5, n_jobs=1)
        tm.tl.fates(adata)
    return adata


@pytest.fixture(scope="module")
def course():
    return analysed(small())


@pytest.mark.parametrize("names", [(False, True, True), (0, 2.5, -1), (b"x", b"y", b"z")])
def test_types_need_not_be_text(names):
    adata = small(genes=2)
    adata.obs["kind"] = pd.Series([names["abc".index(kind)] for kind in adata.obs["kind"]], adata.obs_names)
    analysed(adata)
    printed = str(adata.obs["kind"].iloc[0])
    for plot in (tm.pl.transitions, tm.pl.lineage, tm.pl.growth, tm.pl.fates, tm.pl.intervals):
        assert any(printed in text for text in texts(np.ravel(plot(adata, groups=printed))[0]))
    assert printed in texts(tm.pl.transitions(adata, 0, 1, groups=printed))
    assert printed in texts(tm.pl.over_time(adata, "kind")[0])
    assert printed in texts(tm.pl.gene_trends(adata, "Gene0")[0])
    assert printed in texts(tm.pl.growth_variance(adata)[0])
    assert printed in tm.pl.metacells(adata, group=printed, metacell_key="own")[1].get_title()


@pytest.mark.parametrize(("n_panels", "plot"), PLOTS)
def test_dark_subplots_can_be_read_after_tight_layout(course, n_panels, plot):
    with plt.style.context("dark_background"):
        figure, axes = plt.subplots(1, n_panels + 1, figsize=(7, 3.5), width_ratios=[1] + [3] * n_panels)
        axes[0].set_axis_off()
        plot(course, **({"ax": axes[1]} if n_panels == 1 else {"axes": axes[1:]}))
        figure.tight_layout()
        assert faults(figure) == []
        assert min(np.mean(to_rgb(text.get_color())) for text in drawn_texts(figure)) > 0.5
    assert not any(bar.bbox.overlaps(ax.bbox) for bar in figure.axes[len(axes) :] for ax in axes)


def test_scanpys_one_grey_gives_way_to_colours_that_differ():
    adata = AnnData(obs=pd.DataFrame({"kind": pd.Categorical(range(110))}).rename(index=str))
    adata.uns["kind_colors"] = ["#808080"] * 110
    types = obs.types(adata, "kind")
    assert len({to_hex(color) for color in colors.of_names(adata, types, types.names)}) == 110
