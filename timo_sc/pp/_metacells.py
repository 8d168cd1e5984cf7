from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal, get_args

from anndata import AnnData

from timo_sc._core.clustering.partition import Method
from timo_sc._data import arguments
from timo_sc._data.arguments import Seed
from timo_sc._data.course import Request, read_course
from timo_sc._data.embedding import Representation
from timo_sc._data.messages import Step
from timo_sc._data.space import DEFAULT_WEIGHT
from timo_sc._metacells import populations
from timo_sc._metacells.builder import Builder, Recipe
from timo_sc._store.changes import Changes
from timo_sc._store.metacell_record import check_key, record_metacells


def metacells(
    adata: AnnData,
    time_key: str | None = None,
    *,
    groupby: str | None = None,
    use_rep: Representation = None,
    rep_weights: Sequence[float] | None = None,
    n_pcs: int | None = None,
    spatial_key: str | None = None,
    spatial_weight: float = DEFAULT_WEIGHT,
    graining: float | None = None,
    method: Literal["archetypes", "seacells", "kmeans"] = "archetypes",
    resolution: float | None = populations.RESOLUTION,
    time_points: Sequence[Any] | None = None,
    key_added: str = "metacell",
    n_jobs: int | None = None,
    rng: Seed = 0,
    copy: bool = False,
) -> AnnData | None:
    """Group the cells of each time point into metacells.

    No metacell crosses a cell type. Without `groupby`, none crosses one of the data's own
    populations, which are found first as communities of the neighbour graph.

    Parameters
    ----------
    adata
        Cells of two or more time points. `X` is read only if there is no embedding.
    time_key
        The obs column of time labels. By default the one with a usual name, such as `time`, `day` or `stage`.
    groupby
        The obs column of cell types.
    use_rep, rep_weights, n_pcs
        The embedding, or several, as in :func:`timo_sc.tl.timo`. If each pair has its own, a time point is
        grouped in the space of the pair that it starts.
    spatial_key, spatial_weight
        The obsm key of positions and their share of the variance, to make metacells compact in space too.
    graining
        Cells per metacell. By default it follows the size of the time point: 10 below 100 cells, 20 below 1,000,
        30 below 10,000, 50 below 100,000, and otherwise 75.
    method
        `"archetypes"` is the SEACells model in this package's sparse implementation. `"seacells"` calls the
        SEACells package (the `seacells` extra) on up to 8,000 cells at a time, and uses `"archetypes"` for groups
        under 50 cells, which that package cannot take. `"kmeans"` is the fastest.
    resolution
        Without `groupby`: higher values find more communities, which metacells stay within.
        `None` finds none, as in the paper.
    time_points
        The time labels to use, in order. By default all, ordered by the time that they state.
    key_added
        The name of the obs column and of the uns entry. A column of your own is never overwritten.
    n_jobs
        The number of cores, by default all. It does not change the result.
    rng
        A seed or a generator.
    copy
        Return a copy instead of changing `adata`.

    Returns
    -------
    `None`, or the copy, with these fields:

    `obs[key_added]`
        Each cell's metacell; categorical, and unique across time points.
    `obs[f"{key_added}_population"]`
        Each cell's population, if they were looked for: the communities of its time point that no dip in
        density separates. Later steps use these where they have no `groupby`.
    `uns[key_added]["params"]`
        The parameters, which :func:`timo_sc.tl.timo` takes over.

    Examples
    --------
    >>> adata = tm.datasets.simulate()
    >>> tm.pp.metacells(adata, "day", groupby="cell_type")
    >>> int(adata.obs.groupby("metacell", observed=True)["cell_type"].nunique().max())
    1
    """
    changes = Changes(adata, copy=copy)
    arguments.choice("method", method, get_args(Method))
    if method == "seacells":
        arguments.extra("seacells", "SEACells", "`method='seacells'`")
    graining = None if graining is None else arguments.within("graining", graining, 1)
    resolution = None if resolution is None else arguments.positive("resolution", resolution)
    arguments.jobs(n_jobs)
    step = Step("building metacells")
    request = Request(
        time_key=time_key,
        time_points=time_points,
        groupby=groupby,
        use_rep=use_rep,
        rep_weights=rep_weights,
        n_pcs=n_pcs,
        spatial_key=spatial_key,
        spatial_weight=spatial_weight,
    )
    course = read_course(adata, request)
    check_key(adata, key_added, course)
    recipe = Recipe(seed=arguments.seed(rng), graining=graining, method=method, resolution=resolution)
    partition, found = Builder(course, n_jobs).build(recipe)
    record_metacells(course, changes, key_added, recipe, partition, found, automatic=False)
    course.embedding.release()
    step.finished(f"obs[{key_added!r}], with {sum(map(len, partition.names)):,} metacells")
    return changes.commit()
