"""Positions in space, each time point in a frame of its own."""

from __future__ import annotations

import re

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from timo_sc._core.arrays import Floats
from timo_sc._core.transport.alignment import frame_of

from . import obs
from .coordinates import Coordinates
from .messages import InputError, listing, warn
from .storage import Data, Dataset
from .timeline import Timeline

_SECTION_COLUMN = re.compile(
    r"(library|section|slide|slice|sample|specimen|embryo|animal|replicate|batch|puck|chip|orig)[\W_]?(id|ident|name|key)?"
)
_MOST_POINTS = 2_000  # enough to outline a few dozen pieces
_NEIGHBOURS = 10  # with fewer, a thin strip of tissue falls apart by chance
_SMALLEST_PIECE = 0.03  # of a time point's cells, and more than their neighbours: less is debris
_MAIN_PIECE = 0.9  # a piece with more of the cells decides the alignment alone


class _Default(float):
    """A default value that can be told from the same number given on purpose."""


DEFAULT_WEIGHT = _Default(0.5)  # space and expression count alike


class Space:
    """The `positions` of each time point's cells, centred and scaled to a total variance of 1.

    `centre` and `radius` are those of the first time point. `weight` is the share of space in the cost.
    """

    def __init__(self, adata: Data, timeline: Timeline, key: str, weight: float) -> None:
        self.key, self.weight = key, weight
        cells = np.sort(np.concatenate(timeline.cells))
        table = Coordinates(Dataset.of(adata), key, cells, "spatial_key")
        if table.n_dims not in (2, 3):
            raise InputError(f"`spatial_key` must name positions in 2 or 3 dimensions, but {key!r} has {table.n_dims}.")
        table.keep_finite(table.n_dims)
        self.positions: list[Floats] = []
        for time, cells in enumerate(timeline.cells):
            points = table.of(cells).astype(float)
            centre, radius = frame_of(points)
            self.positions.append((points - centre) / radius)
            if time == 0:
                self.centre, self.radius = centre, radius


def warn_of_sections(data: Dataset, timeline: Timeline, space: Space) -> None:
    """Warn of time points with several sections: pieces far apart, or flat ones that a column tells apart."""
    apart = [label for label, points in zip(timeline.labels, space.positions, strict=True) if _falls_apart(points)]
    signs = [f"the cells at {listing(apart)} lie in pieces far apart"] if apart else []
    is_flat = len(space.centre) == 2  # sections that are stacked in 3 dimensions have been aligned
    for key, (_, inner) in data.columns.items():
        if is_flat and _SECTION_COLUMN.fullmatch(str(inner).casefold()):
            codes = obs.factorize(data.column(key))[0]
            mixed = [t for t, cells in zip(timeline.labels, timeline.cells, strict=True) if np.ptp(codes[cells])]
            signs += [f"obs[{key!r}] has several values at {listing(mixed)}"] if mixed else []
    if signs:
        warn(
            f"There seem to be several sections in {space.key!r}: {'; '.join(signs[:2])}. One rigid map cannot align "
            "them with another time point, so cells would be matched to the wrong places. Keep one section of each "
            "time point, register the sections to one another, or leave out `spatial_key`."
        )


def _falls_apart(positions: Floats) -> bool:
    """Tell whether gaps of over twice the reach of a cell's neighbours part the cells into large pieces."""
    points = np.unique(positions[np.random.default_rng(0).permutation(len(positions))[:_MOST_POINTS]], axis=0)
    if len(points) <= 2 * _NEIGHBOURS:
        return False
    tree = KDTree(points)
    reach = np.quantile(tree.query(points, [_NEIGHBOURS + 1])[0], 0.9)  # that of the sparser parts of the tissue
    close = tree.sparse_distance_matrix(tree, 2 * reach, output_type="coo_matrix")
    sizes = np.bincount(sparse.csgraph.connected_components(close, directed=False)[1])
    pieces = sizes[sizes > max(_NEIGHBOURS, _SMALLEST_PIECE * len(points))]
    return bool(len(pieces) > 1 and pieces.max() < _MAIN_PIECE * len(points))
