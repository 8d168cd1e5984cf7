"""The one place that turns an AnnData and the user's arguments into a checked time course of arrays."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from timo_sc._core import parallel
from timo_sc._core.arrays import Floats, Ints, Mask, commonest, group_means, totals

from . import arguments, obs
from .clones import read_clones
from .components import warn_if_corrected
from .embedding import Choice, Embedding, Representation, read_embedding
from .lineage import Edges, read_allowed
from .messages import InputError
from .prior import read_prior
from .renaming import recorded_times
from .space import DEFAULT_WEIGHT, Space, warn_of_sections
from .storage import Data, Dataset
from .timeline import Timeline, find_time_key, read_timeline, storable

#: A dense coupling of this many entries takes 4 GB.
MAX_ENTRIES = 500_000_000


@dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments that say which course to read. None leaves one open."""

    time_key: str | None = None
    time_points: Sequence[Any] | None = None
    groupby: str | None = None
    use_rep: Representation = None
    rep_weights: Any = None
    n_pcs: int | None = None
    spatial_key: str | None = None
    spatial_weight: float = DEFAULT_WEIGHT
    prior_growth: str | None = None
    clone_key: str | None = None
    allowed: Edges | None = None


@dataclass(frozen=True)
class Maturity:
    """The maturity of a pair's `source` and `target` metacells, in time steps, and how its sources are related.

    `family` numbers the sets of related populations, and `cloud` those that no dip in density parts.
    """

    source: Floats
    target: Floats
    family: Ints
    cloud: Ints

    def within_families(self, sizes: Floats | Ints) -> Floats:
        """Give how much more mature each source is than the mean cell of its family."""
        means = totals(self.family, sizes * self.source) / totals(self.family, sizes.astype(float))
        return np.asarray(self.source - means[self.family])


@dataclass(frozen=True, kw_only=True)
class Course:
    """All that is known of the cells of a time course. To vary a part, use `dataclasses.replace`.

    `prior` and `codes` have an array for each time point, in the order of `timeline.cells`. `types`, `clones` and
    `populations` have a row for every cell of the object.
    """

    timeline: Timeline
    embedding: Embedding
    cell_names: pd.Index
    #: What a later step needs to read the same course again.
    params: dict[str, Any]
    types: obs.Labels | None = None
    space: Space | None = None
    prior: list[Floats] | None = None
    clones: sparse.csr_array | None = None
    #: Which types (rows) may become which.
    allowed: Mask | None = None
    #: Each cell's type, or else its population as found in the data.
    populations: Ints | None = None
    #: Each cell's metacell, numbered within its time point.
    codes: list[Ints] = field(default_factory=list)
    #: For each consecutive pair, the centroids of its earlier and of its later metacells.
    centroids: list[tuple[Floats, Floats]] = field(default_factory=list)
    #: For each consecutive pair, once a model has needed it.
    maturity: list[Maturity] = field(default_factory=list)

    @property
    def n_cells(self) -> int:
        """The number of cells of the object, those left out of the course included."""
        return len(self.cell_names)

    @property
    def allowed_pairs(self) -> np.ndarray | None:
        """The names of each allowed parent and child, as text."""
        if self.allowed is None or self.types is None:
            return None
        return np.array(list(map(str, self.types.names)), object)[np.argwhere(self.allowed)]

    def with_metacells(self, codes: list[Ints], populations: Ints | None, n_jobs: int | None) -> Course:
        """Give the cells their metacells and populations."""
        pairs = range(len(codes) - 1)
        # A time point has two sets of centroids only if its two pairs have different embeddings.
        later = [(pair + 1, pair if self.embedding.per_pair else 0) for pair in pairs]
        earlier = [(pair, pair if self.embedding.per_pair else 0) for pair in pairs]
        needed = sorted({*earlier, *later})
        tasks = (partial(group_means, self.embedding.at(t, pair), codes[t], codes[t].max() + 1) for t, pair in needed)
        found = parallel.run(tasks, [len(codes[t]) for t, _ in needed], n_jobs=n_jobs, doing="centroids")
        means = dict(zip(needed, found, strict=True))
        centroids = [(means[source], means[target]) for source, target in zip(earlier, later, strict=True)]
        return replace(self, codes=codes, populations=populations, centroids=centroids, maturity=[])

    def centroids_at(self, time: int) -> Floats:
        """Give the centroids of a time point, in the space of the pair that it starts, or else ends."""
        return self.centroids[time][0] if time < len(self.centroids) else self.centroids[-1][1]

    def population_of(self, time: int) -> Ints:
        """Give each metacell of a time point the commonest population among its cells."""
        codes = self.codes[time]
        if self.populations is None:
            return np.zeros(codes.max() + 1, np.intp)
        return commonest(codes, self.populations[self.timeline.cells[time]], codes.max() + 1)


