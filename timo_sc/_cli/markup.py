"""Pieces of HTML. Plain text is always escaped, so that a label can never become markup."""

from __future__ import annotations

import base64
import html
from collections.abc import Sequence
from pathlib import Path

import matplotlib.image
import pandas as pd

_PIXELS_PER_DOT = 0.4  # figures are saved at 300 dpi, and shown a little above their printed size
_MOST_BULLETS = 15  # about half a screen


class Markup(str):
    """Text that is HTML already."""


def tag(name: str, /, *children: object, **attributes: object) -> Markup:
    """Make an element. Write `class_` for its class."""
    content = "".join(child if isinstance(child, Markup) else html.escape(str(child)) for child in children)
    pairs = "".join(f' {key.rstrip("_")}="{html.escape(str(value))}"' for key, value in attributes.items())
    return Markup(f"<{name}{pairs}>" if name in ("img", "meta") else f"<{name}{pairs}>{content}</{name}>")


def with_code(text: str) -> list[str]:
    """Set the parts of a message that stand between backticks as code."""
    return [tag("code", part) if i % 2 else part for i, part in enumerate(text.split("`"))]


def figure(path: Path, title: str, caption: str) -> Markup:
    """Embed a PNG file."""
    source = "data:image/png;base64," + base64.b64encode(path.read_bytes()).decode()
    width = round(matplotlib.image.imread(path).shape[1] * _PIXELS_PER_DOT)
    image = tag("img", src=source, alt=title, width=width)
    return tag("figure", image, tag("figcaption", tag("b", f"{title}. "), caption))


def bullets(items: Sequence[Sequence[object]]) -> Markup:
    """Make a list, and fold its end away if it is long."""
    shown, folded = ([tag("li", *item) for item in part] for part in (items[:_MOST_BULLETS], items[_MOST_BULLETS:]))
    more = [tag("details", tag("summary", f"{len(folded):,} more"), tag("ul", *folded))] if folded else []
    return tag("div", tag("ul", *shown), *more)


def table(columns: dict[str, pd.Series]) -> Markup:
    """Lay out columns of labels, as they are typed, and of numbers."""
    cells = []
    for heading, column in columns.items():
        style, values = ("number", map(_rounded, column)) if column.dtype.kind in "if" else ("label", iter(column))
        cells.append([tag("th", heading, class_=style), *(tag("td", value, class_=style) for value in values)])
    header, *rows = (tag("tr", *row) for row in zip(*cells, strict=True))
    return tag("div", tag("table", tag("thead", header), tag("tbody", *rows)), class_="table")


def _rounded(value: float) -> str:
    if pd.isna(value):
        return "–"
    return f"{value:,}" if isinstance(value, int) else f"{value:,.2f}"
