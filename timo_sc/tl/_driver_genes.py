from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from timo_sc._core.arrays import Floats, Ints
from timo_sc._core.statistics.intervals import adjusted
from timo_sc._core.transport.chain import DIES_OUT
from timo_sc._data import arguments, obs, selection
from timo_sc._data.expression import Expression
from timo_sc._data.messages import InputError, Step, listing, warn
from timo_sc._inference.genes import drivers
from timo_sc._store import layout, tables
from timo_sc._store.changes import Changes
from timo_sc._store.result import Result
from timo_sc._warnings import SamplingWarning

_COLUMNS = ("score", "effect", "correlation", "pvalue")


def driver_genes(
    adata: AnnData,
    fates: Any = None,
    *,
    target: Any = None,
    source: Any = None,
    groups: Any = None,
    genes: Sequence[str] | None = None,
    layer: str | None = None,
    use_raw: bool = False,
    gene_symbols: str | None = None,
    groupby: str | None = None,
    key: str = "timo",
    copy: bool = False,
) -> AnnData | None:
    """Rank genes by how their expression in earlier cells goes with a later fate.

    The cells of a metacell share their fate, so each metacell is one observation: its mean expression
    is regressed on its fate probability, weighted by its size. Over several time points each has its own
    intercept, so a gene does not score by merely changing with time. Metacells that die out before
    `target`, with under 1% of the mean number of descendants, have no fate and get no weight.

    The p-value is the largest of three: that of the t test, and the chances of so strong a slope if expression
    were shuffled among the cells, or among the metacells, of each time point. A fate that sets only one
    metacell apart gets effects but no p-values, with a warning. No test knows that fates were themselves inferred
    from expression, nor that cells share a sample: a small p-value says that a gene marks the cells that are given
    this fate, not that it causes it.

    Parameters
    ----------
    adata
        An object that :func:`timo_sc.tl.timo` has run on, with log-normalised expression.
    fates
        A cell type at `target`, or several, each ranked on its own. By default all. A group of types counts as one
        fate: `[["A1", "A2"], "B"]`, or with names of your own `{"A": ["A1", "A2"], "B": "B"}`.
    target
        The time point of the fates; by default the last.
    source
        The earlier time point whose cells are tested, or several. By default all before `target`.
    groups
        Test only cells of these types, such as the uncommitted progenitors.
    genes
        The genes to test; by default all.
    layer
        The layer to read instead of `X`. A MuData's genes are those of its modality `rna`, or of the only one with
        an `X`; `"other:X"` or `"other:counts"` names another.
    use_raw
        Read `adata.raw` instead.
    gene_symbols
        The column of `var` that names the genes, instead of `var_names`.
    groupby
        The obs column of cell types; by default the recorded one.
    key
        The `key_added` of :func:`timo_sc.tl.timo`.
    copy
        Return a copy instead of changing `adata`.

    Returns
    -------
    `None`, or the copy. `get.table(adata, "driver_genes")` then lists, for each `fate`, every `gene` from the
    highest `score` down, with its `effect` (the change in expression from probability 0 to 1), `correlation`,
    `pvalue` and `pvalue_adj` (Benjamini-Hochberg within the fate). The score is the effect over the sum of its
    standard error and the median gene's, so that a barely expressed gene does not lead by chance.

    Examples
    --------
    >>> adata = tm.datasets.simulate()
    >>> tm.tl.timo(adata, groupby="cell_type")
    >>> tm.tl.driver_genes(adata, "B", source=2, target=4, groups="Stem")
    >>> top = tm.get.table(adata, "driver_genes")["gene"][:10]
    >>> set(adata.var["program"][top])
    {'B'}
    """
    changes, result = Changes(adata, copy=copy), Result(adata, key)
    types, timeline, stop = result.types(groupby), result.timeline, selection.final(result.timeline, target)
    times = list(range(stop))
    if source is not None:
        times = sorted({timeline.span(label, timeline.labels[stop])[0] for label in arguments.several(source)})
    wanted = selection.fates_at(timeline, fates, stop, types)
    expression = Expression(adata, layer, use_raw, gene_symbols)
    positions = expression.genes.find(genes)

    time_of_metacell = np.repeat(np.arange(len(result.sizes)), [len(sizes) for sizes in result.sizes])
    tested = (result.index >= 0) & np.isin(time_of_metacell, times)[result.index]
    if groups is not None:
        tested &= np.isin(types.codes, [types.find(name) for name in arguments.several(groups)])
    chosen = np.unique(result.index[tested])
    if not _enough(time_of_metacell[chosen]):
        raise InputError(
            f"Only {len(chosen)} metacells are chosen, too few to test genes on. Widen `source` or `groups`, "
            "or build smaller metacells with a lower `graining`."
        )
    probabilities, descendants = _fate_probabilities(result, types, list(wanted.values()), stop)
    metacells = chosen[descendants[chosen] >= DIES_OUT]

    step = Step(f"testing {len(positions):,} genes on {len(metacells):,} metacells")
    if _enough(time_of_metacell[metacells]):
        labels = np.where(tested & np.isin(result.index, metacells), np.searchsorted(metacells, result.index), -1)
        fits = drivers(expression, positions, labels, time_of_metacell[metacells], probabilities[metacells])
        _warn_of_untested(dict(zip(wanted, fits, strict=True)))
    else:
        fits = [dict.fromkeys(_COLUMNS, np.full(len(positions), np.nan))] * len(wanted)
        warn(
            f"Only {len(metacells)} of the {len(chosen)} chosen metacells leave descendants at "
            f"{timeline.labels[stop]}, too few to test genes on, so the table holds NaN. Widen `source` or `groups`.",
            SamplingWarning,
        )

    codes, labellings, extra = _stored_fates(types, wanted)
    names = layout.texts(expression.genes.names[positions])
    parts = [
        pd.DataFrame({"fate": code, "gene": names, **fit, "pvalue_adj": adjusted(fit["pvalue"])})
        for code, fit in zip(codes, fits, strict=True)
    ]
    ranked = [part.sort_values("score", ascending=False, kind="stable") for part in parts]
    table = pd.concat(ranked, ignore_index=True).astype({"gene": "category"})
    params = {
        "target": str(timeline.labels[stop]),
        "source": layout.texts(result.time_column(times)),
        "groupby": types.key,
        "layer": layer,
        "use_raw": use_raw,
        "gene_symbols": gene_symbols,
        "n_metacells": len(metacells),
    }
    tables.keep(changes, result, "driver_genes", table, params, labellings, extra)
    step.finished(f"uns[{key!r}]['driver_genes']")
    return changes.commit()


