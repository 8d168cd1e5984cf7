"""Draw the pictures of docs/concepts.md: `python docs/figures/concepts.py`."""

from pathlib import Path

import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import timo_sc as tm

YOUNG, MATURE, OTHER, INK, GREY = "#0072B2", "#E69F00", "#009E73", "#222222", "#888888"
COLORS = {"Stem": YOUNG, "A": MATURE, "B": OTHER}
#: The day, type, number of cells and centre of each cloud of a course in which stem cells split in two.
CLOUDS = [(0, "Stem", 300, (0, 0)), (1, "A", 180, (7, 2.2)), (1, "B", 120, (7, -2.2))]


def solved_course():
    rng = np.random.default_rng(0)
    obs = pd.DataFrame([(day, kind) for day, kind, n, _ in CLOUDS for _ in range(n)], columns=["day", "type"])
    spread = {"Stem": (0.8, 1.2), "A": (0.9, 0.65), "B": (0.8, 0.55)}
    points = np.vstack([rng.normal(centre, spread[kind], (n, 2)) for _, kind, n, centre in CLOUDS])
    adata = ad.AnnData(obs=obs.rename(index=str), obsm={"X_pca": points})
    tm.pp.metacells(adata, groupby="type", graining=40)
    tm.tl.timo(adata, model="robust")
    return adata


def metacells_and_transport(adata):
    cells = adata.obs.assign(x=adata.obsm["X_pca"][:, 0], y=adata.obsm["X_pca"][:, 1])
    cells["color"] = cells["type"].astype(str).map(COLORS)
    metacells = cells.groupby("metacell", observed=True).agg(
        x=("x", "mean"), y=("y", "mean"), n=("x", "size"), color=("color", "first")
    )
    figure, (left, right) = plt.subplots(1, 2, figsize=(7, 2.9), sharex=True, sharey=True, layout="constrained")
    for cell in cells.itertuples():
        centre = metacells.loc[cell.metacell]
        left.plot([cell.x, centre.x], [cell.y, centre.y], color=cell.color, lw=0.3, alpha=0.5, zorder=0)
    left.scatter(cells["x"], cells["y"], s=3, c=cells["color"], lw=0)
    for (source, target), mass in tm.get.coupling(adata, 0, 1).stack().items():
        if mass > 0.005:
            ends = metacells.loc[[source, target]]
            right.plot(ends["x"], ends["y"], color=ends["color"].iloc[1], lw=45 * mass, alpha=0.5, zorder=0)
    titles = ("Similar cells are pooled into metacells", "Transport joins the metacells of two days")
    for ax, title in zip((left, right), titles, strict=True):
        ax.scatter(metacells["x"], metacells["y"], s=1.3 * metacells["n"], c=metacells["color"], ec=INK, lw=0.7)
        for x, y, text in [(0, 4.1, "Stem, day 0"), (7, 4.1, "A, day 1"), (7, -4.6, "B, day 1")]:
            ax.text(x, y, text, ha="center")
        ax.set(title=title, ylim=(-4.9, 5.2))
        ax.set_axis_off()
    return figure


def growth_or_maturing():
    """Give two histories that both turn 80% young cells into 40%."""
    histories = {
        "Differentiation: half of the young cells mature": [
            (YOUNG, (0.25, 0.65), (0.05, 0.45), "change type"),
            (YOUNG, (0.65, 1.05), (0.7, 1.1), "stay"),
            (MATURE, (0.0, 0.2), (-0.15, 0.05), "stay"),
        ],
        "Selection: the mature cells outgrow the young": [
            (YOUNG, (0.25, 1.05), (0.7, 1.1), "share halves"),
            (MATURE, (0.0, 0.2), (-0.15, 0.45), "share triples"),
        ],
    }
    blocks = [(0, 0.25, 0.8, YOUNG, "young"), (0, 0, 0.2, MATURE, "mature")]
    blocks += [(1, 0.7, 0.4, YOUNG, "young"), (1, -0.15, 0.6, MATURE, "mature")]
    x = np.linspace(0, 1, 51)
    bend = x * x * (3 - 2 * x)
    figure, axes = plt.subplots(1, 2, figsize=(7, 2.6), layout="constrained")
    for ax, (title, bands) in zip(axes, histories.items(), strict=True):
        for color, start, end, text in bands:
            bottom, top = (a + (b - a) * bend for a, b in zip(start, end, strict=True))
            ax.fill_between(x, bottom, top, color=color, alpha=0.3, lw=0)
            ax.text(0.5, (bottom[25] + top[25]) / 2, text, ha="center", va="center")
        for day, bottom, share, color, name in blocks:
            side = 2 * day - 1
            ax.bar(day + 0.03 * side, share, 0.06, bottom, color=color)
            label = f"{name}\n{share:.0%}"
            ax.text(day + 0.09 * side, bottom + share / 2, label, ha=("right", "left")[day], va="center")
        ax.set(title=title, xlim=(-0.42, 1.42), xticks=[-0.03, 1.03], xticklabels=["day 0", "day 1"], yticks=[])
        ax.tick_params(length=0)
        ax.set_frame_on(False)
    return figure


def verdicts():
    """Give made-up ranges, one for each verdict."""
    transitions = [("present", 0.2, 0.33, 0.45), ("undecided", 0, 0.17, 0.38), ("absent", 0, 0.008, 0.03)]
    growth = [("gains", 1.3, 1.7, 2.3), ("undecided", 0.7, 1.25, 1.9), ("loses", 0.4, 0.55, 0.75)]
    figure, (left, right) = plt.subplots(1, 2, figsize=(7, 2), layout="constrained")
    for ax, rows in ((left, transitions), (right, growth)):
        for y, (verdict, low, estimate, high) in enumerate(rows):
            color, face = (GREY, "white") if verdict == "undecided" else (INK, INK)
            ax.plot([low, high], [y, y], color=color, lw=1.5)
            ax.plot(estimate, y, "o", mec=color, mfc=face, ms=5)
        ax.set(yticks=range(3), yticklabels=[row[0] for row in rows], ylim=(2.5, -0.6))
        ax.tick_params(axis="y", length=0)
        ax.spines[["top", "right", "left"]].set_visible(False)
    left.axvspan(0.02, 0.05, color=MATURE, alpha=0.35, lw=0)
    left.text(0.058, -0.38, "2% to 5%", va="center", fontsize=8)
    left.set(title="Does A give rise to B?", xlabel="Share of A's descendants that are B")
    left.xaxis.set_major_formatter("{x:.0%}")
    right.axvline(1, color=MATURE, lw=1.5, zorder=0)
    right.set(title="Does A outgrow the rest?", xlabel="Growth of A (1 keeps pace)", xscale="log")
    right.set_xticks([0.5, 1, 2], ["0.5", "1", "2"])
    right.minorticks_off()
    return figure


if __name__ == "__main__":
    plt.rcParams.update({"font.size": 9, "axes.titlesize": 9, "savefig.dpi": 170})
    pictures = {
        "metacells_and_transport": metacells_and_transport(solved_course()),
        "growth_or_maturing": growth_or_maturing(),
        "verdicts": verdicts(),
    }
    for name, picture in pictures.items():
        picture.savefig(Path(__file__).with_name(f"{name}.png"))
