"""The README's figure: the flow and the growth of the cardiac course, with their verdicts."""

import matplotlib.pyplot as plt
from common import load, save

import timo_sc as tm


def readme_figure():
    adata = load("bargaje2017_cardiac")
    tm.tl.timo(adata, "day", groupby="cell_type", model="robust")
    tm.tl.bootstrap(adata)
    tm.tl.sensitivity(adata)
    panels = {"height_ratios": [3, 2], "hspace": 0.06}
    _, (flow, growth) = plt.subplots(2, figsize=(7, 6.8), gridspec_kw=panels, layout="constrained")
    tm.pl.transitions(adata, ax=flow)
    tm.pl.growth(adata, ax=growth)
    save("readme", flow)


BENCHMARKS = [readme_figure]
