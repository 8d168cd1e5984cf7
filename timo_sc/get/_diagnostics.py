from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from timo_sc._model.assessment import Assessment, assess
from timo_sc._model.diagnostics import failures, message
from timo_sc._store.result import Result


def diagnostics(adata: AnnData, *, groupby: str | None = None, key: str = "timo") -> pd.DataFrame:
    """Get the measures of how far each pair's coupling can be trusted.

    Parameters
    ----------
    adata
        An object that :func:`timo_sc.tl.timo` has run on.
    groupby
        The obs column of cell types; by default the recorded one. Without any, each metacell counts as a type, and
        the late ones that stem from one metacell as a lineage.
    key
        The `key_added` of :func:`timo_sc.tl.timo`.

    Returns
    -------
    A row for each pair, with `source_time`, `target_time` and these columns:

    `converged`, `residual`
        Whether the solver reached `tol`, and how far it got.
    `dependence`
        From 0, where all cells have the same descendants, to 1. Below 0.1 the coupling says nothing.
    `drift_share`, `growth_follows_drift`
        The share of the variance of log growth that position along the mean displacement explains; and whether
        the model has taken movement for growth. True growth moves the mean too, so a high share alone is no fault.
    `maturation_decided`
        Whether the robust model kept mature cells from outgrowing their young relatives. That is as it should be where
        cells differentiate. Under selection it hides the growth: use `maturation=0`.
    `continuum_growth`
        How much growth differs between types that no dip in density separates, as a root mean square over the
        cells. Above 0.3 it may as well be movement, unless clones decided. NaN for the paper's model.
    `max_growth`, `fastest_type`
        The largest growth of a type, and which that is.
    `effective_ancestors`, `narrowest_type`
        The effective number of early cells that a late type descends from, for the type of 20 cells or more
        where it is least. Below 10, its ancestry rests on a handful of cells.
    `n_without_ancestor`, `without_ancestor`
        The number of late cells, and their types, that no earlier metacell is close to.
    `clone_share`
        The share of the late cells' ancestry that clones decided; 0 without them.
    `spatial_agreement`
        The correlation of the aligned positions of cells that expression alone couples. Below 0.2, or
        2 / √metacells, the alignment is doubtful; NaN without `spatial_key`.
    `warnings`
        The names of the diagnostics that the pair fails. `attrs["warnings"]` has each one's message, as
        :func:`timo_sc.tl.timo` gave it.

    Examples
    --------
    >>> adata = tm.datasets.simulate()
    >>> tm.tl.timo(adata, groupby="cell_type", model="robust")
    >>> tm.get.diagnostics(adata)[["converged", "n_without_ancestor"]].sum().tolist()
    [4, 0]
    """
    result = Result(adata, key)
    types = result.types(groupby) if groupby or result.default_groupby else None
    assessments = assess(result, types)
    failed = failures(assessments, result.params)
    rows = []
    for i, assessment in enumerate(assessments):
        early, late = result.names[i : i + 2] if types is None else (types.names, types.names)
        warned = "; ".join(diagnostic.name for diagnostic, cases in failed.items() if i in cases)
        rows.append({**_measures(assessment, early, late), "warnings": warned})
    pairs = np.arange(len(rows))
    times = pd.DataFrame({"source_time": result.time_column(pairs), "target_time": result.time_column(pairs + 1)})
    table = times.join(pd.DataFrame(rows))
    table.attrs["warnings"] = {d.name: message(d, cases, result.timeline, result.params) for d, cases in failed.items()}
    return table


def _measures(assessment: Assessment, early: pd.Index, late: pd.Index) -> dict[str, Any]:
    pair, (_, growth), (large, ancestors) = assessment.pair, assessment.population_growth, assessment.ancestors
    orphans = assessment.orphans[0]
    return {
        "converged": pair.converged,
        "residual": pair.residual,
        "dependence": assessment.dependence,
        "drift_share": assessment.drift_share,
        "growth_follows_drift": assessment.growth_follows_drift,
        "maturation_decided": assessment.maturation_decided,
        "continuum_growth": pair.continuum_growth,
        "max_growth": growth.max(),
        "fastest_type": early[growth.argmax()],
        "effective_ancestors": ancestors.min() if len(large) else np.nan,
        "narrowest_type": late[large[ancestors.argmin()]] if len(large) else None,
        "n_without_ancestor": int(assessment.target_counts.sum(axis=0)[orphans].sum()),
        "without_ancestor": ", ".join(map(str, late[orphans])),
        "clone_share": pair.clone_share,
        "spatial_agreement": pair.spatial_agreement,
    }
