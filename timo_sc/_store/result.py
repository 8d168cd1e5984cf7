"""A stored result, checked against the object as it is now and labelled as it is now."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from timo_sc._core.arrays import Floats, Ints, composition, members
from timo_sc._core.transport.chain import Chain
from timo_sc._data import obs, timeline
from timo_sc._data.embedding import Choice, Embedding
from timo_sc._data.messages import InputError
from timo_sc._model.options import ModelOptions
from timo_sc._model.study import Study

from . import freshness, layout
from .evidence import Evidence


class Result:
    """The couplings under `uns[key]`. Making one fails if they no longer describe the cells."""

    def __init__(self, adata: AnnData, key: str) -> None:
        record = layout.read(adata, key)
        self.adata, self.key, self.params, self.pairs = adata, key, record.params, record.pairs
        #: The number of cells in each metacell of each time point.
        self.sizes = record.sizes
        #: Each cell's metacell, numbered through the whole course; -1 for a cell left out.
        self.index = freshness.cell_index(adata, key, record)
        firsts = np.cumsum([0, *map(len, self.sizes)])
        cells = members(np.searchsorted(firsts, self.index, side="right").astype(np.int16) - 1, len(self.sizes))
        #: For each time point, the metacell of each of its cells.
        self.codes: list[Ints] = [self.index[rows] - first for rows, first in zip(cells, firsts, strict=False)]
        self.timeline = timeline.Timeline(freshness.time_labels(adata, key, record, cells), cells)
        self.names = freshness.metacell_names(adata, key, record, self.timeline, self.codes)
        # Without its embedding a result still describes these cells; only steps that solve again need it.
        self.choice = Choice.recorded(self.params)
        self.has_embedding = not self.choice.absent(adata)
        if self.has_embedding:
            freshness.check_centroids(key, record, self.embedding, self.codes)
            del self.embedding  # it may be a large copy of what is on disk, which few callers need
        self.evidence = Evidence(self, record.inputs)
        self.evidence.check()

    @cached_property
    def embedding(self) -> Embedding:
        """The embedding that the couplings were solved in."""
        if absent := self.choice.absent(self.adata):
            raise freshness.stale(self.key, f"the embedding {absent[0]!r} is gone")
        try:
            return Embedding(self.adata, self.timeline, self.choice)
        except InputError:
            raise freshness.stale(self.key, "the embedding has changed") from None

    @cached_property
    def chain(self) -> Chain:
        """The couplings as a Markov chain with growth."""
        return Chain([pair.matrix for pair in self.pairs], [sizes / sizes.sum() for sizes in self.sizes])

    @property
    def options(self) -> ModelOptions:
        """The model's arguments as they were given. To vary one, replace it here and resolve them again."""
        return ModelOptions.recorded(self.params)

    @cached_property
    def study(self) -> Study:
        """All that the couplings rest on, for steps that solve again."""
        evidence = self.evidence
        return Study(
            timeline=self.timeline,
            embedding=self.embedding,
            codes=self.codes,
            model=self.options.resolved(),
            populations=None if evidence.populations is None else evidence.populations.codes,
            prior=evidence.prior,
            clones=evidence.clones,
            allowed=evidence.allowed,
            space=evidence.space,
        )

    @property
    def default_groupby(self) -> str | None:
        """The recorded cell types; failing that those of the intervals or ranges, or the populations found."""
        if self.params["groupby"] is not None:
            return self.params["groupby"]
        for step in ("bootstrap", "sensitivity"):
            if step in self.adata.uns[self.key]:
                return layout.plain(self.adata.uns[self.key][step]["params"])["groupby"]
        return self.params["population_key"]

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

    def composition(self, time: int, types: obs.Labels, codes: Ints | None = None) -> tuple[Ints, sparse.csr_array]:
        """Give the types present at a time point, and the share of each in each metacell, or in others of `codes`."""
        cells = self.timeline.cells[time]
        present = types.present(cells)
        columns = np.searchsorted(present, types.codes[cells])
        return present, composition(self.codes[time] if codes is None else codes, columns)

    def type_mass(self, types: obs.Labels, first: int, last: int) -> tuple[Ints, Ints, Floats]:
        """Give the types of two time points and the joint mass between them."""
        (rows, source_shares), (columns, target_shares) = self.composition(first, types), self.composition(last, types)
        return rows, columns, self.chain.type_mass(source_shares, target_shares, first, last)

    def per_cell(self, values: dict[int, Floats]) -> Floats:
        """Hand values of the metacells of some time points to their cells. Other cells get NaN."""
        out = np.full(self.adata.n_obs, np.nan)
        for time, per_metacell in values.items():
            out[self.timeline.cells[time]] = per_metacell[self.codes[time]]
        return out

    def time_column(self, positions: Any) -> pd.Index:
        """Turn positions in the course into the user's labels."""
        return pd.Index(self.timeline.labels, tupleize_cols=False)[np.asarray(positions, int)]
