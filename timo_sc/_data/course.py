"""The one place that turns an AnnData and the user's arguments into a checked time course."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

from anndata import AnnData

from . import arguments, obs
from .embedding import Choice, Embedding, Representation, read_embedding
from .messages import InputError
from .renaming import recorded_times
from .space import DEFAULT_WEIGHT, Space
from .timeline import Timeline, find_time_key, read_timeline, storable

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


@dataclass(frozen=True)
class Course:
    """Ordered time points, an embedding, and cell types and positions if there are any."""

    adata: AnnData
    request: Request
    time_key: str
    timeline: Timeline
    types: obs.Labels | None
    space: Space | None

    @cached_property
    def embedding(self) -> Embedding:
        """The checked embedding. It is read on first use, since that may mean a PCA: cheap refusals come first."""
        request = self.request
        n_pcs = None if request.n_pcs is None else arguments.count("n_pcs", request.n_pcs)
        return read_embedding(self.adata, self.timeline, request.use_rep, request.rep_weights, n_pcs)

    @property
    def params(self) -> dict[str, Any]:
        """What later steps need to read the same course again."""
        order_matters = self.request.time_points is not None or self.embedding.per_pair
        return {
            "time_key": self.time_key,
            "time_points": storable(self.timeline.labels) if order_matters else None,
            "groupby": self.request.groupby,
            **self.embedding.choice.params,
            "spatial_key": self.request.spatial_key,
            "spatial_weight": float(self.request.spatial_weight),
        }


def check_size(timeline: Timeline, counts: Sequence[int], remedy: str, steps: Sequence[int] = (1,)) -> None:
    """Refuse numbers of metacells that make a coupling too large, between time points so many `steps` apart."""
    for step in steps:
        for t, (rows, columns) in enumerate(zip(counts, counts[step:], strict=False)):
            if int(rows) * int(columns) > MAX_ENTRIES:
                raise InputError(
                    f"The coupling {timeline.labels[t]} → {timeline.labels[t + step]} would have "
                    f"{rows:,} × {columns:,} entries, above the limit of 5e8 ({MAX_ENTRIES:,}). {remedy}"
                )


def read_course(adata: AnnData, request: Request, earlier: Mapping[str, Any] | None = None) -> Course:
    """Read a course. What the user leaves open comes from the `earlier` step's record, or is looked for."""
    if earlier is not None:
        request = _completed(adata, request, earlier)
    weight = arguments.within("spatial_weight", request.spatial_weight, 0, 1)
    time_key = find_time_key(adata) if request.time_key is None else request.time_key
    types = None if request.groupby is None else obs.types(adata, request.groupby)
    timeline = read_timeline(adata, time_key, request.time_points)
    space = None if request.spatial_key is None else Space(adata, timeline, request.spatial_key, weight)
    return Course(adata, request, time_key, timeline, types, space)


def _completed(adata: AnnData, request: Request, earlier: Mapping[str, Any]) -> Request:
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
