"""A result's study with one thing changed: the model, or the metacells."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from timo_sc._data import obs
from timo_sc._data.messages import InputError
from timo_sc._metacells.builder import Builder, Recipe
from timo_sc._model.study import Study
from timo_sc._store import layout
from timo_sc._store.result import Result


def with_model(result: Result, study: Study, seed: int, n_jobs: int | None, **options: Any) -> Study:
    """Change some of the model's arguments; those left to a preset follow. Populations are found if it needs them."""
    model = replace(result.options, **options).resolved()
    if model.uses_populations and study.populations is None:
        study = replace(study, populations=_builder(result, None, n_jobs).populations(seed))
    return replace(study, model=model)


def recipe_of(result: Result, seed: int) -> Recipe:
    """Give the recipe of a result's metacells, with another seed. Other tools' metacells get the default one."""
    built = layout.metacell_params(result.adata, result.params["metacell_key"])
    if built is None:
        return Recipe(seed=seed, graining=result.params["graining"])
    return Recipe(seed=seed, graining=built["graining"], method=built["method"], resolution=built["resolution"])


def with_metacells(result: Result, recipe: Recipe, n_jobs: int | None) -> Study:
    """Build metacells again by a recipe, within the types that the stored ones were built in."""
    built = layout.metacell_params(result.adata, result.params["metacell_key"])
    groupby = result.params["groupby"]
    if built is not None and result.study.allowed is None:
        groupby = built["groupby"]
    if groupby is not None and not obs.has_column(result.adata, groupby):
        raise InputError(
            f"New metacells must stay within the types of obs[{groupby!r}], which is gone. "
            "Restore that column, or build the metacells and run `tm.tl.timo` again."
        )
    types = None if groupby is None else obs.types(result.adata, groupby)
    partition, found = _builder(result, types, n_jobs).build(recipe)
    keep = found is None or result.params["groupby"] is not None
    return replace(result.study, codes=partition.codes, populations=result.study.populations if keep else found)


def _builder(result: Result, types: obs.Labels | None, n_jobs: int | None) -> Builder:
    return Builder(result.timeline, result.embedding, result.study.space, types, result.adata.n_obs, n_jobs)
