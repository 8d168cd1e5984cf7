from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from timo_sc._data import arguments
from timo_sc._data.arguments import Seed
from timo_sc._data.clones import read_clones
from timo_sc._data.course import check_size
from timo_sc._data.messages import InputError, Step, note, warn
from timo_sc._inference import variants
from timo_sc._inference.held_out_clones import HeldOutClones
from timo_sc._inference.held_out_times import HeldOutTimes
from timo_sc._model.clone_checks import for_scoring
from timo_sc._model.fit import fit
from timo_sc._store import fingerprints, tables
from timo_sc._store.changes import Changes
from timo_sc._store.result import Result
from timo_sc._warnings import ConvergenceWarning


def validate(
    adata: AnnData,
    *,
    clone_key: str | None = None,
    model: str | Sequence[str] | None = None,
    epsilon: float | Sequence[float] | None = None,
    lambda1: float | Sequence[float] | None = None,
    graining: float | Sequence[float] | None = None,
    groupby: str | None = None,
    key: str = "timo",
    n_jobs: int | None = None,
    rng: Seed = 0,
    copy: bool = False,
) -> AnnData | None:
    """Compare settings by how well they predict held-out clones, or else held-out time points.

    **Clones** are evidence of ancestry and growth, and can choose the model, `epsilon` and `lambda1`. They are scored
    as by :func:`timo_sc.metrics.clone_agreement`. If the stored result used no clones, each setting is solved without
    any and scored on all. If it used them, each is given half and scored on the other half, both ways round.

    **Time points** show only whether cells move plausibly, and cannot choose `lambda1` or judge growth. The
    neighbours of each inner one are coupled directly and their metacells moved along straight lines. The score is
    the energy distance to the cells that were observed, scaled to be 0 for equal distributions and at most 1.

    All other options are those of the stored result, which stays as it is. To adopt a setting, run
    :func:`timo_sc.tl.timo` with it.

    Parameters
    ----------
    adata
        An object that :func:`timo_sc.tl.timo` has run on. Without `clone_key`, it needs three or more time
        points in one embedding.
    clone_key
        The clones to hold out, as in :func:`timo_sc.tl.timo`. By default time points are held out.
    model, epsilon, lambda1
        A value or several to try; by default those of the stored result.
    graining
        A value or several to build metacells with; by default the stored metacells are used.
    groupby
        The obs column of cell types whose transitions are scored or watched; by default the recorded one.
    key
        The `key_added` of :func:`timo_sc.tl.timo`.
    n_jobs
        The number of cores, by default all. It does not change the result.
    rng
        A seed or a generator.
    copy
        Return a copy instead of changing `adata`.

    Returns
    -------
    `None`, or the copy. `get.table(adata, "validate")` then has rows for each setting (`model`, `epsilon`,
    `lambda1`, `graining`), of which `best` marks one.

    With clones
        A row for each pair that shares a clone, with the columns of :func:`timo_sc.metrics.clone_agreement`. The
        best setting has the lowest mean `ancestry_error`. `attrs["clones_given"]` is 0 or 0.5.
    With time points
        A row for each held-out `time`, with the distances of the interpolation (`timo`, whose mean decides) and of
        two baselines: the `independent` coupling and the `nearest` time point. `shift` is the share of cells whose
        type-to-type transition differs from the stored result's.

    Examples
    --------
    >>> adata = tm.datasets.simulate()
    >>> tm.tl.timo(adata, groupby="cell_type")
    >>> tm.tl.validate(adata, epsilon=[0.005, 5])
    >>> tm.get.table(adata, "validate").query("best")["epsilon"].unique().tolist()
    [0.005]
    """
    changes, result = Changes(adata, copy=copy), Result(adata, key)
    settings = _settings(result, model=model, epsilon=epsilon, lambda1=lambda1)
    grainings: list[float | None] = [None]
    if graining is not None:
        grainings = [arguments.within("graining", value, 1) for value in arguments.some("graining", graining)]
    arguments.jobs(n_jobs)
    seed = arguments.seed(rng)
    types = result.types(groupby) if groupby or result.default_groupby else None
    extra = {}
    if clone_key is None:
        held_out: HeldOutTimes | HeldOutClones = HeldOutTimes(result.course, seed)
    else:
        types = result.types(groupby)
        clones = read_clones(adata, clone_key, result.timeline, strays=not result.model.correct_sisters)
        held_out = HeldOutClones(result.course, for_scoring(clones, result.timeline, types), types, seed)
        extra["clones"] = fingerprints.of_clones(result.index, clones)
    for value in grainings:
        counts = [len(sizes) if value is None else round(sizes.sum() / value) for sizes in result.sizes]
        check_size(result.timeline, counts, "Try a larger `graining`.", steps=held_out.steps)

    step = Step("holding out time points" if clone_key is None else "holding out clones")
    parts = []
    for value in grainings:
        course = result.course
        if value is not None:
            recipe, within = result.recipe(seed)
            course = variants.with_new_metacells(course, replace(recipe, graining=value), within, n_jobs)
        for setting in settings:
            tried = replace(result.options, **setting).resolved()
            course = variants.for_model(course, tried, seed, n_jobs)
            rows = held_out.rows(course, tried, n_jobs)
            numbers = {"epsilon": tried.epsilon, "lambda1": tried.lambda1, "graining": value or np.nan}
            part = pd.DataFrame([numbers | row for row in rows])
            if clone_key is None:
                part["shift"] = np.nan if types is None else fit(course, tried, n_jobs=n_jobs).distance(result, types)
            parts.append(part.assign(best=False, model=setting["model"]))

    _mark_best(parts, held_out.criterion)
    table = pd.concat(parts, ignore_index=True)
    if not table.pop("converged").all():
        warn(
            "Some of the couplings tried have not converged. Run `tm.tl.timo` with a larger `max_iter`.",
            ConvergenceWarning,
        )
    table["model"] = table["model"].astype("category")
    params = {"groupby": None if types is None else types.key, "seed": seed, "clone_key": clone_key}
    tables.keep(changes, result, "validate", table, params | held_out.params, {}, extra)
    step.finished(f"uns[{key!r}]['validate']")
    return changes.commit()


def _settings(result: Result, **tried: Any) -> list[dict[str, Any]]:
    """List and check every combination of the values to try. An option without any keeps the stored one."""
    values = [
        arguments.some(name, getattr(result.options, name) if given is None else given) for name, given in tried.items()
    ]
    settings = [dict(zip(tried, combination, strict=True)) for combination in product(*values)]
    for setting in settings:
        replace(result.options, **setting).resolved()
    return settings


def _mark_best(parts: list[pd.DataFrame], criterion: str) -> None:
    """Mark the rows of the setting with the lowest mean, among those that can be solved wherever any can."""
    scores = np.array([part[criterion] for part in parts])
    scores = scores[:, np.isfinite(scores).any(axis=0)]
    if not scores.size:
        raise InputError(
            "Under `allowed`, no setting gives every late type enough ancestors. "
            "Allow more pairs or a larger `max_growth` in `tm.tl.timo`, or try `model='paper'`."
        )
    best = parts[np.nan_to_num(scores, nan=np.inf).mean(axis=1).argmin()]
    best["best"] = True
    setting = best.iloc[0][["model", "epsilon", "lambda1", "graining"]].dropna()
    note("best setting: " + ", ".join(f"{name}={value}" for name, value in setting.items()))
