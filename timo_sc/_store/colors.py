"""The colours of cell types, as scanpy's plots would have them."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle, islice
from typing import Any

import matplotlib as mpl
import pandas as pd
from anndata import AnnData
from scanpy.plotting import palettes

from timo_sc._data import obs
from timo_sc._data.storage import Dataset, in_memory

_MISSING = "#999999"
_LUMA = (0.3, 0.59, 0.11)
_PALEST = 0.68


def distinct(n: int) -> list[str]:
    """Give `n` colours from the palette that scanpy picks for so many categories."""
    own = mpl.rcParams["axes.prop_cycle"].by_key().get("color", [])
    palette = next((p for p in (own, palettes.default_20, palettes.default_28) if len(p) >= n), palettes.default_102)
    colors = mpl.colors.to_rgba_array(list(islice(cycle(palette), n)))[:, :3].copy()
    colors *= (_PALEST / (colors @ _LUMA).clip(_PALEST))[:, None]  # some of scanpy's colours vanish on white
    return [mpl.colors.to_hex(color) for color in colors]


def of_types(adata: AnnData, types: obs.Labels) -> dict[Any, str]:
    """Map each type to its colour in `uns["<groupby>_colors"]`, or to a default one."""
    values = obs.column(adata, types.key, "groupby")
    names = list(types.names[: len(types.names) - types.has_missing])
    categories = list(values.cat.categories) if isinstance(values.dtype, pd.CategoricalDtype) else names
    stored: Sequence[Any] = in_memory(Dataset.of(adata).uns.get(f"{types.key}_colors", ()))
    if isinstance(stored, dict):
        stored = [stored.get(name) for name in categories]
    usable = len(stored) >= len(categories) and all(map(mpl.colors.is_color_like, stored))
    colors = dict(
        zip(categories, map(mpl.colors.to_hex, stored) if usable else distinct(len(categories)), strict=False)
    )
    return {name: colors.get(name, _MISSING) for name in types.names}
