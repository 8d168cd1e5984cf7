"""The frame and the look that all plots share."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import scanpy as sc
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.figure import FigureBase
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.ticker import NullLocator
from numpy.typing import ArrayLike

from timo_sc._core.arrays import Ints
from timo_sc._data.messages import InputError
from timo_sc._data.obs import Labels

from ._text import LABEL_SIZE, LEADING, SMALL_SIZE, TICK_SIZE, n_lines, set_as_typed, time_text, width_of, wrapped

#: Okabe and Ito's colours, which stay apart for colour-blind readers.
COLORS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
OUTLINE, GREY, PALE, SHADE = "#333333", "#6b6b6b", "#d9d9d9", "#f2f2f2"
#: The width of a journal's page, 180 mm, in inches.
PAGE = 7.08
#: More colours than this cannot be told apart in a legend.
MOST_COLORS = 12
_LEGEND_CHARACTERS = 28
_OVERHANG = 0.25


class Canvas:
    """The user's axes, or a new figure that is no wider than a page."""

    def __init__(
        self,
        axes: Axes | Sequence[Axes] | None,
        n_panels: int,
        size: tuple[float, float],
        *,
        n_columns: int | None = None,
        widest: float = PAGE,
        **layout: Any,
    ) -> None:
        self._own = axes is None
        self._categories: list[tuple[Axes, np.ndarray, list[str]]] = []
        self._remarks: list[str] = []
        if axes is None:
            n_columns = n_columns or n_panels
            shape = math.ceil(n_panels / n_columns), n_columns
            size = min(size[0], widest), size[1]
            grid = plt.subplots(*shape, figsize=size, layout="constrained", squeeze=False, **layout)[1].ravel()
            for spare in grid[n_panels:]:
                spare.remove()
            self.axes: list[Axes] = list(grid[:n_panels])
        else:
            self.axes = list(np.ravel(np.array(axes, dtype=object)))
            if len(self.axes) != n_panels or not all(isinstance(ax, Axes) for ax in self.axes):
                wanted = (
                    "`ax` must be one matplotlib Axes"
                    if n_panels == 1
                    else f"`axes` must be {n_panels} matplotlib Axes"
                )
                raise InputError(f"{wanted}, or None for a new figure.")
        for ax in self.axes:
            ax.grid(visible=False)
            ax.spines[["top", "right"]].set_visible(False)
            ax.tick_params(labelsize=TICK_SIZE, length=2.5, pad=2)

    def category_ticks(self, ax: Axes, labels: Iterable[object], positions: ArrayLike | None = None) -> None:
        """Label positions of the x axis, by default 0, 1, …. They are set last, when their room is known."""
        texts = [time_text(label) for label in labels]
        self._categories.append((ax, np.arange(len(texts)) if positions is None else np.asarray(positions), texts))
        ax.set_xticks([])

    def legend(
        self, entries: Sequence[tuple[object, Artist]], *, title: str | None = None, above: bool = False
    ) -> None:
        """Add one legend for all panels, beside them or above them."""
        if not self._own:
            legend(self.axes[-1], entries, title=title)
        elif above:
            legend(self.axes[0].figure, entries, title=title, loc="outside upper right", ncols=2)
        else:
            legend(self.axes[0].figure, entries, title=title, loc="outside right upper")

    def remark(self, text: str) -> None:
        """Say beneath the figure what a reader could not guess, such as what was left out."""
        self._remarks.append(text)

    def settle(self) -> None:
        """Set the text so far and lay a new figure out, so that its axes can be measured."""
        self._set_text()
        if self._remarks:
            self._write_remarks()
        figure = self.axes[0].get_figure(root=True)
        if self._own and figure is not None and (engine := figure.get_layout_engine()):
            engine.execute(figure)

    def finish(self, show: bool | None) -> list[Axes]:
        """Fit the remaining text, and show the figure as scanpy would."""
        self.settle()
        if self._own:
            for ax in self.axes:
                _fit_labels(ax, alone=len(self.axes) == 1)
        for ax, positions, texts in self._categories:
            _fit_ticks(ax, positions, texts)
        self._set_text()
        if show or (show is None and self._own and sc.settings.autoshow):
            plt.show()
        return self.axes

    def _set_text(self) -> None:
        for ax in self.axes:
            for label in (ax.xaxis.label, ax.yaxis.label, ax.title):
                label.set_fontsize(LABEL_SIZE)
            for text in ax.findobj(Text):
                set_as_typed(text)

    def _write_remarks(self) -> None:
        ax = self.axes[0]
        room = ax.figure.bbox.width / ax.figure.dpi if self._own else inches(ax)[0]
        lines = wrapped(" ".join(self._remarks), max(20, int(room / width_of(["x"], SMALL_SIZE))))
        style: dict[str, Any] = {"fontsize": SMALL_SIZE, "color": GREY}
        if self._own:
            set_as_typed(ax.figure.supxlabel(lines, **style))
        else:  # the rest of the figure is the user's
            below: dict[str, Any] = {"xycoords": ax.xaxis.label, "textcoords": "offset points"}
            drop = 3
            if not ax.axison:  # its label is then never placed, and names may hang beneath its corners
                below["xycoords"], drop = "axes fraction", 30
            set_as_typed(ax.annotate(lines, (0.5, 0), (0, -drop), ha="center", va="top", **below, **style))
        self._remarks = []


