"""The colours of cell types, as scanpy's plots would have them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from scanpy.plotting import palettes

from timo_sc._core.arrays import Floats
from timo_sc._data import obs
from timo_sc._data.storage import Data, Dataset, in_memory

_MISSING = "#999999"
#: The weights of red, green and blue in how light a colour looks (ITU-R BT.601).
_LUMA = (0.3, 0.59, 0.11)
#: Some of scanpy's colours vanish on white or on black: this is the least difference in lightness that shows.
_CONTRAST = 0.32


def background() -> Floats:
    """Give the colour behind a plot in the user's style."""
    layers = mpl.colors.to_rgba_array([mpl.rcParams["axes.facecolor"], mpl.rcParams["figure.facecolor"]])
    return np.array(next((layer[:3] for layer in layers if layer[3] > 0), (1, 1, 1)), float)


def distinct(n: int) -> list[str]:
    """Give `n` colours from the palette that scanpy picks for so many categories, and go on where it ends."""
    own = mpl.rcParams["axes.prop_cycle"].by_key().get("color", [])
    palette = next((p for p in (own, palettes.default_20, palettes.default_28) if len(p) >= n), palettes.default_102)
    colors = np.vstack([mpl.colors.to_rgba_array(palette)[:, :3], np.random.default_rng(0).random((n, 3))])[:n]
    dark = background() @ _LUMA < 0.5
    colors = 1 - colors if dark else colors
    colors *= ((1 - _CONTRAST) / (colors @ _LUMA).clip(1 - _CONTRAST))[:, None]
    return [mpl.colors.to_hex(color) for color in (1 - colors if dark else colors)]


def of_names(adata: Data, types: obs.Labels, names: Iterable[Any]) -> list[str]:
    """Give some types their colours in `uns["<groupby>_colors"]`, or default ones."""
    values = obs.column(adata, types.key, "groupby")
    categories = list(types.names[: len(types.names) - types.has_missing])
    if isinstance(values.dtype, pd.CategoricalDtype) and set(categories) <= set(values.cat.categories):
        categories = list(values.cat.categories)
    stored: Sequence[Any] = in_memory(Dataset.of(adata).uns.get(f"{types.key}_colors", ()))
    if isinstance(stored, dict):
        stored = [stored.get(name) for name in categories]
    usable = len(stored) >= len(categories) and all(map(mpl.colors.is_color_like, stored))
    palette = [mpl.colors.to_hex(color) for color in stored] if usable else []
    if len(set(palette)) < min(2, len(categories)):  # for over 102 types, scanpy stores one grey
        palette = distinct(len(categories))
    colors = dict(zip(categories, palette, strict=False))
    return [colors.get(name, _MISSING) for name in names]