def _enough(times: Ints) -> bool:
    """Tell whether metacells of these time points leave a degree of freedom after the intercepts and the slope."""
    return len(times) >= len(set(times)) + 2


def _warn_of_untested(fits: dict[Any, dict[str, Floats]]) -> None:
    flat = [fate for fate, fit in fits.items() if np.isnan(fit["effect"]).all()]
    if flat:
        warn(f"The chosen metacells do not differ in their probability of {listing(flat)}, so it has no drivers.")
    if rare := [
        fate for fate, fit in fits.items() if np.isnan(fit["pvalue"]).all() and fit["effect"].any() and fate not in flat
    ]:
        warn(
            f"The probability of {listing(rare)} sets only one metacell apart, too few for a test, so the "
            "genes are ranked without p-values. Join related `fates` in a group, or use a lower `graining`.",
            SamplingWarning,
        )


def _fate_probabilities(result: Result, types: obs.Labels, fates: list[Ints], stop: int) -> tuple[Floats, Floats]:
    """Give the fates of each metacell before `stop`, and its descendants per cell relative to its time point's."""
    present, shares = result.composition(stop, types)
    membership = np.column_stack([np.isin(present, codes) for codes in fates]).astype(float)
    pulled = result.cell_chain.pull(shares @ membership, 0, stop)
    probabilities = np.vstack([pulled[time][0] for time in range(stop)])
    return probabilities, np.concatenate([pulled[time][1] / result.chain.proportions[time] for time in range(stop)])


def _stored_fates(types: obs.Labels, fates: dict[Any, Ints]) -> tuple[list[int], dict[str, obs.Labels], dict[str, Any]]:
    """Give the code of each fate in the table, the labellings that the table rests on, and the members of groups."""
    named_by_user = [name != selection.fate_name(types.names[codes]) for name, codes in fates.items()]
    if not any(named_by_user) and all(len(codes) == 1 for codes in fates.values()):
        return [codes[0] for codes in fates.values()], {"types": types}, {}
    # Groups are in no column of obs. A name that the user chose stays, and any other follows those of its members.
    groups = obs.Labels("", np.zeros_like(types.codes), pd.Index(layout.texts(fates)), has_missing=False)
    members = [codes[:0] if keep else codes for codes, keep in zip(fates.values(), named_by_user, strict=True)]
    return list(range(len(fates))), {"types": groups, "members": types}, {"members": layout.numbered(members)}
