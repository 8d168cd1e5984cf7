"""The space that distances are measured in: one embedding or several joined, for the whole course or by pair."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np

from timo_sc._core.arrays import Floats, Ints
from timo_sc._core.spread import total_variance

from . import arguments
from .components import components
from .coordinates import Coordinates
from .messages import InputError, NotFoundError, listing, note
from .storage import Data, Dataset, in_memory, is_stored
from .time_order import locate
from .timeline import Timeline

Representation: TypeAlias = str | Sequence[str] | Mapping[tuple[Any, Any], str | Sequence[str]] | None


@dataclass(frozen=True)
class Choice:
    """Which embeddings to use. `keys` has those of each pair, one for each modality, and `weights` their shares."""

    keys: list[tuple[str, ...]]
    weights: list[float] | None = None
    n_pcs: int | None = None
    per_pair: bool = False

    @property
    def params(self) -> dict[str, Any]:
        """The choice in the form that is stored. `use_rep` is for people to read."""
        if self.per_pair:
            use_rep: str | list[str] = ["+".join(keys) for keys in self.keys]
        else:
            use_rep = self.keys[0][0] if self.weights is None else list(self.keys[0])
        keys = np.array(self.keys, dtype=object)
        return {
            "use_rep": use_rep,
            "rep_keys": keys,
            "rep_weights": self.weights,
            "n_pcs": self.n_pcs,
            "per_pair": self.per_pair,
        }

    @classmethod
    def recorded(cls, params: Mapping[str, Any]) -> Choice:
        """Undo `params`."""
        weights = None if params["rep_weights"] is None else list(map(float, params["rep_weights"]))
        return cls([tuple(keys) for keys in params["rep_keys"]], weights, params["n_pcs"], bool(params["per_pair"]))

    def absent(self, adata: Data) -> list[str]:
        """List the embeddings that are not there."""
        return [key for keys in dict.fromkeys(self.keys) for key in keys if not is_stored(adata, key)]


class Embedding:
    """The coordinates of each time point's cells. Only rows that some pair needs are read and checked.

    Several modalities are joined, each scaled to a total variance equal to its weight.
    """

    def __init__(self, adata: Data, timeline: Timeline, choice: Choice) -> None:
        data = Dataset.of(adata)
        self.choice, self.computed, self.per_pair = choice, data.computed, choice.per_pair
        #: The name of each pair's space.
        self.keys = ["+".join(keys) for keys in choice.keys]
        self._cells = timeline.cells
        self._tables: dict[str, Coordinates] = {}
        for key in dict.fromkeys(key for keys in choice.keys for key in keys):
            times = sorted({t for pair, keys in enumerate(choice.keys) if key in keys for t in (pair, pair + 1)})
            cells = np.concatenate([self._cells[time] for time in times], dtype=np.int32)
            table = self._tables[key] = Coordinates(data, key, cells, "use_rep")
            if choice.n_pcs is not None and choice.n_pcs > table.n_dims:
                raise InputError(
                    f"`n_pcs={choice.n_pcs}`, but the embedding {key!r} has only {table.n_dims} dimensions. Lower it."
                )
            table.keep_finite(choice.n_pcs or table.n_dims)
        self._scales = [] if choice.weights is None else self._modality_scales(choice.weights)

    def at(self, time: int, pair: int | None = None, among: Ints | None = None) -> Floats:
        """Take the cells of a time point (or those `among` them) in a pair's space, by default the pair they start."""
        parts = self.modalities_at(time, pair, among)
        return np.hstack(parts) if self._scales else parts[0]

    def modalities_at(self, time: int, pair: int | None = None, among: Ints | None = None) -> list[Floats]:
        """Take the same, with each modality scaled but not joined."""
        pair = min(time, len(self.keys) - 1) if pair is None else pair
        cells = self._cells[time] if among is None else self._cells[time][among]
        parts = [self._tables[key].of(cells) for key in self.choice.keys[pair]]
        if not self._scales:
            return parts
        return [part * scale for part, scale in zip(parts, self._scales[pair], strict=True)]

    def of_times(self, times: list[int]) -> Embedding:
        """Keep some time points of an embedding that all pairs share."""
        kept = copy.copy(self)
        kept._cells = [self._cells[time] for time in times]
        return kept

    def first_coordinate(self, time: int) -> Floats:
        """Take one float32 number of each cell as it is stored, by which cells can be told apart."""
        key = self.choice.keys[min(time, len(self.keys) - 1)][0]
        return self._tables[key].of(self._cells[time])[:, 0].astype(np.float32)

    def release(self) -> None:
        """Let go of the coordinates, which may be a copy of what is on disk, before results are written."""
        self._tables.clear()

    def _modality_scales(self, weights: list[float]) -> list[list[float]]:
        """Give the factor of each modality in each pair. One space for all pairs is scaled over the whole course."""
        n_pairs = len(self.keys)
        spans = [self._cells[pair : pair + 2] for pair in range(n_pairs)] if self.per_pair else [self._cells]
        scales = []
        for keys, span in zip(self.choice.keys, spans, strict=False):
            variances = [total_variance(map(self._tables[key].of, span)) for key in keys]
            scales.append([(w / v) ** 0.5 if v > 0 else 0.0 for w, v in zip(weights, variances, strict=True)])
        return scales if self.per_pair else scales * n_pairs


