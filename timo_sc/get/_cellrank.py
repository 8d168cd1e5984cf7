from __future__ import annotations

import contextlib
import functools
import io
import warnings
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from timo_sc._data import arguments, obs
from timo_sc._data.course import MAX_ENTRIES
from timo_sc._data.messages import InputError, NotFoundError, listing
from timo_sc._data.storage import in_memory, matrix_of, obsm_keys
from timo_sc._store.result import Result

from . import _walk
from ._metacells import aggregate

if TYPE_CHECKING:
    from cellrank.kernels import PrecomputedKernel, RealTimeKernel

_TIME_KEY = "timo_time_index"


def cellrank_kernel(
    adata: AnnData,
    level: Literal["metacell", "cell"] = "metacell",
    *,
    growth_weighted: bool = False,
    self_transitions: Literal["similarity", "uniform", "diagonal"] = "similarity",
    layer: str | None = None,
    groupby: str | None = None,
    key: str = "timo",
) -> RealTimeKernel | PrecomputedKernel:
    """Hand the couplings to CellRank, as a kernel over the metacells or the cells. Needs the `cellrank` extra.

    Parameters
    ----------
    adata
        An object that :func:`timo_sc.tl.timo` has run on.
    level
        `"metacell"` is exact and small. `"cell"` is over `adata` itself, so it adds to velocity and connectivity
        kernels, and CellRank's defaults, which are made for many cells, fit it. Each cell has an even sample of at
        most 128 of its moves.
    growth_weighted
        False is CellRank's convention: the walk goes to a random child at each step, so its fates ignore how much
        each branch grows later. True follows a random one of the last descendants, as :func:`timo_sc.tl.fates` and
        :func:`timo_sc.get.transitions` do. With two time points they are the same.
    self_transitions
        How the last time point moves within itself: slowly and to similar cells, to any with equal probability, or
        not at all. GPCCA can find terminal states only with `"similarity"`; with `"diagonal"`, every cell of the
        last time point must be set as terminal.
    layer
        The layer to average over the metacells instead of `X`.
    groupby
        The obs column of cell types; by default the recorded one.
    key
        The `key_added` of :func:`timo_sc.tl.timo`.

    Returns
    -------
    A kernel with its transition matrix computed.

    For metacells, a `RealTimeKernel` of the unpruned couplings. Its `adata` is that of :func:`timo_sc.get.metacells`,
    with the time points numbered in `obs["timo_time_index"]`; in the order of the cells if each is a metacell.
    GPCCA takes `n_cells=30` rows for each state, more than a type may have metacells: lower it, or use cells.

    For cells, a `PrecomputedKernel` over `adata`, or over a light copy if there is no `X`, which CellRank needs. Its
    `plot_projection` draws each cell's mean move. That of a sum of kernels is CellRank's own, which sees only the
    moves between neighbours.

    Examples
    --------
    The types of the last time point are known, so name them as the terminal states. Cells there without a label
    need one first:

    >>> adata = tm.datasets.simulate()
    >>> tm.tl.timo(adata, groupby="cell_type")
    >>> kernel = tm.get.cellrank_kernel(adata, level="cell", growth_weighted=True)
    >>> final = adata.obs["cell_type"].where(adata.obs["day"] == 8).cat.remove_unused_categories()
    >>> from cellrank.estimators import GPCCA
    >>> estimator = GPCCA(kernel).set_terminal_states(final)  # doctest: +SKIP
    >>> estimator.compute_fate_probabilities()  # doctest: +SKIP
    """
    arguments.choice("level", level, ("metacell", "cell"))
    arguments.choice("self_transitions", self_transitions, ("similarity", "uniform", "diagonal"))
    result = Result(adata, key)
    arguments.extra("cellrank", "cellrank", "`get.cellrank_kernel`")
    if self_transitions != "diagonal" and (n_last := len(result.sizes[-1])) ** 2 > MAX_ENTRIES:
        raise InputError(
            f"The last time point has {n_last:,} metacells, so moves among them would pass the limit of "
            "5e8 entries. Pass `self_transitions='diagonal'`, or build fewer metacells."
        )
    final = _walk.final_moves(result.pairs[-1].target_centroids, self_transitions)
    walk = _walk.over_metacells(result, _walk.steps(result, weighted=growth_weighted), final)
    if level == "metacell":
        return _metacell_kernel(result, walk, aggregate(result, layer, "mean", groupby))

    # Within a metacell the cells are lined up by type, so that a sample of them has the metacell's own mixture.
    order = np.argsort(np.asarray(adata.obs_names), kind="stable")
    if groupby is not None or obs.has_column(adata, result.default_groupby):
        order = order[np.argsort(result.types(groupby).codes[order], kind="stable")]
    moves = _walk.over_cells(result, walk, order, self_transitions)
    with warnings.catch_warnings(action="ignore"):
        from cellrank.kernels import PrecomputedKernel

    kernel = PrecomputedKernel(sparse.csr_matrix(moves), adata=_for_cellrank(adata), backward=False)
    kernel.plot_projection = functools.partial(_plot_projection, kernel)
    return kernel


