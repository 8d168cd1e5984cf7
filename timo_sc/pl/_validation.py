from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes

from timo_sc import get
from timo_sc._store.result import Result

from ._canvas import COLORS, GREY, Canvas, dot, guide, legend, legend_size, nothing_to_show
from ._forest import height_of, name_rows
from ._text import column_text, parameter_text, time_text, width_of

_PARAMETERS = ["model", "epsilon", "lambda1", "graining"]
_SERIES = {
    "timo": ("TIMO", COLORS[0]),
    "independent": ("independent coupling", GREY),
    "nearest": ("nearest time point", COLORS[4]),
}
_BASELINES = {"independent": ("independent coupling", GREY), "staying": ("every type stays", COLORS[4])}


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
    key
        The `key_added` of :func:`timo_sc.tl.timo`.
    axes
        Three axes, or one for time points under one setting; by default a new figure.
    show
        Show the figure. By default only a new one, and only if `scanpy.settings.autoshow` is set.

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
    table = get.table(adata, "validate", key=key)
    if "ancestry_error" in table:
        return _clones(table, axes).finish(show)
    return _time_points(table, column_text(Result(adata, key).params["time_key"]), axes).finish(show)


def _settings(table: pd.DataFrame, scores: list[str]) -> pd.DataFrame:
    """Average some scores for each setting, and give it a `name`."""
    parameters = [name for name in _PARAMETERS if name in table]  # version 0.1.0 had one model
    settings = table.groupby(parameters, dropna=False, sort=False)[[*scores, "best"]].mean().reset_index()
    varied = [name for name in parameters if settings[name].nunique() > 1] or ["epsilon", "lambda1"]
    names = [
        ", ".join(row[name] if name == "model" else f"{parameter_text(name)} = {row[name]:g}" for name in varied)
        for _, row in settings.iterrows()
    ]
    return settings.assign(name=names, best=settings["best"] > 0)


def _rows(ax: Axes, settings: pd.DataFrame) -> tuple[np.ndarray, list[str]]:
    """Name a row for each setting, and give the rows' positions and colours."""
    marked = settings["best"] & (len(settings) > 1)
    ax.locator_params(axis="x", nbins=4)
    y = name_rows(ax, settings["name"].mask(marked, settings["name"] + " (best)").tolist())
    ax.set_ylim(len(y) - 0.4, -0.6)
    return y, [COLORS[int(best)] for best in marked]


def _time_points(table: pd.DataFrame, time_name: str, axes: Sequence[Axes] | None) -> Canvas:
    best, settings = table[table["best"]], _settings(table, ["timo", "shift"])
    names = settings["name"].tolist()
    width = float(np.clip(0.5 * len(best), 2.8, 5)) + legend_size(label for label, _ in _SERIES.values())[0] + 0.6
    below = 0.7 + width_of(map(time_text, best["time"]))
    if len(settings) == 1:
        canvas = Canvas(axes, 1, (width, 1.9 + below))
    else:
        heights = [1.6, height_of(names), height_of(names)]
        size = width + width_of(names), sum(heights) + below + 1.1
        canvas = Canvas(axes, 3, size, n_columns=1, height_ratios=heights)
    ax = canvas.axes[0]
    for i, (column, (_, color)) in enumerate(_SERIES.items()):
        ax.bar(np.arange(len(best)) + 0.27 * (i - 1), best[column], 0.25, color=color)
    ax.set(
        xlabel=f"held-out {time_name}", ylabel="energy distance\nto observed", title=names[settings["best"].argmax()]
    )
    canvas.category_ticks(ax, best["time"])
    legend(ax, [(label, dot(color, marker="s")) for label, color in _SERIES.values()])

    if len(settings) > 1:
        distance, shift = canvas.axes[1:]
        y, fills = _rows(distance, settings)
        distance.scatter(settings["timo"], y, c=fills, s=18, zorder=3)
        distance.set(xlabel="mean energy distance (dashed: independent)")
        guide(distance, x=best["independent"].mean())
        y, fills = _rows(shift, settings)
        shift.barh(y, settings["shift"].fillna(0), 0.6, color=fills)
        shift.set(xlabel="shift of the transitions from the stored result", xlim=(0, max(0.01, shift.get_xlim()[1])))
        if settings["shift"].isna().all():
            nothing_to_show(shift, "No cell types.")
    return canvas


def _clones(table: pd.DataFrame, axes: Sequence[Axes] | None) -> Canvas:
    settings = _settings(table, ["ancestry_error", "fate_error", "growth_error"])
    names = settings["name"].tolist()
    canvas = Canvas(axes, 3, (width_of(names) + 5.6, height_of(names) + 1.3), sharey=True)
    baselines = {}
    for ax, score in zip(canvas.axes, ("ancestry", "fate", "growth"), strict=True):
        y, fills = _rows(ax, settings)
        ax.scatter(settings[f"{score}_error"], y, c=fills, s=18, zorder=3)
        if score == "growth":
            baselines["no growth"] = ax.axvline(1, color="black", linestyle=":", linewidth=0.9)
        else:
            for column, (label, color) in _BASELINES.items():
                baselines[label] = ax.axvline(
                    table[f"{score}_{column}"].mean(), color=color, linestyle="--", linewidth=0.9
                )
        ax.set(xlabel=f"{score} error", xlim=(0, max(0.05, 1.05 * ax.get_xlim()[1])))
    canvas.legend(list(baselines.items()), above=True)
    given = table.attrs["clones_given"] > 0
    canvas.remark("Solved with half of the clones, scored on the others." if given else "Solved without the clones.")
    return canvas
