"""Text in figures: its sizes, its wording, and fonts for any script."""

from __future__ import annotations

import functools
import re
import textwrap
from collections.abc import Iterable

from matplotlib import font_manager
from matplotlib.text import Text

#: In points. Journals take nothing below 6.
LABEL_SIZE, TICK_SIZE, SMALL_SIZE = 8, 7, 6


def width_of(names: Iterable[object], size: float = TICK_SIZE) -> float:
    """Estimate the width of the widest name in inches, for sizing a figure that does not exist yet."""
    lines = [line for name in names for line in str(name).splitlines()]
    # Mean widths in matplotlib's default font, which is a wide one. The East Asian scripts are square.
    ems = (
        sum(1 if c >= "\u2e80" else 0.72 if c.isupper() else 0.64 if c.isdigit() else 0.56 for c in s) for s in lines
    )
    return size * max(ems, default=0) / 72


def height_of(text: str, size: float = TICK_SIZE) -> float:
    """Give the inches that a text needs, with the usual quarter of space between lines."""
    return (text.count("\n") + 1) * 1.25 * size / 72


def wrapped(name: object, characters: int) -> str:
    """Write a name as it prints, broken into lines if it is long."""
    return "\n".join(textwrap.fill(line, characters) for line in str(name).splitlines())


def time_text(label: object) -> str:
    """Write a time label without a needless `.0`, or a date without midnight."""
    return str(label).removesuffix(".0" if isinstance(label, float) else " 00:00:00")


def column_text(name: str) -> str:
    """Write the name of a column or parameter as words: `embryo.time_bin` becomes `embryo time bin`."""
    symbol = {"epsilon": "ε", "lambda1": "λ₁", "lambda2": "λ₂"}.get(name)
    return symbol or re.sub(r"[_.]+(?!\d)|(?<!\d)[_.]+", " ", name).strip() or name


def point_name(time_key: str, label: object) -> str:
    """Name a time point: `day 2`; but `E7.5` or `D6`, which speak for themselves, stay alone."""
    text = time_text(label)
    return text if any(map(str.isalpha, text)) else f"{column_text(time_key)} {text}"


def set_as_typed(text: Text) -> None:
    """Stop dollar signs from being read as mathematics, and add fonts for characters that the text's own lacks."""
    if not text.get_text().startswith(r"$\mathdefault"):
        text.set_parse_math(False)
    if not text.get_text().isascii():
        lacking = set(text.get_text()) - _glyphs(str(font_manager.findfont(text.get_fontproperties()))) - {"\n"}
        fallbacks = {family for character in lacking if (family := _font_with(character))}
        text.set_fontfamily([*text.get_fontfamily(), *sorted(fallbacks - set(text.get_fontfamily()))])


@functools.cache
def _glyphs(path: str) -> frozenset[str]:
    try:
        return frozenset(map(chr, font_manager.get_font(path).get_charmap()))
    except (OSError, RuntimeError):  # a font that was removed, or that FreeType cannot scale
        return frozenset()


@functools.cache
def _font_with(character: str) -> str | None:
    fonts = [font for font in font_manager.fontManager.ttflist if "Last Resort" not in font.name]
    fonts.sort(key=lambda font: (font.name != "DejaVu Sans", "Sans" not in font.name, font.name))
    return next((font.name for font in fonts if character in _glyphs(font.fname)), None)
