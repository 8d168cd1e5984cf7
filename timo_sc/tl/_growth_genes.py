from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from timo_sc._core.arrays import Floats, Ints
from timo_sc._core.statistics.intervals import adjusted
from timo_sc._data import arguments, obs
from timo_sc._data.expression import Expression
from timo_sc._data.messages import InputError, Step, listing, warn
from timo_sc._inference.genes import FEWEST_UNITS, Growth
from timo_sc._store import layout, tables
from timo_sc._store.changes import Changes
from timo_sc._store.result import Result
from timo_sc._warnings import SamplingWarning

# A cell has one or two thousand values that are not zero, so batches of this size take some 10 to 20 passes.
# The bounds keep a small course from paying for many batches, and a large one within about 1 GB.
_VALUES_PER_CELL, _FEWEST_VALUES, _MOST_VALUES = 100, 500_000, 30_000_000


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
        `"cell"` gives the paper's correlation, and asks whether the cells that express a gene grow more. The markers
        of a type that truly grows pass. `"metacell"` correlates the means of metacells, and asks whether a gene is
        more than such a marker: it must follow growth within types, or across many. Where growth varies mainly
        between fewer than six types, it gives correlations without p-values, and warns.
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
    A p-value is that of the usual t approximation or, if that is below 0.05, the largest of the stricter tests
    that :doc:`/genes` describes.
    `attrs["level"]` records the level.

    Examples
    --------
    >>> adata = tm.datasets.simulate()
    >>> tm.tl.timo(adata, groupby="cell_type")
    >>> tm.tl.growth_genes(adata)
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
    tested = {
        (name, time): own for name, values in rates.items() for time, own in _growth_by_time(result, name, values)
    }
    if level == "cell":
        tests = _by_cell(list(tested.values()), expression, positions)
    else:
        tests = [own.by_metacell(expression, positions, adata.n_obs) for own in tested.values()]
        _warn_of_few_units(result, tested)
    parts, gene_names = [], layout.texts(expression.genes.names[positions])
    for ((name, time), own), (correlation, pvalue) in zip(tested.items(), tests, strict=True):
        n = len(own.cells) if level == "cell" else int(own.metacells.max()) + 1
        columns = {"correlation": correlation, "pvalue": pvalue, "pvalue_adj": adjusted(pvalue), "n": n}
        parts.append(pd.DataFrame({"growth": name, "time": time, "gene": gene_names, **columns}))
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


def _growth_by_time(result: Result, name: str, rates: Floats) -> Iterator[tuple[int, Growth]]:
    """Yield the cells that have a rate, at each time point that has any."""
    cells_at, groupby = result.timeline.cells, result.default_groupby
    types = result.types(groupby).codes if obs.has_column(result.adata, groupby) else np.zeros(len(rates), int)
    estimated = any(name == layout.growth_column(key) for key in result.adata.uns)
    for time, (cells, later) in enumerate(pairwise(cells_at)):
        if len(cells := cells[np.isfinite(rates[cells])]):
            _, metacells = np.unique(result.index[cells], return_inverse=True)
            yield time, Growth(cells, rates[cells], metacells, types[cells], len(later) if estimated else None)


def _by_cell(tested: list[Growth], expression: Expression, genes: Ints) -> list[tuple[Floats, Floats]]:
    """Read a batch of genes for all time points together, since each batch may cost a pass over a file."""
    cells = np.unique(np.concatenate([own.cells for own in tested]))
    rows = [np.searchsorted(cells, own.cells) for own in tested]
    n_values = min(max(_VALUES_PER_CELL * len(cells), _FEWEST_VALUES), _MOST_VALUES)
    batches = [
        [own.by_cell(values[own_rows]) for own, own_rows in zip(tested, rows, strict=True)]
        for values in expression.batches(cells, genes, n_values)
    ]
    return list(map(tuple, np.concatenate(batches, axis=2)))


def _warn_of_few_units(result: Result, tested: dict[tuple[str, int], Growth]) -> None:
    lacking = {time: own.too_few_units for (_, time), own in tested.items() if own.too_few_units}
    if lacking:
        warn(
            f"At {listing(result.time_column(sorted(lacking)))}, growth varies mainly between fewer than "
            f"{FEWEST_UNITS} {' or '.join(sorted(set(map(str, lacking.values()))))}. That is too few to tell a gene of "
            "growth from a marker, so the correlations there have no p-values. `level='cell'` asks only whether the "
            "cells that express a gene grow more.",
            SamplingWarning,
        )