def _for_cellrank(adata: AnnData) -> AnnData:
    """Give the object itself, or a stand-in if it lacks the `X` that CellRank's estimators need."""
    if matrix_of(adata) is not None:
        return adata
    arrays = {name: in_memory(adata.obsm[name]) for name in obsm_keys(adata) if name in adata.obsm}
    palettes = {name: value for name, value in adata.uns.items() if name.endswith("_colors")}
    empty = sparse.csr_matrix((adata.n_obs, 1), dtype=np.float32)
    return AnnData(empty, in_memory(adata.obs).copy(), uns=palettes, obsm=arrays, obsp=dict(adata.obsp))


def _metacell_kernel(result: Result, walk: sparse.csr_array, nodes: AnnData) -> RealTimeKernel:
    if nodes.X is None:  # CellRank's estimators need one
        nodes.X = np.zeros(nodes.shape, np.float32)
    time = np.repeat(np.arange(len(result.sizes)), [len(sizes) for sizes in result.sizes])
    nodes.obs[_TIME_KEY] = pd.Categorical(time)  # CellRank sorts the time labels itself, so it gets numbers
    used = result.index >= 0
    if used.sum() == nodes.n_obs:  # CellRank would add such a kernel to one over `adata`, row by row
        order, names = result.index[used], result.adata.obs_names[used]
        nodes, walk, time = nodes[order].copy(), walk[order][:, order], time[order]
        if names.is_unique:
            nodes.obs_names = names
    couplings = {}
    for t in range(len(result.pairs)):
        rows = walk[time == t]
        onward = rows[:, time == t + 1]
        # A dead end first moves within its time point; CellRank would make its empty row uniform.
        couplings[t, t + 1] = sparse.csr_matrix(onward + rows[:, time == t] @ onward)
    with warnings.catch_warnings(action="ignore"), contextlib.redirect_stderr(io.StringIO()):
        from cellrank.kernels import RealTimeKernel

        kernel = RealTimeKernel(nodes, time_key=_TIME_KEY, couplings=couplings)
        kernel.compute_transition_matrix(threshold=None, self_transitions="diagonal")  # which also labels the couplings
    kernel.transition_matrix = sparse.csr_matrix(walk)
    return kernel


def _plot_projection(
    kernel: PrecomputedKernel,
    basis: str = "umap",
    key_added: str | None = None,
    recompute: bool = False,
    stream: bool = True,
    connectivities: Any = None,
    **options: Any,
) -> Any:
    """Plot each cell's mean move on an embedding, with the arguments of CellRank's `plot_projection`.

    CellRank's own projection looks only along the edges of a neighbour graph, and few of those join two time points.
    """
    if connectivities is None:
        adata, name, basis = kernel.adata, key_added or "T_fwd", basis.removeprefix("X_")
        if (stored := next((key for key in (f"X_{basis}", basis) if key in adata.obsm), None)) is None:
            raise NotFoundError(f"`basis={basis!r}` is not in `adata.obsm`, which has {listing(adata.obsm)}.")
        points = np.asarray(adata.obsm[stored], float)
        # CellRank and scVelo take the arrows from these fields if they are there.
        adata.obsm[f"{name}_{basis}"], recompute = kernel.transition_matrix @ points - points, False
        drawn = adata.uns.setdefault(f"{name}_params", {})
        drawn["embeddings"] = sorted({*drawn.get("embeddings", ()), basis})
    return type(kernel).plot_projection(kernel, basis, key_added, recompute, stream, connectivities, **options)
