from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from timo_sc._core.statistics.stages import by_stage
from timo_sc._data.messages import InputError
from timo_sc._data.time_order import locate
from timo_sc._tables import colors

from ._canvas import Canvas
from ._style import COLORS, dot, guide, ink
from ._text import SMALL_SIZE

_COLUMNS = {"source_time", "target_time", "stage", "n_source_types", "n_left_out", "accuracy"}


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
        As in :func:`timo_sc.pl.transitions`.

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
    tables = list(scores.values()) if isinstance(scores, Mapping) else []
    if not tables or not all(set(getattr(table, "columns", ())) >= _COLUMNS for table in tables):
        raise InputError(
            "`scores` must map each method's name to its table by pair. "
            "Run `tm.metrics.curated_accuracy` or `tm.metrics.germ_layer_accuracy` first."
        )
    (name, first), *others = scores.items()
    stages, aligned = list(first["stage"].dropna().unique()), [_aligned(first, table, other) for other, table in others]
    palette = COLORS if len(scores) <= len(COLORS) else colors.distinct(len(scores))
    markers, n_columns = dict(zip(stages, cycle("os^DvP"), strict=False)), min(2, len(scores))
    canvas = Canvas(axes, len(scores), (2.8 * n_columns + 1.4, 2.7 * math.ceil(len(scores) / 2)), n_columns=n_columns)
    for ax, (other, _), values, color in zip(canvas.axes, others, aligned, palette[1:], strict=False):
        for stage, rows in first.reset_index(drop=True).groupby("stage", dropna=False, sort=False):
            ax.scatter(values[rows.index], rows["accuracy"], 20, color, marker=markers.get(stage, "X"), zorder=3)
        ax.set(xlabel=f"accuracy, {other}", ylabel=f"accuracy, {name}")
        guide(ax)
        ax.locator_params(nbins=4)

    ax, width = canvas.axes[-1], 0.8 / len(scores)
    for i, table in enumerate(tables):
        heights = by_stage(table).set_index("stage")["accuracy"].reindex(stages)
        bars = ax.bar(np.arange(len(stages)) - 0.4 + (i + 0.5) * width, heights, 0.92 * width, color=palette[i])
        ax.bar_label(bars, fmt="%.2f", fontsize=SMALL_SIZE, padding=1, rotation=90 * (len(stages) * len(scores) > 4))
    ax.set(ylim=(0, 1.15), yticks=np.linspace(0, 1, 6), ylabel="weighted accuracy", xlabel="stage")
    canvas.category_ticks(ax, stages)
    entries = [(method, Patch(color=color)) for method, color in zip(scores, palette, strict=False)]
    shapes = [(stage, dot(ink(0.6), marker=marker)) for stage, marker in markers.items() if others and len(stages) > 1]
    canvas.legend([*entries, *shapes])
    return canvas.finish(show)


def _aligned(first: pd.DataFrame, table: pd.DataFrame, name: str) -> np.ndarray:
    """Give a method's accuracy on each of the first method's pairs."""
    times = list(dict.fromkeys([*first["source_time"], *first["target_time"]]))
    wanted, given = (
        [(locate(row.source_time, times), locate(row.target_time, times)) for row in t.itertuples()]
        for t in (first, table)
    )
    if set(wanted) != set(given):
        raise InputError(f"{name!r} was scored on other pairs of time points than the first. Score all on the same.")
    return table["accuracy"].to_numpy()[[given.index(pair) for pair in wanted]]
