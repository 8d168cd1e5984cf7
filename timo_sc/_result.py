"""A stored result, checked against the object as it is now and labelled as it is now."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from . import _grouping, _store
from ._core.arrays import Floats, Ints, group_means, members, scrambled, totals
from ._core.chain import Chain
from ._core.transport import Settings
from ._input import arguments, obs, timeline
from ._input.embedding import Embedding, is_stored
from ._report import InputError, NotFoundError, listing


class Result:
    """The couplings under `uns[key]`. Making one fails if they no longer describe the cells.

    A coupling depends on the cells only through the size and the centroid of each metacell, so it
    holds exactly as long as those do. Names and order are free to change.
    """

    def __init__(self, adata: AnnData, key: str) -> None:
        record = _store.read(adata, key)
        self.adata, self.key, self.params, self.pairs = adata, key, record.params, record.pairs
        #: The number of cells in each metacell of each time point.
        self.sizes: list[Ints] = [pair.source_sizes for pair in self.pairs] + [self.pairs[-1].target_sizes]
        self._first = np.cumsum([0, *map(len, self.sizes)])
        #: Each cell's metacell, numbered through the whole course; -1 for a cell left out.
        self.index = self._read_index()
        cells = members(np.searchsorted(self._first, self.index, side="right").astype(np.int16) - 1, len(self.sizes))
        #: For each time point, the metacell of each of its cells.
        self.codes: list[Ints] = [self.index[rows] - first for rows, first in zip(cells, self._first, strict=False)]
        self.timeline = timeline.Timeline(self._current_times(record.time_points, cells), cells)
        self.names = self._current_names()
        self._check_embedding()

    @cached_property
    def embedding(self) -> Embedding:
        """The embedding that the couplings were solved in."""
        keys = [pair.use_rep for pair in self.pairs]
        if absent := [key for key in keys if not is_stored(self.adata, key)]:
            raise self._stale(f"the embedding {absent[0]!r} is gone")
        per_pair = not isinstance(self.params["use_rep"], str)
        return Embedding(self.adata, self.timeline, keys, self.params["n_pcs"], per_pair=per_pair)

    @cached_property
    def chain(self) -> Chain:
        """The couplings as a Markov chain with growth."""
        return Chain([pair.matrix for pair in self.pairs], [sizes / sizes.sum() for sizes in self.sizes])

    @property
    def settings(self) -> Settings:
        """The parameters that the couplings were solved with."""
        return Settings(*(self.params[name] for name in ("epsilon", "lambda1", "scale_cost", "tol", "max_iter")))

    @property
    def default_groupby(self) -> str | None:
        """The recorded cell types; failing that the bootstrap's, or the populations found with the metacells."""
        bootstrap = self.adata.uns[self.key].get("bootstrap")
        return (
            self.params["groupby"]
            or (bootstrap and _store.plain(bootstrap["params"])["groupby"])
            or self.params["population_key"]
        )

    def types(self, groupby: str | None) -> obs.Labels:
        """Load the cell types that the user names, or else the default ones."""
        if groupby is None:
            groupby = self.default_groupby
            if groupby is None or not obs.has_column(self.adata, groupby):
                why = (
                    "No cell types are recorded" if groupby is None else f"The recorded column obs[{groupby!r}] is gone"
                )
                raise InputError(f"{why}. Pass `groupby=`, a column of cell types or clusters.")
        return obs.types(self.adata, groupby)

    def composition(self, time: int, types: obs.Labels) -> tuple[Ints, sparse.csr_array]:
        """Give the types present at a time point, and the share of each in each metacell."""
        present, column = np.unique(types.codes[self.timeline.cells[time]], return_inverse=True)
        counts = sparse.csr_array((np.ones(len(column)), (self.codes[time], column)))
        return present, sparse.csr_array(sparse.diags_array(1 / self.sizes[time]) @ counts)

    def prior(self) -> list[Floats] | None:
        """Read the growth prior of each cell of each time point but the last, if one was used."""
        if (key := self.params["prior_growth"]) is None:
            return None
        if not obs.has_column(self.adata, key):
            raise self._stale(f"the growth prior obs[{key!r}] is gone")
        values = obs.numbers(self.adata, key, "prior_growth")
        prior = [values[cells] for cells in self.timeline.cells[:-1]]
        for codes, weights, pair in zip(self.codes, prior, self.pairs, strict=False):
            if not np.allclose(np.bincount(codes, weights), pair.source_mass * weights.sum(), rtol=1e-5, atol=0):
                raise self._stale(f"the growth prior obs[{key!r}] has changed")
        return prior

    def signature(self, labels: obs.Labels, *, by_cell: bool = False) -> dict[str, Any]:
        """Describe a labelling so that it is known after renaming.

        Each label is marked by the metacells that its cells lie in and, `by_cell`, by their coordinates too.
        """
        used, n_labels = self.index >= 0, len(labels.names)
        marks = totals(labels.codes[used], scrambled(self.index[used]), n_labels)
        signature = {"key": labels.key, "names": _store.texts(labels.names), "marks": marks}
        if by_cell and self._has_embedding:
            cells = self.timeline.cells
            bits = np.concatenate(
                [self.embedding.at(t)[:, 0].astype(np.float32).view(np.uint32) for t in range(len(cells))]
            )
            signature["cell_marks"] = totals(labels.codes[np.concatenate(cells)], scrambled(bits), n_labels)
        return signature

    def recognise(self, signature: dict[str, Any], labels: obs.Labels) -> Ints | None:
        """Give the present code of each label of a signature, or None if `labels` divide the cells otherwise."""
        sides = (signature, self.signature(labels, by_cell="cell_marks" in signature))
        marks = [side["cell_marks" if "cell_marks" in sides[1] else "marks"] for side in sides]
        then, now = (
            np.lexsort((np.asarray(side["names"], str), mark)) for side, mark in zip(sides, marks, strict=True)
        )
        then, now = then[marks[0][then] > 0], now[marks[1][now] > 0]
        if not np.array_equal(marks[0][then], marks[1][now]):
            return None
        codes = np.full(len(signature["marks"]), -1)
        codes[then] = now
        return codes

    def final(self, target: object) -> int:
        """Look up a time point that has earlier ones, by default the last."""
        time = len(self.pairs) if target is None else self.timeline.find(target, "target")
        if time == 0:
            raise InputError(
                f"`target={target!r}` is the first time point, and nothing comes before it. Choose a later one."
            )
        return time

    def types_at(self, names: Any, time: int, types: obs.Labels) -> Ints:
        """Look up types that must have cells at a time point. None means all that have."""
        present = types.present(self.timeline.cells[time])
        if names is None:
            return present
        codes = np.array([types.find(name) for name in arguments.some("the list of types", names)])
        if len(absent := np.setdiff1d(codes, present)):
            raise NotFoundError(
                f"There are no cells of {listing(types.names[absent])} at {self.timeline.labels[time]}. "
                f"The types there are {listing(types.names[present], 100)}."
            )
        return codes

    def type_mass(self, types: obs.Labels, first: int, last: int) -> tuple[Ints, Ints, Floats]:
        """Give the types of two time points and the joint mass between them."""
        (rows, source_shares), (columns, target_shares) = self.composition(first, types), self.composition(last, types)
        return rows, columns, self.chain.type_mass(source_shares, target_shares, first, last)

    def check_column(self, name: str) -> None:
        """Refuse to write a per-cell result over labels, or over a column that this result rests on."""
        arguments.field_name("key_added", name)
        inputs = [self.params[role] for role in ("time_key", "groupby", "metacell_key", "prior_growth")]
        holds_labels = obs.has_column(self.adata, name) and obs.column(self.adata, name, "key_added").dtype.kind != "f"
        if holds_labels or name in (*inputs, _store.growth_column(self.key)):
            raise InputError(f"`key_added={name!r}` would overwrite obs[{name!r}]. Choose another.")

    def per_cell(self, values: dict[int, Floats]) -> Floats:
        """Hand values of the metacells of some time points to their cells. Other cells get NaN."""
        out = np.full(self.adata.n_obs, np.nan)
        for time, per_metacell in values.items():
            out[self.timeline.cells[time]] = per_metacell[self.codes[time]]
        return out

    def time_column(self, positions: Any) -> pd.Index:
        """Turn positions in the course into the user's labels."""
        return pd.Index(self.timeline.labels, tupleize_cols=False)[np.asarray(positions, int)]

    @property
    def _has_embedding(self) -> bool:
        return all(is_stored(self.adata, pair.use_rep) for pair in self.pairs)

    def _stale(self, why: str) -> InputError:
        return InputError(
            f"The result in `adata.uns[{self.key!r}]` no longer fits this object: {why}. Run `tm.tl.timo` again."
        )

    def _read_index(self) -> Ints:
        name = _store.index_column(self.key)
        if not obs.has_column(self.adata, name):
            raise self._stale(f"obs[{name!r}] is gone")
        index = np.nan_to_num(obs.numbers(self.adata, name, "key"), nan=-1).astype(np.int32)
        if not np.array_equal(np.bincount(index[index >= 0]), np.concatenate(self.sizes)):
            raise self._stale("cells were removed or added")
        return index

    def _current_times(self, stored: list[Any], cells: list[Ints]) -> list[Any]:
        key = self.params["time_key"]
        if not obs.has_column(self.adata, key):
            return stored
        values = obs.column(self.adata, key, "time_key")
        codes, labels = timeline.time_codes(values)
        now = [codes[rows[0]] for rows in cells]
        counts = np.bincount(codes + 1)
        if any(
            c < 0 or counts[c + 1] != len(rows) or (codes[rows] != c).any() for c, rows in zip(now, cells, strict=True)
        ):
            raise self._stale(f"cells have changed their time in obs[{key!r}]")
        current = [labels[code] for code in now]
        if getattr(values.dtype, "ordered", False) and self.params["time_points"] is None and sorted(now) != now:
            raise self._stale(f"the categories of obs[{key!r}] put the time points in another order")
        if timeline.storable(current) != stored and timeline.contradicts(current, stored):
            raise self._stale(f"the new labels in obs[{key!r}] put the time points in another order")
        return current

    def _current_names(self) -> list[pd.Index]:
        key = self.params["metacell_key"]
        if key is None:
            now = _grouping.single_cells(self.adata.obs_names, self.timeline)
        elif obs.has_column(self.adata, key):
            now = _grouping.from_labels(obs.labels(self.adata, key, "metacell_key"), self.timeline)
        else:
            return [*(pd.Index(pair.source_labels) for pair in self.pairs), pd.Index(self.pairs[-1].target_labels)]
        names = []
        for then, sizes, codes, labels in zip(self.codes, self.sizes, now.codes, now.names, strict=True):
            renamed = np.empty(len(sizes), int)
            renamed[then] = codes
            if len(labels) != len(sizes) or (renamed[then] != codes).any():
                raise self._stale(f"the metacells in obs[{key!r}] have changed")
            names.append(labels[renamed])
        return names

    def _check_embedding(self) -> None:
        # Without its embedding a result still describes these cells; only steps that solve again need it.
        if not self._has_embedding:
            return
        try:
            embedding = self.embedding
        except InputError:
            raise self._stale("the embedding has changed") from None
        for i, pair in enumerate(self.pairs):
            for time, then in ((i, pair.source_centroids), (i + 1, pair.target_centroids)):
                if time == i > 0 and pair.use_rep == self.pairs[i - 1].use_rep:
                    continue
                points = embedding.at(time, i)
                now = group_means(points, self.codes[time], len(then))
                # A cast to float32 is no change.
                if now.shape != then.shape or np.abs(now - then).max() > 2e-7 * max(points.max(), -points.min()):
                    raise self._stale(f"the embedding {pair.use_rep!r} has changed")
