"""Where cells lie in a figure: two dimensions of an embedding, or of their positions in space."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from anndata import AnnData

from timo_sc._core.arrays import Floats
from timo_sc._data.embedding import Choice, Embedding
from timo_sc._data.messages import NotFoundError, listing
from timo_sc._data.storage import is_stored, obsm_keys
from timo_sc._data.timeline import Timeline

from ._text import column_text

_FOR_VIEWING = ("X_umap", "X_tsne", "X_draw_graph_fa", "X_spring")


@dataclass(frozen=True)
class Layout:
    """The coordinates of each time point's cells."""

    points: list[Floats]
    axis_names: tuple[str, str]
    #: Whether one frame holds all time points; not so with an embedding for each pair, or with unaligned positions.
    shared: bool
    spatial: bool


def read_layout(
    adata: AnnData,
    timeline: Timeline,
    basis: str | None,
    fallback: Callable[[], Embedding],
    *,
    spatial_key: str | None = None,
    aligned_key: str | None = None,
) -> Layout:
    """Look `basis` up as scanpy would. By default take an embedding made for viewing, or else `fallback`.

    `spatial_key` holds positions in space, as does any key with "spatial" in it. Only `aligned_key` has all time
    points' positions in one frame.
    """
    key = _find(adata, basis)
    n_times = len(timeline.labels)
    embedding = fallback() if key is None else Embedding(adata, timeline, Choice([(key,)] * (n_times - 1)))
    # A one-dimensional embedding lies on a line.
    points = [np.pad(embedding.at(t)[:, :2], [(0, 0), (0, 1)])[:, :2] for t in range(n_times)]
    if any(name != embedding.keys[0] for name in embedding.keys):
        return Layout(points, ("dimension 1", "dimension 2"), shared=False, spatial=False)
    name = embedding.choice.keys[0][0]  # of several modalities, the first two dimensions are the first one's
    if name == spatial_key or "spatial" in name.casefold():
        return Layout(points, ("x", "y"), shared=name == aligned_key, spatial=True)
    name = column_text(name.rpartition(":")[2].removeprefix("X_")).upper()
    return Layout(points, (f"{name} 1", f"{name} 2"), shared=True, spatial=False)


def _find(adata: AnnData, basis: str | None) -> str | None:
    if basis is None:
        return next((name for name in _FOR_VIEWING if is_stored(adata, name)), None)
    modality, colon, name = str(basis).rpartition(":")
    for key in (str(basis), f"{modality}{colon}X_{name}"):
        if is_stored(adata, key):
            return key
    raise NotFoundError(f"`basis={basis!r}` is not in `adata.obsm`, which has {listing(obsm_keys(adata))}.")


def point_style(n_points: int, inches: float) -> dict[str, Any]:
    """Size points for a panel of some width, and keep a vector file small."""
    size = float(np.clip(900 * inches**2 / max(n_points, 1), 0.3, 4 * inches))
    return {"s": size, "linewidths": 0, "rasterized": n_points > 2_000}
