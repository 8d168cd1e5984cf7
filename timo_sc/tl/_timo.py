from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

from anndata import AnnData

from timo_sc._core.transport.model import Model
from timo_sc._data import arguments
from timo_sc._data.balance import check_modalities, check_space
from timo_sc._data.course import Request
from timo_sc._data.embedding import Representation
from timo_sc._data.lineage import Edges
from timo_sc._data.messages import InputError, Step
from timo_sc._data.space import DEFAULT_WEIGHT
from timo_sc._data.timeline import storable
from timo_sc._metacells.builder import Recipe
from timo_sc._model import outliers
from timo_sc._model.assessment import assess
from timo_sc._model.clone_checks import check_clones
from timo_sc._model.diagnostics import warn_of_failures
from timo_sc._model.fit import fit
from timo_sc._model.lineage import check_lineage
from timo_sc._model.options import ModelOptions
from timo_sc._model.space import aligned_positions
from timo_sc._store import fingerprints, layout
from timo_sc._store.changes import Changes, check_key, check_spatial_key
from timo_sc._store.metacell_record import DEFAULT_KEY

from ._choose_metacells import MetacellChoice, course_of_metacells


def timo(
    adata: AnnData,
    time_key: str | None = None,
    *,
    groupby: str | None = None,
    use_rep: Representation = None,
    rep_weights: Sequence[float] | None = None,
    n_pcs: int | None = None,
    metacell_key: str | None = DEFAULT_KEY,
    graining: float | None = None,
    model: Literal["paper", "robust"] = "paper",
    epsilon: float = 0.005,
    lambda1: float = 0.1,
    remove_drift: bool | None = None,
    lambda2: float | None = None,
    max_growth: float | None = None,
    maturation: float | None = None,
    scale_cost: Literal["mean", "median"] | float | None = "mean",
    prior_growth: str | None = None,
    clone_key: str | None = None,
    allowed: Edges | None = None,
    spatial_key: str | None = None,
    spatial_weight: float = DEFAULT_WEIGHT,
    time_points: Sequence[Any] | None = None,
    tol: float = Model.tol,
    max_iter: int = Model.max_iter,
    key_added: str = "timo",
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Couple the metacells of consecutive time points, and estimate their growth.

    **Choose the model by your experiment**, since snapshots of maturing and of selection look the same:

    - Where cells differentiate, use `model="robust"`. It reads a gain of mature cells as maturing.
    - Where some cells outgrow their relatives, as under a drug, use `model="robust", maturation=0`.
    - The default is the paper's model, which takes any movement of the cells for growth.

    Every later cell gets ancestors, while an earlier cell may leave more or fewer descendants than its share: that
    ratio is its growth rate. The time, types, embedding and positions default to those of the metacells.

    Parameters
    ----------
    adata
        Cells of two or more time points, as an AnnData or a MuData. `X` is read only if there is no embedding.
    time_key
        The obs column of time labels. By default the one with a usual name, such as `time`, `day` or `stage`.
    groupby
        The obs column of cell types, which later steps use by default.
    use_rep
        The obsm key of the embedding; by default `X_pca`, computed if absent. A list joins several modalities
        (on a MuData, `["rna:X_pca", "atac:X_lsi"]`). A mapping from `(source, target)` to keys, or the
        `key_added` of :func:`timo_sc.pp.pair_pca`, gives each pair its own.
    rep_weights
        The share of each modality in the total variance; by default equal.
    n_pcs
        Use only this many leading dimensions.
    metacell_key
        The obs column of metacells, from any method. If the default column is absent it is built, and it is
        built again by a call for which it no longer fits. `None` transports single cells.
    graining
        Cells per metacell, for those that are built here. See :func:`timo_sc.pp.metacells`.
    model
        `"paper"`, or `"robust"`, which does not take maturing, drift or noise for growth. Each is a preset of
        `maturation`, `remove_drift`, `lambda2` and `max_growth`, which override it. Under `"robust"`, fates and
        spans are also spread so as to be no surer than the data.
    epsilon
        The entropic regularisation. Larger values spread each metacell's descendants more widely.
    lambda1
        The penalty on growth. Smaller values allow more, and `inf` none.
    remove_drift
        Ignore a shift of the later time point as a whole. Paper: `False`. Robust: `True`.
    lambda2
        The penalty on growth within a population (a type, or else one found in the data), with `lambda1` then
        that between populations. Paper: `lambda1`. Robust: 3, or `lambda1` if that is larger.
    max_growth
        The most that a population's share may multiply in one interval. Paper: `inf`. Robust: 10.
    maturation
        How firmly a gain of mature cells within a family of related types is read as maturing, not as growth.
        Paper: 0. Robust: 100. :func:`timo_sc.get.growth` shows each type's maturity and family.
    scale_cost
        What the squared distances are divided by: their `"mean"`, their `"median"`, a number, or `None`.
    prior_growth
        An obs column with the expected growth of each cell, as a factor per interval.
        See :func:`timo_sc.pp.growth_prior`.
    clone_key
        Lineage barcodes: an obs column (missing, `""` or a negative number for none), or the obsm key of a
        cells × clones matrix. Where barcodes are dense they decide, and where there are none transport does.
    allowed
        The `(parent, child)` types that are possible, as for :func:`timo_sc.metrics.curated_accuracy`. Other
        pairs get no mass. Staying the same type is always allowed.
    spatial_key
        The obsm key of positions in 2 or 3 dimensions. Each time point may have its own frame and scale.
    spatial_weight
        The share of the cost that space makes, from 0 to 1.
    time_points
        The time labels to use, in order. By default all, ordered by the time that they state.
    tol
        Stop when the row sums meet their optimality condition this closely, in L1.
    max_iter
        The most solver steps for one pair.
    key_added
        The name of the uns entry, and the prefix of the obs columns.
    n_jobs
        The number of cores, by default all. It does not change the result.
    copy
        Return a copy instead of changing `adata`.

    Returns
    -------
    `None`, or the copy, with these fields. Whatever was derived from earlier couplings is removed.

    `obs[f"{key_added}_growth_rate"]`
        Relative growth over the next interval: mean 1 within a time point, NaN at the last.
    `obs[f"{key_added}_index"]`
        Each cell's place in the couplings.
    `obsm[f"{key_added}_spatial"]`
        With `spatial_key`: the positions, rigidly aligned to those of the first time point.
    `uns[key_added]`
        `couplings` with their diagnostics, `time_points`, `params` and `format_version`.

    Warns
    -----
    timo_sc.TimoWarning
        Once for each kind of doubt about the couplings. :func:`timo_sc.get.diagnostics` has the numbers.

    Examples
    --------
    >>> adata = tm.datasets.simulate()
    >>> tm.tl.timo(adata)
    >>> adata.obs.groupby("day")["timo_growth_rate"].mean().round(6).tolist()
    [1.0, 1.0, 1.0, 1.0, nan]
    """
    changes = Changes(adata, copy=copy)
    options = ModelOptions(
        model=model,
        epsilon=epsilon,
        lambda1=lambda1,
        lambda2=lambda2,
        max_growth=max_growth,
        maturation=maturation,
        remove_drift=remove_drift,
        scale_cost=scale_cost,
        tol=tol,
        max_iter=max_iter,
    )
    resolved = options.resolved()
    graining = None if graining is None else arguments.within("graining", graining, 1)
    arguments.jobs(n_jobs)
    check_key(adata, key_added, metacell_key, inputs=[time_key, groupby, clone_key])
    if prior_growth == layout.growth_column(key_added):
        raise InputError(f"`prior_growth={prior_growth!r}` would be overwritten. Copy it to another column first.")

    step = Step("solving optimal transport")
    request = Request(
        time_key=time_key,
        time_points=time_points,
        groupby=groupby,
        use_rep=use_rep,
        rep_weights=rep_weights,
        n_pcs=n_pcs,
        spatial_key=spatial_key,
        spatial_weight=spatial_weight,
        prior_growth=prior_growth,
        clone_key=clone_key,
        allowed=allowed,
    )
    course = course_of_metacells(adata, request, metacell_key)
    if course.space is not None:
        check_spatial_key(adata, key_added, course.space.key)
    check_lineage(course, resolved)

    recipe = Recipe(seed=arguments.seed(0), graining=graining)
    metacells = MetacellChoice(adata, course, changes, key_added, metacell_key, recipe, n_jobs)
    metacells.provide(within_types=allowed is not None, with_populations=resolved.uses_populations)
    populations = metacells.populations
    course = course.with_metacells(
        metacells.partition.codes, None if populations is None else populations.codes, n_jobs
    )

    check_clones(course)
    result = fit(course, resolved, n_jobs=n_jobs)

    params = {
        **course.params,
        **options.params,
        "metacell_key": metacells.key,
        "graining": graining,
        "population_key": None if populations is None or course.types is not None else populations.key,
        "prior_growth": prior_growth,
        "clone_key": clone_key,
        "allowed": course.allowed_pairs,
    }
    check_modalities(course.embedding, course.timeline, course.cell_names)
    if course.space is not None:
        check_space(course.space, course.timeline, course.cell_names)
    metacells.warn_of_misfits(scattered=metacells.given and outliers.has_scattered_metacells(course))
    outliers.warn_of_far_cells(course, resolved)
    warn_of_failures(assess(result, populations), course.timeline, params)
    course.embedding.release()

    names = [layout.texts(names) for names in metacells.partition.names]
    inputs = fingerprints.of_course(course, result, populations)
    record = layout.Record(key_added, params, storable(course.timeline.labels), names, result.pairs, inputs)
    growth = result.per_cell({time: result.chain.growth(time) for time in range(len(result.pairs))})
    changes.components(course.embedding.computed)
    changes.couplings(key_added, record, result.index, growth)
    if metacells.own_columns:
        changes.columns(key_added, "metacells", metacells.own_columns)
    if course.space is not None:
        changes.obsm(layout.spatial_field(key_added), aligned_positions(course, [p.rotation for p in result.pairs]))
    step.finished(f"obs[{layout.growth_column(key_added)!r}] and uns[{key_added!r}]")
    return changes.commit()
