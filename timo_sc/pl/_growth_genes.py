from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes

from timo_sc._data import arguments
from timo_sc._data.messages import NotFoundError, listing
from timo_sc._store import layout, tables
from timo_sc._store.result import Result

from ._canvas import PAGE, Canvas
from ._rows import name_rows
from ._style import COLORS, dot, guide, ink, nothing_to_show
from ._text import SMALL_SIZE, column_text, time_text

#: The customary false discovery rate.
_ALPHA = 0.05


def growth_genes(
    adata: AnnData,
    reference: str | None = None,
    *,
    time_points: Any = None,
    key: str = "timo",
    axes: Sequence[Axes] | None = None,
    show: bool | None = None,
) -> list[Axes]:
    """Plot how strongly each gene goes with growth, alone or against another method.

    Each point is one gene at one time point. For one growth column, the panels show the correlations, with the
    strongest genes named, and the number that are significant. For two, they show the absolute correlation and the
    adjusted p-value: above the diagonal TIMO's is the stronger. A gene without a p-value is marked as untested.

    Parameters
    ----------
    adata
        An object that :func:`timo_sc.tl.growth_genes` has run on.
    reference
        The other growth column, among those tested; by default the second.
    time_points
        Show only this time label, or these.
    axes
        Two axes to draw on; by default a new figure.
    key, show
        As in :func:`timo_sc.pl.transitions`.

    Returns
    -------
    The two axes.

    Examples
    --------
    >>> adata = tm.datasets.simulate()
    >>> tm.tl.timo(adata, groupby="cell_type")
    >>> tm.tl.growth_genes(adata, growth=["timo_growth_rate", "true_growth_rate"])
    >>> axes = tm.pl.growth_genes(adata)
    """
    result = Result(adata, key)
    table, timeline = tables.load(result, "growth_genes"), result.timeline
    tested, level, time_name = table.attrs["growth"], table.attrs["level"], column_text(result.params["time_key"])
    main = layout.growth_column(key) if layout.growth_column(key) in tested else tested[0]
    others = [name for name in tested if name != main]
    if reference is not None and reference not in others:
        raise NotFoundError(
            f"`{reference=}` has not been tested. Run `tm.tl.growth_genes` with `growth={[main, reference]}`."
        )
    reference, times = reference or next(iter(others), None), timeline.labels[:-1]
    if time_points is not None:
        wanted = [timeline.find(label, "time_points") for label in arguments.some("time_points", time_points)]
        if len(times) in wanted:
            raise NotFoundError(f"There is no growth at the last time point. Choose from {listing(times, 500)}.")
        times = [times[t] for t in sorted(set(wanted))]
    table = table.assign(t=pd.Index(times).get_indexer(table["time"])).query("t >= 0")
    table["twin"] = table.groupby(["growth", "t", "gene"], sort=False).cumcount()  # genes may share a name
    ours, name = table[table["growth"] == main], "TIMO" if main == layout.growth_column(key) else column_text(main)

    if reference is None:
        canvas = Canvas(axes, 2, (PAGE, max(1.2, 0.3 * len(times)) + 1), width_ratios=[4, 1], sharey=True)
        _by_time(canvas, ours.dropna(subset="correlation"), times)
        canvas.axes[0].set(xlabel=f"Spearman correlation with growth ({name}), {level} level", ylabel=time_name)
    else:
        canvas = Canvas(axes, 2, (PAGE, max(3.2, 0.15 * len(times) + 0.5)))
        both = ours.merge(table[table["growth"] == reference], on=["t", "gene", "twin"], suffixes=("", "_other"))
        palette = mpl.colormaps["viridis"](np.linspace(0.15, 0.88, len(times)))
        strength = both[["correlation_other", "correlation"]].abs()
        evidence = -np.log10(both[["pvalue_adj_other", "pvalue_adj"]].clip(lower=1e-300))
        titles = "absolute Spearman correlation", "−log₁₀ adjusted p"
        for ax, values, title in zip(canvas.axes, (strength, evidence), titles, strict=True):
            ax.scatter(values.iloc[:, 0], values.iloc[:, 1], c=palette[both["t"]], **_point_style(len(both)))
            ax.set(xlabel=column_text(reference), ylabel=name, title=f"{title}, {level} level")
            guide(ax)
        if (untested := evidence.isna().any(axis=1)).all():
            nothing_to_show(canvas.axes[1], "No test: effect sizes only.")
        elif untested.any():
            canvas.notes.append(f"{untested.sum():,} of {len(both):,} points have no p-value.")
        canvas.legend([(time_text(t), dot(color)) for t, color in zip(times, palette, strict=True)], title=time_name)
    if level == "cell":
        canvas.notes.append("Cells of a metacell share their growth: at the cell level, most genes that vary pass.")
    return canvas.finish(show)


def _by_time(canvas: Canvas, table: pd.DataFrame, times: list[Any]) -> None:
    """Draw a row of genes for each time point, with the strongest named at its ends, and count the significant."""
    left, right = canvas.axes
    for ax in canvas.axes:
        rows = name_rows(ax, [time_text(time) for time in times])
    y, p = table["t"] + np.random.default_rng(0).uniform(-0.3, 0.3, len(table)), table["pvalue_adj"]
    outcomes = [
        ("no test: effect size only", p.isna(), ink(0.45), "s"),
        ("not significant", p >= _ALPHA, COLORS[5], "o"),
        (f"FDR < {_ALPHA}", p < _ALPHA, COLORS[1], "D"),
    ]
    for _, own, color, marker in outcomes:
        left.scatter(table["correlation"][own], y[own], color=color, marker=marker, **_point_style(len(table)))
    style: dict[str, Any] = {"size": SMALL_SIZE, "style": "italic", "va": "center"}
    for t, genes in table.sort_values("correlation").groupby("t"):
        for end, sign, align in ((genes[:2], -1, "right"), (genes[::-1][:2], 1, "left")):
            names = "\n".join(end["gene"][sign * end["correlation"] > 0].astype(str))
            left.text(end["correlation"].iloc[0] + 0.04 * sign, t, names, ha=align, **style)
    left.set(xlim=(-1.45, 1.45), xticks=np.linspace(-1, 1, 5))
    guide(left, x=0)
    counts, n_tests = (np.bincount(table["t"][own], minlength=len(times)) for own in (p < _ALPHA, p.notna()))
    labels = [f"{count:,}" if n else "no test" for count, n in zip(counts, n_tests, strict=True)]
    right.bar_label(right.barh(rows, counts, 0.6, color=COLORS[1]), labels, size=SMALL_SIZE, padding=2)
    right.set(xlabel=f"genes with FDR < {_ALPHA}", xlim=(0, 1.4 * max(1, counts.max())), xticks=[])
    canvas.legend([(name, dot(color, marker=marker)) for name, own, color, marker in outcomes if own.any()], above=True)


def _point_style(n_points: int) -> dict[str, Any]:
    many = n_points > 5_000  # for a vector file to stay small
    return {"s": 3 if many else 8, "linewidths": 0, "alpha": 0.75, "rasterized": many}
