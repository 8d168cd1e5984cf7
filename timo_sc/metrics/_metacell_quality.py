from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.spatial import KDTree

from timo_sc._core.arrays import cross_count, group_means
from timo_sc._metacells import grouping
from timo_sc._store.metacell_record import read_metacell_course


def metacell_quality(
    adata: AnnData,
    time_key: str | None = None,
    *,
    groupby: str | None = None,
    use_rep: str | None = None,
    metacell_key: str = "metacell",
) -> pd.DataFrame:
    """Measure the size, purity, compactness and separation of each metacell.

    Parameters
    ----------
    adata
        An object with metacells, from :func:`timo_sc.pp.metacells` or any other method.
    time_key, groupby, use_rep
        The time column, the cell types and the embedding; by default the recorded ones.
    metacell_key
        The obs column of metacells.

    Returns
    -------
    For each `time` and `metacell`: `n_cells`; `compactness`, the mean squared distance of its cells from its
    centroid (lower is tighter); and `separation`, the squared distance to the nearest other centroid of the time
    point. With cell types, also the commonest `type` and its share, `purity`.

    Examples
    --------
    >>> adata = tm.datasets.simulate()
    >>> tm.pp.metacells(adata)
    >>> bool(tm.metrics.metacell_quality(adata, groupby="cell_type")["purity"].mean() > 0.95)
    True
    """
    course, labels = read_metacell_course(adata, metacell_key, time_key, groupby, use_rep)
    partition = grouping.from_labels(labels, course.timeline)
    parts = []
    for t, (codes, names, sizes) in enumerate(zip(partition.codes, partition.names, partition.sizes, strict=True)):
        points = course.embedding.at(t)
        centroids = group_means(points, codes, len(names))
        nearest = KDTree(centroids).query(centroids, k=2)[0][:, 1]
        columns = {
            "time": [course.timeline.labels[t]] * len(names),
            "metacell": names,
            "n_cells": sizes,
            "compactness": np.bincount(codes, np.square(points - centroids[codes]).sum(axis=1)) / sizes,
            "separation": np.where(np.isfinite(nearest), nearest**2, np.nan),
        }
        if (types := course.types) is not None:
            counts = cross_count(codes, types.codes[course.timeline.cells[t]], (len(names), len(types.names)))
            columns |= {"type": types.names[counts.argmax(axis=1)], "purity": counts.max(axis=1) / sizes}
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)
