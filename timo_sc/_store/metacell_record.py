"""Metacells in an AnnData: their columns and their record, and the course that the record describes."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from timo_sc._core.arrays import Ints
from timo_sc._data import arguments, obs
from timo_sc._data import course as courses
from timo_sc._data.course import Course, Request, read_course
from timo_sc._data.messages import NotFoundError, note
from timo_sc._data.timeline import Timeline
from timo_sc._metacells.builder import Recipe
from timo_sc._metacells.grouping import Partition

from . import fingerprints, layout
from .changes import Changes, check_free

DEFAULT_KEY = "metacell"


def check_key(adata: AnnData, key: str, course: Course) -> None:
    """Refuse a key for metacells whose fields hold anything but metacells of this package."""
    arguments.field_name("key_added", key)
    entry, populations = adata.uns.get(key), layout.population_column(key)
    inputs = [name for name in (key, populations) if name == course.params["time_key"]]
    check_free(adata, key, [key] if key == course.params["groupby"] else inputs)
    if layout.is_ours(entry) and {"couplings", "pair_keys"}.isdisjoint(entry) and "days" not in entry["params"]:
        ours = _all_match(adata, key, r"(?s).+_\d+")  # the time points may have been renamed since
    else:
        check_free(adata, key, [key], "uns")
        ours = has_our_names(adata, key, course)
    check_free(adata, key, [] if ours else [key])
    if course.types is None and not _all_match(adata, populations, r"population \d+"):
        check_free(adata, key, [populations])


def has_our_names(adata: AnnData, key: str, course: Course, earlier_times: Iterable[str] = ()) -> bool:
    """Tell whether the metacells of a column are all named `<time>_<number>`, as this package names them."""
    times = [*earlier_times, *obs.labels(adata, course.params["time_key"], "time_key").names]
    return _all_match(adata, key, rf"({'|'.join(re.escape(str(time)) for time in times)})_\d+")


def _all_match(adata: AnnData, key: str, pattern: str) -> bool:
    names = obs.factorize(obs.column(adata, key, "key_added"))[1] if obs.has_column(adata, key) else []
    return bool(names) and all(map(re.compile(pattern).fullmatch, map(str, names)))


def metacell_column(course: Course, partition: Partition) -> pd.Categorical:
    """Label each cell by its metacell. A name may recur at several time points."""
    codes, names = pd.factorize(np.concatenate([layout.texts(names) for names in partition.names]))
    return pd.Categorical.from_codes(
        np.append(codes, -1)[partition.column(course.timeline, course.n_cells)], list(names)
    )


def found_populations(key: str, codes: Ints) -> tuple[obs.Labels, pd.Categorical]:
    """Name the populations that were found in the data: as labels, and as the column `key`."""
    names = [f"population {i + 1}" for i in range(codes.max() + 1)]
    note(f"no `groupby`: using {len(names)} populations found in the data instead, see obs[{key!r}]")
    column = pd.Categorical.from_codes(codes, names)
    return obs.as_labels(pd.Series(column), key), column


def record_metacells(
    course: Course,
    changes: Changes,
    key: str,
    recipe: Recipe,
    partition: Partition,
    found: Ints | None,
    *,
    automatic: bool,
) -> obs.Labels | None:
    """Note metacells in `changes`, and give the populations that were `found` with them.

    `automatic` ones were built by `tl.timo` for itself. It may replace them, so their record says how to know them.
    """
    columns, populations = {key: metacell_column(course, partition)}, None
    if found is not None:
        populations, columns[layout.population_column(key)] = found_populations(layout.population_column(key), found)
    params: dict[str, Any] = {
        **course.params,
        **asdict(recipe),
        "population_key": None if populations is None else populations.key,
        "automatic": automatic,
        "n_cells": sum(map(len, course.timeline.cells)),
    }
    if automatic:
        params["prefixes"] = layout.texts(course.timeline.labels)
        params["sizes"] = np.sort(np.concatenate(partition.sizes))
        params["digest"] = fingerprints.of_cells(course)
    changes.components(course.embedding.computed)
    changes.metacells(key, columns, params)
    return populations


def read_metacell_course(
    adata: AnnData, metacell_key: str, time_key: str | None, groupby: str | None, use_rep: Any
) -> tuple[Course, obs.Labels]:
    """Read a course that has metacells, whether or not it has been solved."""
    obs.require_anndata(adata)
    if not obs.has_column(adata, metacell_key):
        raise NotFoundError(f"There is no obs[{metacell_key!r}]. Run `tm.pp.metacells` first, or pass `metacell_key=`.")
    earlier = layout.recorded_params(adata, metacell_key)
    request = Request(time_key=time_key, groupby=groupby, use_rep=use_rep)
    if earlier is None:
        course = read_course(adata, request)
    else:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # the earlier step gave them
            course = read_course(adata, request, {**earlier, "spatial_key": None})
    return course, obs.labels(adata, metacell_key, "metacell_key")


def read_times(adata: AnnData, time_key: str | None, time_points: Sequence[Any] | None) -> tuple[str, Timeline]:
    """Give the time column and the time points that `tl.timo` would use with these arguments."""
    earlier = layout.metacell_params(adata, DEFAULT_KEY)
    return courses.read_times(adata, Request(time_key=time_key, time_points=time_points), earlier)