def check_size(timeline: Timeline, counts: Sequence[int], remedy: str, steps: Sequence[int] = (1,)) -> None:
    """Refuse numbers of metacells that make a coupling too large, between time points so many `steps` apart."""
    for step in steps:
        for t, (rows, columns) in enumerate(zip(counts, counts[step:], strict=False)):
            if int(rows) * int(columns) > MAX_ENTRIES:
                raise InputError(
                    f"The coupling {timeline.labels[t]} → {timeline.labels[t + step]} would have "
                    f"{rows:,} × {columns:,} entries, above the limit of 5e8 ({MAX_ENTRIES:,}). {remedy}"
                )


def read_course(adata: Data, request: Request, earlier: Mapping[str, Any] | None = None) -> Course:
    """Read a course. What the user leaves open comes from the `earlier` step's record, or is looked for."""
    adata = Dataset.of(adata)
    embedding_is_open = request.use_rep is None and (earlier is None or earlier.get("automatic"))
    if earlier is not None:
        request = _completed(adata, request, earlier)
    weight = arguments.within("spatial_weight", request.spatial_weight, 0, 1)
    n_pcs = None if request.n_pcs is None else arguments.count("n_pcs", request.n_pcs)
    types = None if request.groupby is None else obs.types(adata, request.groupby)
    time_key, timeline = read_times(adata, request)
    space = None if request.spatial_key is None else Space(adata, timeline, request.spatial_key, weight)
    prior = None if request.prior_growth is None else read_prior(adata, timeline, request.prior_growth)
    clones = None if request.clone_key is None else read_clones(adata, request.clone_key, timeline)
    allowed = None if request.allowed is None else read_allowed(request.allowed, types)
    # Last, since it may mean a PCA: cheap refusals come first.
    embedding = read_embedding(adata, timeline, request.use_rep, request.rep_weights, n_pcs)
    if embedding_is_open:
        warn_if_corrected(adata, embedding.keys[0])
    if space is not None and weight > 0:
        warn_of_sections(adata, timeline, space)
    order_matters = request.time_points is not None or embedding.per_pair
    params = {
        "time_key": time_key,
        "time_points": storable(timeline.labels) if order_matters else None,
        "groupby": request.groupby,
        **embedding.choice.params,
        "spatial_key": request.spatial_key,
        "spatial_weight": weight,
    }
    return Course(
        timeline=timeline,
        embedding=embedding,
        cell_names=adata.obs_names,
        params=params,
        types=types,
        space=space,
        prior=prior,
        clones=clones,
        allowed=allowed,
    )


def read_times(adata: Data, request: Request, earlier: Mapping[str, Any] | None = None) -> tuple[str, Timeline]:
    """Read only the time column and the time points of a course."""
    if earlier is not None:
        request = _completed(adata, request, earlier)
    time_key = find_time_key(adata) if request.time_key is None else request.time_key
    return time_key, read_timeline(adata, time_key, request.time_points)


def _completed(adata: Data, request: Request, earlier: Mapping[str, Any]) -> Request:
    """Fill what a request leaves open from an earlier step's record."""
    for name in ("time_key", "groupby"):
        if getattr(request, name) is None and obs.has_column(adata, earlier[name]):
            request = replace(request, **{name: earlier[name]})
    times = earlier["time_points"]
    if times is not None and request.time_key == earlier["time_key"]:
        times = recorded_times(adata, earlier, strict=request.time_points is None)
        if request.time_points is None:
            request = replace(request, time_points=[label for label in times if label is not None])
    if request.use_rep is None:
        choice = Choice.recorded(earlier)
        request = replace(
            request,
            use_rep=dict(zip(pairwise(times), choice.keys, strict=True)) if choice.per_pair else choice.keys[0],
            rep_weights=choice.weights if request.rep_weights is None else request.rep_weights,
            n_pcs=choice.n_pcs if request.n_pcs is None else request.n_pcs,
        )
    if request.spatial_key is None and earlier["spatial_key"] is not None:
        weight = earlier["spatial_weight"] if request.spatial_weight is DEFAULT_WEIGHT else request.spatial_weight
        request = replace(request, spatial_key=earlier["spatial_key"], spatial_weight=weight)
    return request
