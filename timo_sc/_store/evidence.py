"""What a result rests on besides its centroids: fingerprints of it, and reading it again."""

from __future__ import annotations

import weakref
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from timo_sc._core.arrays import Floats, Ints, Mask, group_means
from timo_sc._data import obs
from timo_sc._data.clones import has_clones, read_clones
from timo_sc._data.messages import InputError, warn
from timo_sc._data.space import Space
from timo_sc._data.storage import is_stored
from timo_sc._model.study import Study

from . import signatures
from .freshness import stale

if TYPE_CHECKING:
    from .result import Result


def fingerprints(study: Study, index: Ints, populations: obs.Labels | None) -> dict[str, Any]:
    """Describe the evidence of a study, so that a change to it is noticed."""
    found: dict[str, Any] = {}
    if populations is not None and (study.model.uses_populations or study.allowed is not None):
        found["populations"] = signatures.of_labels(index, populations)
    if study.allowed is not None:
        found["allowed"] = study.allowed
    if study.clones is not None:
        found["clones"] = signatures.of_clones(index, study.clones)
    if study.space is not None:
        found["positions"] = _mean_positions(study.space, study.codes)
    return found


class Evidence:
    """The evidence of a result as the object holds it now. Each part fails if it has changed or is gone."""

    def __init__(self, result: Result, stored: dict[str, Any]) -> None:
        # The result owns this object. A cycle would keep its embedding in memory until the next garbage collection.
        self._result: Result = weakref.proxy(result)
        self._adata, self._params, self._stored = result.adata, result.params, stored

    def check(self) -> None:
        """Refuse evidence that has changed. What is merely gone is missed only by steps that solve again."""
        adata, params = self._adata, self._params
        if "populations" in self._stored and obs.has_column(adata, self._stored["populations"]["key"]):
            self._recognised()
        if has_clones(adata, params["clone_key"]):
            _ = self.clones
        if params["spatial_key"] is not None and is_stored(adata, params["spatial_key"]):
            _ = self.space
        if obs.has_column(adata, params["prior_growth"]):
            try:
                _ = self.prior
            except InputError as error:  # one column may serve several results in turn, and each stays readable
                warn(str(error))

    @cached_property
    def populations(self) -> obs.Labels | None:
        """The cell types, or else the populations that were found in the data, if there are any."""
        if "populations" in self._stored:
            return self._recognised()[0]
        key = self._params["groupby"] or self._params["population_key"]
        return obs.labels(self._adata, key, "groupby") if obs.has_column(self._adata, key) else None

    @cached_property
    def allowed(self) -> Mask | None:
        """Which of the types, as they are numbered now, may become which."""
        if "allowed" not in self._stored:
            return None
        types, codes = self._recognised()
        allowed, known = np.eye(len(types.names), dtype=bool), np.flatnonzero(codes >= 0)
        allowed[np.ix_(codes[known], codes[known])] = self._stored["allowed"][np.ix_(known, known)]
        return allowed

    @cached_property
    def clones(self) -> sparse.csr_array | None:
        """The cells × clones matrix."""
        if (key := self._params["clone_key"]) is None:
            return None
        try:
            clones = read_clones(self._adata, key)
        except InputError:
            raise self._stale(f"the clones in {key!r} are gone") from None
        if signatures.of_clones(self._result.index, clones) != self._stored["clones"]:
            raise self._stale(f"the clones in {key!r} have changed")
        return clones

    @cached_property
    def space(self) -> Space | None:
        """The positions of the cells."""
        if (key := self._params["spatial_key"]) is None:
            return None
        try:
            space = Space(self._adata, self._result.timeline, key, self._params["spatial_weight"])
        except InputError:
            raise self._stale(f"the positions in {key!r} are gone") from None
        then, now = self._stored["positions"], _mean_positions(space, self._result.codes)
        if then.shape != now.shape or np.abs(then - now).max() > 1e-4:
            raise self._stale(f"the positions in {key!r} have changed")
        return space

    @cached_property
    def prior(self) -> list[Floats] | None:
        """The growth prior of each cell of each time point but the last."""
        if (key := self._params["prior_growth"]) is None:
            return None
        if not obs.has_column(self._adata, key):
            raise self._stale(f"the growth prior obs[{key!r}] is gone")
        values = obs.numbers(self._adata, key, "prior_growth")
        prior = [values[cells] for cells in self._result.timeline.cells[:-1]]
        for codes, weights, pair in zip(self._result.codes, prior, self._result.pairs, strict=False):
            if not np.allclose(np.bincount(codes, weights), pair.source_mass * weights.sum(), rtol=1e-5, atol=0):
                raise self._stale(f"the growth prior obs[{key!r}] has changed")
        return prior

    def _recognised(self) -> tuple[obs.Labels, Ints]:
        """Give the populations that the model used, and the present code of each one's recorded code."""
        signature = self._stored["populations"]
        if not obs.has_column(self._adata, signature["key"]):
            raise self._stale(f"obs[{signature['key']!r}] is gone")
        labels = obs.labels(self._adata, signature["key"], "groupby")
        if (codes := signatures.recognise(self._result, signature, labels)) is None:
            raise self._stale(f"cells have changed their label in obs[{labels.key!r}]")
        return labels, codes

    def _stale(self, why: str) -> InputError:
        return stale(self._result.key, why)


def _mean_positions(space: Space, codes: list[Ints]) -> Floats:
    return np.vstack([group_means(*side, side[1].max() + 1) for side in zip(space.positions, codes, strict=True)])
