from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes

from timo_sc._store import tables
from timo_sc._store.result import Result

from ._canvas import Canvas
from ._rows import name_rows, rows_height
from ._style import COLORS, guide, ink, nothing_to_show
from ._text import column_text, time_text, width_of


def validation(
    adata: AnnData, *, key: str = "timo", axes: Sequence[Axes] | None = None, show: bool | None = None
) -> list[Axes]:
    """Plot how well held-out time points or clones are predicted, and how the settings compare. Lower is better.

    For time points, the first panel has the best setting beside the two baselines. If several settings were tried,
    two more show the mean distance of each, and how far it moves the transitions. For clones, three panels have each
    setting's mean error in ancestry, fates and growth, against baselines.

    Parameters
    ----------
    adata
        An object that :func:`timo_sc.tl.validate` has run on.
    axes
        Three axes, or one for time points under one setting; by default a new figure.
    key, show
        As in :func:`timo_sc.pl.transitions`.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> adata = tm.datasets.simulate()
    >>> tm.tl.timo(adata, groupby="cell_type")
    >>> tm.tl.validate(adata, epsilon=[0.005, 0.5])
    >>> axes = tm.pl.validation(adata)
    """
    result = Result(adata, key)
    table = tables.load(result, "validate")
    parameters = [name for name in ("model", "epsilon", "lambda1", "graining") if name in table]
    settings = table.groupby(parameters, dropna=False, sort=False).mean(numeric_only=True).reset_index()
    varied = [name for name in parameters if settings[name].nunique() > 1] or ["epsilon", "lambda1"]
    settings["name"] = [
        ", ".join(row[name] if name == "model" else f"{column_text(name)} = {row[name]:g}" for name in varied)
        + " (best)" * (row["best"] > 0 and len(settings) > 1)
        for row in settings.to_dict("records")
    ]
    if "ancestry_error" in table:
        return _clones(table, settings, axes).finish(show)
    return _time_points(table[table["best"]], settings, column_text(result.params["time_key"]), axes).finish(show)


def _scores(ax: Axes, settings: pd.DataFrame, column: str, xlabel: str) -> None:
    """Draw a score of each setting in a row of its own."""
    y, fills = name_rows(ax, settings["name"].tolist()), [COLORS[int(best > 0)] for best in settings["best"]]
    ax.scatter(settings[column], y, 18, fills, zorder=3)
    ax.set_xlabel(xlabel)
    ax.locator_params(axis="x", nbins=4)


def _time_points(best: pd.DataFrame, settings: pd.DataFrame, time_name: str, axes: Sequence[Axes] | None) -> Canvas:
    heights = [1.6] + [rows_height(settings["name"].tolist())] * 2 * (len(settings) > 1)
    size = 5 + width_of(settings["name"]), sum(heights) + 0.6 * len(heights) + width_of(map(time_text, best["time"]))
    canvas = Canvas(axes, len(heights), size, n_columns=1, height_ratios=heights)
    ax, entries = canvas.axes[0], []
    series = {"timo": "TIMO", "independent": "independent coupling", "nearest": "nearest time point"}
    for i, (column, color) in enumerate(zip(series, (COLORS[0], ink(0.6), COLORS[4]), strict=True)):
        bars = ax.bar(np.arange(len(best)) + 0.27 * (i - 1), best[column], 0.25, color=color)
        entries.append((series[column], bars[0]))
    ax.set(xlabel=f"held-out {time_name}", ylabel="energy distance\nto observed")
    ax.set_title(settings["name"][settings["best"].argmax()])
    canvas.category_ticks(ax, best["time"])
    canvas.legend(entries)
    if len(settings) > 1:
        distance, shift = canvas.axes[1:]
        _scores(distance, settings, "timo", "mean energy distance (line: independent)")
        guide(distance, x=best["independent"].mean())
        _scores(shift, settings, "shift", "shift of the transitions from the stored result")
        guide(shift, x=0)
        if settings["shift"].isna().all():
            nothing_to_show(shift, "No cell types.")
    return canvas


def _clones(table: pd.DataFrame, settings: pd.DataFrame, axes: Sequence[Axes] | None) -> Canvas:
    names = settings["name"].tolist()
    canvas, lines = Canvas(axes, 3, (width_of(names) + 5.6, rows_height(names) + 1.3), sharey=True), {}
    baselines = {"independent": ("independent coupling", ink(0.6)), "staying": ("every type stays", COLORS[4])}
    for ax, score in zip(canvas.axes, ("ancestry", "fate", "growth"), strict=True):
        _scores(ax, settings, f"{score}_error", f"{score} error")
        if score == "growth":
            lines["no growth"] = ax.axvline(1, color=ink(), linestyle=":", linewidth=0.9)
        else:
            for column, (label, color) in baselines.items():
                lines[label] = ax.axvline(table[f"{score}_{column}"].mean(), color=color, linestyle="--", lw=0.9)
        ax.set_xlim(0, max(0.05, 1.05 * ax.get_xlim()[1]))
    canvas.legend(list(lines.items()), above=True)
    given = table.attrs["clones_given"] > 0
    canvas.notes.append("Solved with half of the clones, scored on the rest." if given else "Solved without clones.")
    return canvas