def read_embedding(
    data: Dataset, timeline: Timeline, use_rep: Representation, rep_weights: Any, n_pcs: int | None
) -> Embedding:
    """Resolve `use_rep`. None, or the bare name of a modality, stands for principal components."""
    if isinstance(use_rep, Mapping):
        given, per_pair = _pair_keys(timeline, use_rep, "Give one for every consecutive pair."), True
        weights = _weights(rep_weights, given[0])
    else:
        shared = _modalities(components(data, None, n_pcs) if use_rep is None else use_rep)
        columns = [_components_by_pair(data, timeline, key) for key in shared]
        given = [
            tuple(key if own is None else own[pair] for key, own in zip(shared, columns, strict=True))
            for pair in range(len(timeline.labels) - 1)
        ]
        weights, per_pair = _weights(rep_weights, shared), any(own is not None for own in columns)
    named = dict.fromkeys(key for own in given for key in own)
    found = {key: components(data, key, n_pcs) if key in data.modalities else key for key in named}
    note(f"using the embedding {listing(found.values())}")
    n_pcs = None if data.computed.keys() >= set(found.values()) else n_pcs  # few genes give fewer components
    keys = [_modalities([found[key] for key in own]) for own in given]
    return Embedding(data, timeline, Choice(keys, weights, n_pcs, per_pair))


def _modalities(value: Any) -> tuple[str, ...]:
    keys = tuple(value) if isinstance(value, list | tuple) or np.ndim(value) == 1 else (value,)
    if not keys or not all(isinstance(key, str) for key in keys) or len(set(keys)) < len(keys):
        given = repr(value) if isinstance(value, list | tuple) and len(value) < 10 else type(value).__name__
        raise InputError(
            f"`use_rep` must be a key of `adata.obsm`, a list of different keys, or map pairs to keys, not {given}."
        )
    return tuple(map(str, keys))


def _weights(rep_weights: Any, keys: tuple[str, ...]) -> list[float] | None:
    """Give the share of each modality; None if there is only one."""
    if rep_weights is None:
        given = [1] * len(keys)
    elif isinstance(rep_weights, Mapping):
        given = [rep_weights[key] for key in keys] if set(rep_weights) == set(keys) else []
    else:
        given = arguments.several(rep_weights)
    weights = [arguments.within("rep_weights", weight, 0) for weight in given]
    if len(weights) != len(keys) or not any(weights):
        raise InputError(
            f"`rep_weights` must have one number for each of {listing(keys)}, not all 0, but is {rep_weights!r}."
        )
    return None if len(keys) == 1 else [weight / sum(weights) for weight in weights]


def _components_by_pair(data: Dataset, timeline: Timeline, key: str) -> list[str] | None:
    """Give each pair's key if `key` names what `pp.pair_pca` computed."""
    entry = data.uns.get(key)
    if is_stored(data, key) or not isinstance(entry, Mapping) or "pair_keys" not in entry:
        return None
    times, keys = (np.asarray(in_memory(entry[name])).tolist() for name in ("time_points", "pair_keys"))
    by_pair = dict(zip(pairwise(times), keys, strict=True))
    return [key for (key,) in _pair_keys(timeline, by_pair, "Run `tm.pp.pair_pca` again, on these time points.")]


def _pair_keys(timeline: Timeline, use_rep: Mapping[tuple[Any, Any], Any], remedy: str) -> list[tuple[str, ...]]:
    if not all(isinstance(pair, tuple) and len(pair) == 2 for pair in use_rep):
        raise InputError("A mapping in `use_rep` must go from (source, target) time labels to keys of `adata.obsm`.")
    found = {(locate(a, timeline.labels), locate(b, timeline.labels)): key for (a, b), key in use_rep.items()}
    pairs = range(len(timeline.labels) - 1)
    if absent := [timeline.pair_name(pair) for pair in pairs if (pair, pair + 1) not in found]:
        raise NotFoundError(f"`use_rep` has no embedding for {listing(absent)}. {remedy}")
    keys = [_modalities(found[pair, pair + 1]) for pair in pairs]
    if len(set(map(len, keys))) > 1:
        raise InputError("A mapping in `use_rep` must give every pair the same number of embeddings.")
    return keys
