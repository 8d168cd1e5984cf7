"""Cells as points: two dimensions of an embedding, or of their positions in space."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array

from timo_sc._core.arrays import Floats, Ints
from timo_sc._data.embedding import Choice, Embedding
from timo_sc._data.messages import NotFoundError, listing
from timo_sc._data.obs import Labels
from timo_sc._data.storage import is_stored, obsm_keys
from timo_sc._data.timeline import Timeline
from timo_sc._tables import colors

from ._canvas import Entries
from ._style import MOST_COLORS, dot
from ._text import column_text

_FOR_VIEWING = ("X_umap", "X_tsne", "X_draw_graph_fa", "X_spring")


def read_basis(adata: AnnData, timeline: Timeline, basis: str | None, fallback: Callable[[], Embedding]) -> Embedding:
    """Look `basis` up as scanpy would. By default take an embedding made for viewing, or else `fallback`."""
    modality, colon, name = str(basis).rpartition(":")
    for key in _FOR_VIEWING if basis is None else (str(basis), f"{modality}{colon}X_{name}"):
        if is_stored(adata, key):
            return Embedding(adata, timeline, Choice([(key,)] * (len(timeline.labels) - 1)))
    if basis is not None:
        raise NotFoundError(f"`basis={basis!r}` is not in `adata.obsm`, which has {listing(obsm_keys(adata))}.")
    return fallback()


def plane(embedding: Embedding, time: int) -> Floats:
    """Give the first two coordinates of a time point's cells. A one-dimensional embedding lies on a line."""
    return np.pad(embedding.at(time)[:, :2], [(0, 0), (0, 1)])[:, :2]


def axis_labels(embedding: Embedding) -> dict[str, str]:
    """Name the two dimensions. Of several modalities, they are the first one's."""
    name = column_text(embedding.choice.keys[0][0].rpartition(":")[2].removeprefix("X_")).upper()
    name = name if len(set(embedding.keys)) == 1 else "dimension"
    return {"xlabel": f"{name} 1", "ylabel": f"{name} 2"}


def point_style(n_points: int, inches: float) -> dict[str, Any]:
    """Size points to cover about a sixth of a panel of some width, and keep a vector file small."""
    size = float(np.clip(900 * inches**2 / max(n_points, 1), 0.3, 4 * inches))
    return {"s": size, "linewidths": 0, "rasterized": n_points > 2_000}


def draw_labels(ax: Axes, points: Floats, codes: Ints, palette: list[str], inches: float) -> None:
    """Draw cells in the colours of their labels, shuffled so that no label hides the others."""
    order = np.random.default_rng(0).permutation(len(points))
    x, y = points[order].T
    ax.scatter(x, y, c=to_rgba_array(palette)[codes[order]], gid="cells", **point_style(len(points), inches))


def label_legend(adata: AnnData, labels: Labels, codes: Ints) -> tuple[list[str], Entries, str | None]:
    """Give the colour of each label, a legend of those among `codes`, and its title if only the commonest fit."""
    palette, counts = colors.of_names(adata, labels, labels.names), np.bincount(codes, minlength=len(labels.names))
    n_present = np.count_nonzero(counts)
    listed = np.sort(np.argsort(-counts, kind="stable")[: min(MOST_COLORS, n_present)])
    title = f"{len(listed)} largest of {n_present}" if len(listed) < n_present else None
    return palette, [(labels.names[code], dot(palette[code])) for code in listed], title
