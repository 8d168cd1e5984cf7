from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from timo_sc._core.statistics.stages import by_stage
from timo_sc._data.messages import InputError
from timo_sc._data.time_order import locate
from timo_sc._store import colors

from ._canvas import COLORS, PAGE, Canvas, dot, guide, legend, legend_size
from ._text import SMALL_SIZE

_COLUMNS = {"source_time", "target_time", "stage", "n_source_types", "n_left_out", "accuracy"}
_MARKERS = "os^DvP"


def accuracy(
    scores: Mapping[str, pd.DataFrame], *, axes: Sequence[Axes] | None = None, show: bool | None = None
) -> list[Axes]:
    """Plot the accuracy of one method against others, pair by pair, beside the weighted accuracy of each stage.

    Parameters
    ----------
    scores
        For each method's name, its table by pair from :func:`timo_sc.metrics.curated_accuracy` or
        :func:`timo_sc.metrics.germ_layer_accuracy`. The first is compared with each of the others: it wins
        a pair that lies above the diagonal.
    axes
        One axes for each method; by default a new figure.
    show
        Show the figure. By default only a new one, and only if `scanpy.settings.autoshow` is set.

    Returns
    -------
    The axes: a scatter plot for each of the other methods, then the bars.

    Examples
    --------
    >>> adata = tm.datasets.simulate()
    >>> tm.tl.timo(adata, groupby="cell_type")
    >>> tm.tl.timo(adata, metacell_key=None, key_added="cells")
    >>> edges = adata.uns["lineage_edges"]
    >>> keys = {"TIMO": "timo", "single cells": "cells"}
    >>> axes = tm.pl.accuracy({name: tm.metrics.curated_accuracy(adata, edges, key=key) for name, key in keys.items()})
    """
    if (
        not isinstance(scores, Mapping)
        or not scores
        or not all(set(getattr(t, "columns", ())) >= _COLUMNS for t in scores.values())
    ):
        raise InputError(
            "`scores` must map each method's name to its table by pair. "
            "Run `tm.metrics.curated_accuracy` or `tm.metrics.germ_layer_accuracy` first."
        )
    (name, first), *others = scores.items()
    stages = list(first["stage"].dropna().unique())
    aligned = [_aligned(first, table, other) for other, table in others]
    # Scatter plots are square; if they do not fit in one row with the bars, the panels go two to a row.
    bars_width = max(1.6, 0.28 * len(stages) * (len(scores) + 0.5))
    width = 2.4 * len(others) + bars_width + 0.5 + legend_size(scores)[0]
    if width <= 1.15 * PAGE or not others:
        canvas = Canvas(axes, len(scores), (width, 2.6), width_ratios=[1.9] * len(others) + [bars_width])
    else:
        canvas = Canvas(axes, len(scores), (PAGE, 2.7 * math.ceil(len(scores) / 2)), n_columns=2)
    palette = COLORS if len(scores) <= len(COLORS) else colors.distinct(len(scores))

    for ax, (other, _), values, color in zip(canvas.axes, others, aligned, palette[1:], strict=False):
        markers = {stage: _MARKERS[i % len(_MARKERS)] for i, stage in enumerate(stages)}
        for stage, rows in first.reset_index(drop=True).groupby("stage", dropna=False, sort=False):
            ax.scatter(
                values[rows.index],
                rows["accuracy"],
                s=26,
                color=color,
                marker=markers.get(stage, "X"),
                edgecolors="white",
                linewidths=0.4,
                zorder=3,
            )
        low = min(0.95, np.nan_to_num(np.r_[values, first["accuracy"]], nan=1).min())
        limits = low - 0.08 * (1 - low), 1 + 0.05 * (1 - low)
        ax.set(xlabel=f"accuracy, {other}", ylabel=f"accuracy, {name}", xlim=limits, ylim=limits)
        guide(ax)
        ax.locator_params(nbins=5)
        if len(stages) > 1:
            legend(ax, [(stage, dot(color, marker=marker)) for stage, marker in markers.items()], loc="lower right")

    ax, width, entries = canvas.axes[-1], 0.8 / len(scores), []
    for i, (method, table) in enumerate(scores.items()):
        heights = by_stage(table).set_index("stage")["accuracy"].reindex(stages)
        bars = ax.bar(np.arange(len(stages)) - 0.4 + (i + 0.5) * width, heights, 0.92 * width, color=palette[i])
        ax.bar_label(bars, fmt="%.2f", fontsize=SMALL_SIZE, padding=1, rotation=90 * (len(stages) * len(scores) > 4))
        entries.append((method, dot(palette[i], marker="s")))
    ax.set(ylim=(0, 1.15), yticks=np.linspace(0, 1, 6), ylabel="weighted accuracy", xlabel="stage")
    canvas.category_ticks(ax, stages)
    legend(ax, entries)
    return canvas.finish(show)


def _aligned(first: pd.DataFrame, table: pd.DataFrame, name: str) -> np.ndarray:
    """Give a method's accuracy on each of the first method's pairs."""
    times = list(dict.fromkeys([*first["source_time"], *first["target_time"]]))
    wanted, given = (
        [(locate(row.source_time, times), locate(row.target_time, times)) for row in t.itertuples()]
        for t in (first, table)
    )
    if set(wanted) != set(given):
        raise InputError(
            f"{name!r} was scored on other pairs of time points than the first method. Score all on the same."
        )
    return table["accuracy"].to_numpy()[[given.index(pair) for pair in wanted]]
