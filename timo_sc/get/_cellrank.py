from __future__ import annotations

import contextlib
import io
import warnings
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._input import arguments
from .._result import Result
from ._metacells import metacells

if TYPE_CHECKING:
    from cellrank.kernels import RealTimeKernel

_TIME_KEY = "timo_time_index"


def cellrank_kernel(
    adata: AnnData,
    *,
    self_transitions: Literal["connectivities", "uniform", "diagonal"] = "connectivities",
    layer: str | None = None,
    groupby: str | None = None,
    key: str = "timo",
) -> RealTimeKernel:
    """Hand the couplings to CellRank, as a kernel over the metacells. Needs the `cellrank` extra.

    Parameters
    ----------
    adata
        An object that :func:`~timo_sc.tl.timo` has run on.
    self_transitions
        How the metacells of the last time point move among themselves: along their neighbour graph (with
        fewer than four they stay put), to any with equal probability, or not at all.
    layer
        The layer to average instead of `X`.
    groupby
        The obs column of cell types; by default the recorded one.
    key
        The `key_added` of :func:`~timo_sc.tl.timo`.

    Returns
    -------
    A `RealTimeKernel` with its transition matrix computed: the couplings, unpruned, with rows summing to 1. Its
    `adata` is that of :func:`~timo_sc.get.metacells`, with the time points numbered in `obs["timo_time_index"]`.

    Examples
    --------
    >>> adata = tm.datasets.simulate()
    >>> tm.tl.timo(adata, groupby="cell_type")
    >>> kernel = tm.get.cellrank_kernel(adata, self_transitions="diagonal")
    >>> kernel.transition_matrix.shape[0] == adata.obs["metacell"].nunique()
    True
    """
    arguments.choice("self_transitions", self_transitions, ("connectivities", "uniform", "diagonal"))
    result = Result(adata, key)
    arguments.extra("cellrank", "cellrank", "`get.cellrank_kernel`")
    nodes = metacells(adata, layer=layer, groupby=groupby, key=key)
    counts = [len(sizes) for sizes in result.sizes]
    # CellRank sorts the time labels itself, so it gets numbers; and it may change the matrices, so it gets new ones.
    nodes.obs[_TIME_KEY] = pd.Categorical(np.repeat(np.arange(len(counts)), counts))
    couplings = {(i, i + 1): sparse.csr_matrix(result.chain.forward(i)) for i in range(len(result.pairs))}
    if counts[-1] < 4 and self_transitions == "connectivities":
        self_transitions = "diagonal"
    # A few neighbours keep the final populations apart, since each has only a few metacells.
    neighbors = {
        "use_rep": result.pairs[-1].use_rep,
        "n_neighbors": min(max(counts[-1] // 6, 3), 15),
        "transformer": "sklearn",
    }
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stderr(io.StringIO()):
        from cellrank.kernels import RealTimeKernel

        kernel = RealTimeKernel(nodes, time_key=_TIME_KEY, couplings=couplings)
        return kernel.compute_transition_matrix(
            threshold=None, self_transitions=self_transitions, conn_kwargs=neighbors
        )
