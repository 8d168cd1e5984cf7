"""The frame of a plot: its panels, and the text around them."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import scanpy as sc
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.text import Text
from numpy.typing import ArrayLike

from timo_sc._data.messages import InputError

from ._style import ink
from ._text import LABEL_SIZE, SMALL_SIZE, TICK_SIZE, height_of, set_as_typed, time_text, width_of, wrapped

#: The width of a journal's page, 180 mm, in inches.
PAGE = 7.08
#: The lines of a legend: each a name and its mark.
Entries = list[tuple[Any, Any]]
#: Characters in a line of a legend, which then takes a quarter of a page.
_LEGEND_LINE = 30


class Canvas:
    """The user's axes, or a new figure of some inches that is no wider than a page."""

    def __init__(
        self,
        axes: Any,
        n_panels: int,
        size: tuple[float, float],
        *,
        n_columns: int = 0,
        widest: float = PAGE,
        **layout: Any,
    ) -> None:
        self._own = axes is None
        self._ticks: dict[Axes, tuple[np.ndarray, list[str]]] = {}
        #: What a reader could not guess, such as what was left out. It is written beneath the figure.
        self.notes: list[str] = []
        if axes is None:
            n_columns, size = n_columns or n_panels, (min(size[0], widest), size[1])
            shape = math.ceil(n_panels / n_columns), n_columns
            grid = plt.subplots(*shape, figsize=size, layout="constrained", squeeze=False, **layout)[1].ravel()
            for spare in grid[n_panels:]:
                spare.remove()
            axes = grid[:n_panels]
        self.axes: list[Axes] = list(np.ravel(np.array(axes, dtype=object)))
        if len(self.axes) != n_panels or not all(isinstance(ax, Axes) for ax in self.axes):
            wanted = "`ax` must be one" if n_panels == 1 else f"`axes` must be {n_panels}"
            raise InputError(f"{wanted} matplotlib Axes, or None for a new figure.")
        for ax in self.axes:
            ax.grid(visible=False)
            ax.spines[["top", "right"]].set_visible(False)
            ax.tick_params(labelsize=TICK_SIZE, length=2.5, pad=2)

    def category_ticks(self, ax: Axes, labels: Iterable[object], positions: ArrayLike | None = None) -> None:
        """Label positions of the x axis, by default 0, 1, …. They are set last, when their room is known."""
        texts = [time_text(label) for label in labels]
        self._ticks[ax] = np.arange(len(texts)) if positions is None else np.asarray(positions), texts
        ax.set_xticks([])

    def legend(self, entries: Entries, *, title: str | None = None, above: bool = False) -> None:
        """Add one legend for all panels, beside them or above them."""
        if not entries:
            return
        names, ax = [wrapped(name, _LEGEND_LINE) for name, _ in entries], self.axes[0 if above else -1]
        style: dict[str, Any] = {"fontsize": TICK_SIZE, "title_fontsize": TICK_SIZE, "frameon": False}
        style |= {"alignment": "left", "handletextpad": 0.4, "labelspacing": 0.3, "columnspacing": 1, "borderpad": 0.2}
        if above:
            style["ncols"] = max(1, int(self._width() / (width_of(names) + 0.3)))
        handles, blanks = [handle for _, handle in entries], ["name"] * len(entries)
        if whole := self._own and len(self.axes) > 1:
            style["loc"] = "outside upper right" if above else "outside right upper"
        else:
            style["loc"], style["bbox_to_anchor"] = ("lower center", (0.5, 1)) if above else ("upper left", (1, 1))
            style["borderaxespad"] = 2.2 if above and ax.get_title() else 0.5  # in lines of text
        box = (ax.figure if whole else ax).legend(handles, blanks, title=title, **style)
        # Named afterwards, since matplotlib drops names that start with an underscore.
        for text, name in zip(box.get_texts(), names, strict=True):
            text.set_text(name)
            set_as_typed(text)

    def colorbar(self, scale: ScalarMappable, label: str, extend: str = "neither") -> Colorbar:
        """Add a colour bar. Only one that belongs to a single axes moves with the user's `tight_layout`."""
        figure, beside = self.axes[0].figure, self.axes if self._own else self.axes[-1]
        shrink = min(0.8, 1.6 * figure.dpi / figure.bbox.height) if self._own else 0.8  # about 4 cm
        bar = figure.colorbar(scale, ax=beside, shrink=shrink, aspect=15, pad=0.02, extend=extend)
        bar.set_label(wrapped(label, _LEGEND_LINE), fontsize=TICK_SIZE)
        bar.ax.tick_params(labelsize=TICK_SIZE, length=2.5, pad=2)
        bar.ax.yaxis.get_offset_text().set_fontsize(TICK_SIZE)
        set_as_typed(bar.ax.yaxis.label)
        return bar

    def finish(self, show: bool | None) -> list[Axes]:
        """Fit the text to the room that the panels get, and show the figure as scanpy would."""
        if self.notes:
            self._write_notes()
        self._set_text()
        figure = self.axes[0].get_figure(root=True)
        if self._own and figure is not None and (engine := figure.get_layout_engine()):
            engine.execute(figure)
        for ax in self.axes:
            # A later `tight_layout` takes the room for a legend from the user's axes.
            width, height = np.array(ax.bbox.size) / ax.figure.dpi * (1 if self._own else 0.75, 1)
            for label, room in ((ax.title, width), (ax.xaxis.label, width + 0.5), (ax.yaxis.label, height + 0.5)):
                label.set_text(wrapped(label.get_text(), max(12, int(room / width_of("x", LABEL_SIZE)))))
            if ax in self._ticks:
                _fit_ticks(ax, width, *self._ticks[ax])
        self._set_text()
        if show or (show is None and self._own and sc.settings.autoshow):
            plt.show()
        return self.axes

    def _width(self) -> float:
        """Give the inches that text may span: the rest of the user's figure is not ours."""
        ax = self.axes[0]
        return (ax.figure if self._own else ax).bbox.width / ax.figure.dpi

    def _set_text(self) -> None:
        for ax in self.axes:
            plt.setp([ax.xaxis.label, ax.yaxis.label, ax.title], fontsize=LABEL_SIZE)
            for text in ax.findobj(Text):
                set_as_typed(text)

    def _write_notes(self) -> None:
        style: dict[str, Any] = {"fontsize": SMALL_SIZE, "color": ink(0.7)}
        lines = wrapped(" ".join(self.notes), max(20, int(self._width() / width_of("x", SMALL_SIZE))))
        if self._own:
            set_as_typed(self.axes[0].figure.supxlabel(lines, **style))
        else:
            label = self.axes[0].xaxis.label
            self.axes[0].annotate(lines, (0.5, 0), (0, -3), label, "offset points", ha="center", va="top", **style)


def _fit_ticks(ax: Axes, width: float, positions: np.ndarray, texts: list[str]) -> None:
    """Turn labels upright if they would collide, and leave some out if they still would."""
    x = positions * width / np.ptp(ax.get_xlim())
    labels, taken_until = [], -np.inf
    for place, text in zip(x, texts, strict=True):
        labels.append(text if place >= taken_until else "")
        taken_until = place + height_of(text) if labels[-1] else taken_until
    ax.set_xticks(positions, labels, rotation=90 * (width_of(texts) + 0.05 > np.diff(x).min(initial=np.inf)))


def legend_size(entries: Entries) -> tuple[float, float]:
    """Estimate the inches that a legend takes beside its axes."""
    names = [wrapped(name, _LEGEND_LINE) for name, _ in entries]
    return width_of(names) + 0.45, sum(height_of(name) + 0.02 for name in names) + 0.2