def _fit_labels(ax: Axes, *, alone: bool) -> None:
    """Break a title or an axis label that is much longer than its axes. The layout makes no room for that."""
    for label, side in ((ax.title, 0), (ax.xaxis.label, 0), (ax.yaxis.label, 1)):
        overhang = _OVERHANG if alone or label is not ax.title else 0  # the next panel's title may be very near
        lines, room = label.get_text().splitlines(), inches(ax)[side] + overhang
        length = label.get_window_extent().size[side] / ax.figure.dpi
        if lines and length > room:
            characters = max(10, int(0.9 * max(map(len, lines)) * room / length))
            label.set_text("\n".join(wrapped(line, characters) for line in lines))


def _fit_ticks(ax: Axes, positions: np.ndarray, texts: list[str]) -> None:
    """Turn labels upright if they would collide, and leave some out if they still would."""
    x = positions * inches(ax)[0] / np.ptp(ax.get_xlim())
    upright = width_of(texts) + 0.05 > np.diff(x).min(initial=np.inf)
    labels, taken_until = [], -np.inf
    for place, text in zip(x, texts, strict=True):
        labels.append(text if place >= taken_until else "")
        if labels[-1]:
            taken_until = place + LEADING * TICK_SIZE / 72
    ax.set_xticks(positions, labels, rotation=90 if upright else 0)


def inches(ax: Axes) -> tuple[float, float]:
    """Measure an axes' width and height."""
    box = ax.get_window_extent()
    return box.width / ax.figure.dpi, box.height / ax.figure.dpi


def legend_labels(labels: Labels, codes: Ints) -> tuple[pd.Index, str | None]:
    """List the labels of some cells for a legend, and give it a title if only the commonest fit."""
    counts = np.bincount(codes, minlength=len(labels.names))
    n_present = np.count_nonzero(counts)
    listed = np.sort(np.argsort(-counts, kind="stable")[: min(MOST_COLORS, n_present)])
    return labels.names[listed], f"{len(listed)} largest of {n_present}" if len(listed) < n_present else None


def legend_size(names: Iterable[object]) -> tuple[float, float]:
    """Estimate the inches that a legend takes beside its axes."""
    texts = [wrapped(name, _LEGEND_CHARACTERS) for name in names]
    lines = sum(n_lines(text) + 0.3 for text in texts) + 2
    return width_of(texts) + 0.4, lines * LEADING * TICK_SIZE / 72


def legend(
    ax: Axes | FigureBase, entries: Sequence[tuple[object, Artist]], *, title: str | None = None, **place: Any
) -> None:
    """Add a legend, by default beside the axes."""
    box = ax.legend(
        [handle for _, handle in entries],
        ["label"] * len(entries),
        title=title,
        frameon=False,
        fontsize=TICK_SIZE,
        title_fontsize=TICK_SIZE,
        alignment="left",
        handlelength=1.6,
        handletextpad=0.4,
        labelspacing=0.3,
        columnspacing=1.0,
        **(place or {"loc": "upper left", "bbox_to_anchor": (1.0, 1.0), "borderaxespad": 0.3}),
    )
    # Set afterwards, since matplotlib drops labels that start with an underscore.
    for text, (name, _) in zip(box.get_texts(), entries, strict=True):
        text.set_text(wrapped(name, _LEGEND_CHARACTERS))
        set_as_typed(text)


def legend_above(ax: Axes, entries: Sequence[tuple[object, Artist]], n_columns: int | None = None) -> None:
    """Add a legend of a few short entries as a row over an axes that has no title."""
    legend(ax, entries, loc="lower left", bbox_to_anchor=(0, 1), ncols=n_columns or len(entries), borderaxespad=0)


def colorbar(
    axes: Sequence[Axes], scale: ScalarMappable, label: str, height: float, *, extend: str = "neither"
) -> Colorbar:
    """Add a colour bar of a modest size beside axes that are `height` inches tall together."""
    bar = axes[0].figure.colorbar(
        scale, ax=list(axes), shrink=min(1.0, 1.5 / height), aspect=15, pad=0.02, extend=extend
    )
    bar.set_label(wrapped(label, 28), fontsize=TICK_SIZE)
    bar.ax.tick_params(labelsize=TICK_SIZE, length=2.5, pad=2)
    bar.ax.yaxis.get_offset_text().set_fontsize(TICK_SIZE)
    bar.ax.yaxis.set_minor_locator(NullLocator())
    set_as_typed(bar.ax.yaxis.label)
    return bar


def dot(color: Any, *, filled: bool = True, marker: str = "o", size: float = 4.5) -> Line2D:
    """Make a legend handle for points."""
    face = color if filled else "white"
    return Line2D([], [], color=color, marker=marker, markersize=size, linestyle="none", markerfacecolor=face)


def stroke(color: Any, width: float, style: Any = "solid") -> Line2D:
    """Make a legend handle for lines."""
    return Line2D([], [], color=color, linewidth=width, linestyle=style, solid_capstyle="butt")


def guide(ax: Axes, *, x: float | None = None, y: float | None = None) -> None:
    """Draw a dashed reference line: vertical, horizontal, or else the diagonal of equal axes."""
    style: dict[str, Any] = {"color": GREY, "linestyle": "--", "linewidth": 0.6, "zorder": 2}
    if x is not None:
        ax.axvline(x, **style)
    elif y is not None:
        ax.axhline(y, **style)
    else:
        limits = min(ax.get_xlim()[0], ax.get_ylim()[0]), max(ax.get_xlim()[1], ax.get_ylim()[1])
        ax.plot(limits, limits, **style)
        ax.set(xlim=limits, ylim=limits, aspect="equal")


def nothing_to_show(ax: Axes, why: str) -> None:
    """Say why a panel is empty."""
    ax.text(0.5, 0.6, why, transform=ax.transAxes, ha="center", va="center", color=GREY, fontsize=TICK_SIZE)
