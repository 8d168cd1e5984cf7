from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from timo_sc._core.arrays import Floats, Ints
from timo_sc._core.statistics.association import spearman, spearman_of_means
from timo_sc._core.statistics.intervals import adjusted
from timo_sc._data import arguments, obs
from timo_sc._data.expression import Expression
from timo_sc._data.messages import InputError, Step
from timo_sc._store import layout, tables
from timo_sc._store.changes import Changes
from timo_sc._store.result import Result

_VALUES_AT_ONCE = 50_000_000


def growth_genes(
    adata: AnnData,
    genes: Sequence[str] | None = None,
    *,
    growth: str | Sequence[str] | None = None,
    level: Literal["cell", "metacell"] = "cell",
    layer: str | None = None,
    use_raw: bool = False,
    gene_symbols: str | None = None,
    key: str = "timo",
    copy: bool = False,
) -> AnnData | None:
    """Correlate growth rates with the expression of genes, at each time point.

    Parameters
    ----------
    adata
        An object that :func:`timo_sc.tl.timo` has run on.
    genes
        A gene set, such as proliferation and apoptosis markers; by default all genes. Another letter case
        is accepted where it is unambiguous, and absent genes are reported.
    growth
        The obs column of growth rates, or several to compare methods. By default TIMO's.
    level
        `"cell"` is the paper's test, and asks whether a gene follows growth more than it would if expression were
        shuffled among the cells. But the cells of a metacell share their growth rate and resemble each other, so
        nearly any gene that differs between metacells passes. `"metacell"` tests the means of metacells as well,
        and is the level to report.
    layer
        The layer to read instead of `X`. A MuData's genes are those of its modality `rna`, or of the only one with
        an `X`; `"other:X"` or `"other:counts"` names another.
    use_raw
        Read `adata.raw` instead.
    gene_symbols
        The column of `var` that names the genes, instead of `var_names`.
    key
        The `key_added` of :func:`timo_sc.tl.timo`.
    copy
        Return a copy instead of changing `adata`.

    Returns
    -------
    `None`, or the copy. `get.table(adata, "growth_genes")` then has, for each `growth` column, `time` and
    `gene`, the Spearman `correlation` over `n` cells or metacells, its `pvalue`, and `pvalue_adj`
    (Benjamini-Hochberg within the column and time point). They are NaN where either side is constant.
    A p-value is that of the usual t approximation or, if larger, the chance under shuffling of the cells.
    `attrs["level"]` records the level.

    Examples
    --------
    >>> adata = tm.datasets.simulate()
    >>> tm.tl.timo(adata, groupby="cell_type")
    >>> tm.tl.growth_genes(adata, level="metacell")
    >>> tm.get.table(adata, "growth_genes").shape
    (1200, 7)
    """
    changes, result = Changes(adata, copy=copy), Result(adata, key)
    arguments.choice("level", level, ("cell", "metacell"))
    names = list(dict.fromkeys(arguments.several(layout.growth_column(key) if growth is None else growth)))
    rates = {name: obs.numbers(adata, name, "growth") for name in names}
    expression = Expression(adata, layer, use_raw, gene_symbols)
    positions = expression.genes.find(genes)
    early = np.concatenate(result.timeline.cells[:-1])
    if not rates or not all(np.isfinite(values[early]).any() for values in rates.values()):
        raise InputError(
            f"`growth={growth!r}` has no values before the last time point. Pass a column of growth rates."
        )

    step = Step(f"correlating growth with {len(positions):,} genes")
    parts, gene_names = [], layout.texts(expression.genes.names[positions])
    for name, values in rates.items():
        for time, cells in enumerate(result.timeline.cells[:-1]):
            cells = cells[np.isfinite(values[cells])]
            if not len(cells):
                continue
            if level == "cell":
                correlation, pvalue, n = _by_cell(expression, cells, positions, values)
            else:
                correlation, pvalue, n = _by_metacell(expression, cells, positions, values, result.index)
            tests = {"correlation": correlation, "pvalue": pvalue, "pvalue_adj": adjusted(pvalue), "n": n}
            parts.append(pd.DataFrame({"growth": name, "time": time, "gene": gene_names, **tests}))
    table = pd.concat(parts, ignore_index=True).astype({"growth": "category", "gene": "category"})
    params = {
        "growth": layout.texts(names),
        "level": level,
        "layer": layer,
        "use_raw": use_raw,
        "gene_symbols": gene_symbols,
    }
    tables.keep(changes, result, "growth_genes", table, params, {})
    step.finished(f"uns[{key!r}]['growth_genes']")
    return changes.commit()


def _by_cell(expression: Expression, cells: Ints, genes: Ints, rates: Floats) -> tuple[Floats, Floats, int]:
    tests = [spearman(block, rates[cells]) for block in expression.batches(cells, genes, _VALUES_AT_ONCE)]
    correlation, pvalue = np.hstack(tests)
    return correlation, pvalue, len(cells)


def _by_metacell(
    expression: Expression, cells: Ints, genes: Ints, rates: Floats, metacells: Ints
) -> tuple[Floats, Floats, int]:
    _, first, codes, sizes = np.unique(metacells[cells], return_index=True, return_inverse=True, return_counts=True)
    labels = np.full(len(rates), -1)
    labels[cells] = codes
    means = expression.sums(labels, len(sizes), genes) / sizes[:, None]
    base = rates[cells[first]]  # averaging offsets keeps equal rates tied, whatever the sizes
    rate = base + np.bincount(codes, rates[cells] - base[codes]) / sizes
    histograms = expression.histograms(np.where(labels >= 0, 0, -1), genes)
    return *spearman_of_means(means, rate, sizes.astype(float), histograms), len(sizes)
