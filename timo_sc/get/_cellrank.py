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

from timo_sc._core.arrays import Ints
from timo_sc._data import arguments, obs
from timo_sc._data.course import MAX_ENTRIES
from timo_sc._data.messages import InputError, NotFoundError, listing
from timo_sc._data.storage import Dataset, in_memory, matrix_of
from timo_sc._store.layout import plain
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

    Under the robust model these are the diffuse couplings that :func:`timo_sc.tl.fates` follows.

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
        The layer to average over the metacells instead of `X`. For a MuData, `"other:X"` names another modality.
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

    For cells, a `PrecomputedKernel` over `adata`, or over a light copy if that is lazy or has no `X`. For a MuData
    the copy is of the modality with the genes, in its order. The kernel's `plot_projection` draws each cell's mean
    move. That of a sum of kernels is CellRank's own, which sees only the moves between neighbours.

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
    modality, cells = _modality(result, layer)
    if level == "metacell":
        walk = _walk.over_metacells(result, weighted=growth_weighted, final=self_transitions)
        return _metacell_kernel(result, walk, aggregate(result, layer, "mean", groupby), cells)

    # The cells are lined up by type, so that an even sample of them has the right mixture.
    order = np.argsort(np.asarray(adata.obs_names)[cells], kind="stable")
    if groupby is not None or obs.has_column(result.data, result.default_groupby):
        order = order[np.argsort(result.types(groupby).codes[cells][order], kind="stable")]
    walk = _walk.over_cells(
        result, result.index[cells], np.argsort(order), weighted=growth_weighted, final=self_transitions
    )
    with warnings.catch_warnings(action="ignore"):
        from cellrank.kernels import PrecomputedKernel

    kernel = PrecomputedKernel(
        sparse.csr_matrix(walk), adata=_for_cellrank(result.data, modality, cells), backward=False
    )
    kernel.plot_projection = functools.partial(_plot_projection, kernel)
    return kernel


def _modality(result: Result, layer: str | None) -> tuple[str, Ints]:
    """Choose the modality that CellRank works on, that of the genes or else of the embedding, and give its cells."""
    data = result.data
    names = [place[0] for key in result.choice.keys[0] if (place := data.place(key)) and place[0]]
    with contextlib.suppress(*([InputError] if layer is None else [])):
        names.insert(0, data.gene_modality(layer)[0])
    for name in names:
        rows = data.rows(name)
        if rows is None:
            return name, np.arange(data.n_obs)
        if rows[result.index >= 0].min() >= 0:
            return name, np.argsort(rows)[np.count_nonzero(rows < 0) :]
    return "", np.arange(data.n_obs)


def _for_cellrank(data: Dataset, modality: str, cells: Ints) -> AnnData:
    """Give the object itself if CellRank can use it, or else a light AnnData that shares its matrices."""
    whole, part = data.source, data.part(modality)
    matrix = matrix_of(part)
    if part is whole and matrix is not None and isinstance(part.obs, pd.DataFrame):
        return whole
    table = in_memory(part.obs).copy()
    arrays = {inner: in_memory(part.obsm[inner]) for name, inner in data.arrays.values() if name == modality}
    for key, (name, _) in data.columns.items() if modality else ():
        if name in ("", modality) and key not in table:
            table[key] = data.column(key).array[cells]
    for key, (name, _) in data.arrays.items() if modality else ():
        if name == "" and key not in arrays and isinstance(whole.obsm[key], np.ndarray):
            arrays[key] = whole.obsm[key][cells]
    entries = {**data.uns, **part.uns}
    uns = {name: plain(entries[name]) for name in entries if name.endswith("_colors") or name == "neighbors"}
    fields = {"uns": uns, "obsm": arrays, "obsp": {name: in_memory(graph) for name, graph in part.obsp.items()}}
    if matrix is None:  # CellRank's estimators need one
        return AnnData(sparse.csr_matrix((len(cells), 1), dtype=np.float32), table, **fields)
    layers = {name: values for name, values in part.layers.items() if name is not None}
    out = AnnData(matrix, table, in_memory(part.var), layers=layers, **fields)
    if part.raw is not None and isinstance(part.raw.var, pd.DataFrame):
        out.raw = AnnData(part.raw.X, var=part.raw.var)
    return out


def _metacell_kernel(result: Result, walk: sparse.csr_array, nodes: AnnData, cells: Ints) -> RealTimeKernel:
    if nodes.X is None:  # CellRank's estimators need one
        nodes.X = np.zeros(nodes.shape, np.float32)
    time = np.repeat(np.arange(len(result.sizes)), [len(sizes) for sizes in result.sizes])
    nodes.obs[_TIME_KEY] = pd.Categorical(time)  # CellRank sorts the time labels itself, so it gets numbers
    used = cells[result.index[cells] >= 0]
    if len(used) == nodes.n_obs:  # CellRank would add such a kernel to one over `adata`, row by row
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
