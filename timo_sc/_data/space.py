"""Positions in space, each time point in a frame of its own."""

from __future__ import annotations

import numpy as np
from anndata import AnnData

from timo_sc._core.arrays import Floats
from timo_sc._core.transport.alignment import frame_of

from . import arguments
from .coordinates import Coordinates
from .messages import InputError
from .storage import find_array
from .timeline import Timeline


class _Default(float):
    """A default value that can be told from the same number given on purpose."""


DEFAULT_WEIGHT = _Default(0.5)


class Space:
    """The `positions` of each time point's cells, centred and scaled to a total variance of 1.

    `centre` and `radius` are those of the first time point. `weight` is the share of space in the cost.
    """

    def __init__(self, adata: AnnData, timeline: Timeline, key: str, weight: float) -> None:
        self.key, self.weight = key, arguments.within("spatial_weight", weight, 0, 1)
        cells = np.sort(np.concatenate(timeline.cells))
        table = Coordinates(*find_array(adata, key, "spatial_key"), key, cells, "spatial_key")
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
