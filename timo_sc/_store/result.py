"""A stored fit, checked against the object as it is now and labelled as it is now."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from timo_sc._core.arrays import Ints
from timo_sc._data import obs
from timo_sc._data.clones import has_clones
from timo_sc._data.course import Course
from timo_sc._data.embedding import Choice, Embedding
from timo_sc._data.messages import InputError, warn
from timo_sc._data.storage import Dataset, is_stored
from timo_sc._metacells.builder import Recipe
from timo_sc._model.fit import Fit
from timo_sc._model.options import ModelOptions

from . import fingerprints, layout, staleness


class Result(Fit):
    """The fit under `uns[key]`. Making one fails if an input has changed.

    An input that is merely gone is missed only by the steps that solve again, which ask for the `course`.
    """

    def __init__(self, adata: AnnData, key: str) -> None:
        data = self.data = Dataset(adata)
        record = self._record = layout.read(adata, key)
        self.adata, self.key, self.params = adata, key, record.params
        #: The model's arguments as they were given.
        self.options = ModelOptions.recorded(self.params)
        index = staleness.index(data, record)
        super().__init__(self.options.resolved(), staleness.timeline(data, record, index), index, record.pairs)
        self.names = staleness.metacell_names(data, record, self)
        self.choice = Choice.recorded(self.params)
        self.has_embedding = not self.choice.absent(data)
        self._types: dict[str, obs.Labels] = {}
        self._check_inputs()

    @cached_property
    def embedding(self) -> Embedding:
        """The embedding that the couplings were solved in."""
        return staleness.embedding(self.data, self._record, self)

    @cached_property
    def clones(self) -> sparse.csr_array | None:
        """The clones that the fit was given."""
        return None if self.params["clone_key"] is None else staleness.clones(self.data, self._record, self)

    @cached_property
    def course(self) -> Course:
        """All that the fit rests on, for the steps that solve again."""
        adata, record, params = self.data, self._record, self.params
        if params["clone_key"] is not None and not self.model.correct_sisters:
            warn(
                "This result takes a clone's early cells for its ancestors, as version 0.2.0 did, and so does this "
                "step. They are only the ancestors' sisters: run `tm.tl.timo` again to correct for that."
            )
        populations = allowed = None
        if "populations" in record.inputs:
            populations, codes = staleness.populations(adata, record, self)
            if "allowed" in record.inputs:
                allowed, known = np.eye(len(populations.names), dtype=bool), np.flatnonzero(codes >= 0)
                allowed[np.ix_(codes[known], codes[known])] = record.inputs["allowed"][np.ix_(known, known)]
        elif obs.has_column(adata, key := params["groupby"] or params["population_key"]):
            populations = obs.labels(adata, key, "groupby")
        return Course(
            timeline=self.timeline,
            embedding=self.embedding,
            cell_names=adata.obs_names,
            params=params,
            types=None if params["groupby"] is None else populations,
            space=None if params["spatial_key"] is None else staleness.space(adata, record, self),
            prior=None if params["prior_growth"] is None else staleness.prior(adata, record, self),
            clones=self.clones,
            allowed=allowed,
            populations=None if populations is None else populations.codes,
            codes=self.codes,
            centroids=[(pair.source_centroids, pair.target_centroids) for pair in self.pairs],
            maturity=[pair.maturity for pair in self.pairs if pair.maturity is not None],
        )

    def recipe(self, seed: int) -> tuple[Recipe, obs.Labels | None]:
        """Say how to build these metacells again, and within which types. Other tools' get the default recipe."""
        built, groupby = layout.metacell_params(self.adata, self.params["metacell_key"]), self.params["groupby"]
        recipe = Recipe(seed=seed, graining=self.params["graining"])
        if built is not None:
            recipe = Recipe(seed=seed, **{name: built[name] for name in ("graining", "method", "resolution")})
            groupby = built["groupby"] if self.params["allowed"] is None else groupby
        if groupby is not None and not obs.has_column(self.data, groupby):
            raise InputError(
                f"New metacells must stay within the types of obs[{groupby!r}], which is gone. "
                "Restore that column, or build the metacells and run `tm.tl.timo` again."
            )
        return recipe, None if groupby is None else self.types(groupby)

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
            if groupby is None or not obs.has_column(self.data, groupby):
                why = "No cell types are recorded" if groupby is None else f"The recorded obs[{groupby!r}] is gone"
                raise InputError(f"{why}. Pass `groupby=`, a column of cell types or clusters.")
        if not isinstance(groupby, str) or groupby not in self._types:
            self._types[groupby] = obs.types(self.data, groupby)
        return self._types[groupby]

    def recognise(self, fingerprint: dict[str, Any], labels: obs.Labels) -> Ints | None:
        """Give the present code of each label of a fingerprint, or None if `labels` divide the cells otherwise."""
        by_cell = "cell_marks" in fingerprint and self.has_embedding
        now = fingerprints.of_labels(self, labels, self.embedding if by_cell else None)
        return fingerprints.match(fingerprint, now)

    def time_column(self, positions: Any) -> pd.Index:
        """Turn positions in the course into the user's labels."""
        return pd.Index(self.timeline.labels, tupleize_cols=False)[np.asarray(positions, int)]

    def _check_inputs(self) -> None:
        adata, record, params = self.data, self._record, self.params
        if self.has_embedding:
            staleness.check_centroids(adata, record, self)
        if "populations" in record.inputs and obs.has_column(adata, record.inputs["populations"]["key"]):
            labels, _ = staleness.populations(adata, record, self)
            self._types[labels.key] = labels
        if has_clones(adata, params["clone_key"]):
            _ = self.clones
        if params["spatial_key"] is not None and is_stored(adata, params["spatial_key"]):
            staleness.space(adata, record, self)
        if obs.has_column(adata, params["prior_growth"]):
            try:
                staleness.prior(adata, record, self)
            except InputError as error:  # one column may serve several results in turn, and each stays readable
                warn(str(error))
