"""A course made ready for another model, or given other metacells."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from timo_sc._core.transport.model import Model
from timo_sc._data.course import Course
from timo_sc._data.obs import Labels
from timo_sc._metacells.builder import Builder, Recipe
from timo_sc._model.maturity import with_maturity


def for_model(course: Course, model: Model, seed: int, n_jobs: int | None) -> Course:
    """Give a course populations and maturity, if the model needs them and the course has none."""
    if not model.uses_populations:
        return course
    if course.populations is None:
        course = replace(course, populations=Builder(course, n_jobs).populations(seed))
    return with_maturity(course, n_jobs)


def with_new_metacells(course: Course, recipe: Recipe, within: Labels | None, n_jobs: int | None) -> Course:
    """Build metacells again, `within` some types. Populations that were found in the data are found anew with them."""
    partition, found = Builder(replace(course, types=within), n_jobs).build(recipe)
    keep = found is None or course.types is not None
    return course.with_metacells(partition.codes, course.populations if keep else found, n_jobs)


def with_whole_types(course: Course, types: Labels, n_jobs: int | None) -> Course:
    """Make one metacell of the cells that share their type and their population, and work out its maturity."""
    assert course.populations is not None
    both = course.populations.astype(np.int64) * len(types.names) + types.codes
    codes = [pd.factorize(both[cells], sort=True)[0] for cells in course.timeline.cells]
    return with_maturity(course.with_metacells(codes, course.populations, n_jobs), n_jobs)
