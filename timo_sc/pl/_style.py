"""The colours and marks that all plots share."""

from __future__ import annotations

from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from timo_sc._tables.colors import background

from ._text import TICK_SIZE

#: Okabe and Ito's colours, which stay apart for colour-blind readers.
COLORS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
#: More colours than this cannot be told apart in a legend.
MOST_COLORS = 12
#: The share of a type with fewer cells than this has a sampling error of over a fifth, so it sets no axis.
FEW_CELLS = 20


def ink(strength: float = 1) -> str:
    """Mix the text colour of the user's style into its background, so that a grey suits a dark style too."""
    text = np.array(mpl.colors.to_rgb(mpl.rcParams["text.color"]))
    return mpl.colors.to_hex(tuple(strength * text + (1 - strength) * background()))


def dot(color: Any, *, filled: bool = True, marker: str = "o", size: float = 4.5) -> Line2D:
    """Make a legend handle for points."""
    face = color if filled else ink(0)
    return Line2D([], [], color=color, marker=marker, ms=size, linestyle="none", mfc=face, mec=color, mew=0.8)


def guide(ax: Axes, *, x: float | None = None, y: float | None = None) -> None:
    """Draw a reference line: vertical, horizontal, or else the diagonal of equal axes."""
    style: dict[str, Any] = {"color": ink(0.5), "linewidth": 0.6, "zorder": 1}
    if x is not None:
        ax.axvline(x, **style)
    elif y is not None:
        ax.axhline(y, **style)
    else:
        limits = min(ax.get_xlim()[0], ax.get_ylim()[0]), max(ax.get_xlim()[1], ax.get_ylim()[1])
        ax.plot(limits, limits, **style)
        ax.set(xlim=limits, ylim=limits, aspect="equal")


def fold_ticks(axis: Axis) -> None:
    """Mark a logarithmic axis with plain numbers, since exponents would be too small to print."""
    low, high = axis.get_view_interval()
    steps = (1, 2, 5) if high / low < 300 else (1,)  # about seven ticks at most
    axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5]) if high / low < 6 else LogLocator(subs=steps))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(NullLocator())


def nothing_to_show(ax: Axes, why: str) -> None:
    """Say why a panel is empty."""
    ax.text(0.5, 0.6, why, transform=ax.transAxes, ha="center", va="center", color=ink(0.7), fontsize=TICK_SIZE)
