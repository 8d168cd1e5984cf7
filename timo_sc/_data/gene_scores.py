"""scanpy's gene scores on the scale of log counts per 10,000, for a matrix that is read in slices."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scanpy as sc
from anndata import AnnData
from scipy import sparse

from timo_sc._core.arrays import Floats, Ints

from .expression import Expression
from .messages import InputError, note, warn
from .timeline import Timeline

_FEWEST_GENES = 25  # scanpy sorts them into as many bins
_TOTAL = 10_000  # the counts per cell that the curves of Schiebinger et al. were chosen for
_SAME_TOTAL = 0.02  # allows for rounding, and for a few genes dropped after normalising
_HARMLESS_FACTOR = 2  # a total off by this much moves a score by about a third
_CONSEQUENCE = "the scores will be far off the scale that the rates assume"


def gene_scores(expression: Expression, timeline: Timeline, sets: dict[str, Ints], n_cells: int) -> dict[str, Floats]:
    """Score the cells of a course for each set of genes. Other cells get NaN."""
    cells, genes = np.concatenate(timeline.cells), expression.genes.find(None)
    if len(genes) < _FEWEST_GENES:
        raise _too_few(len(genes), next(iter(sets)))
    convert = _conversion(expression, cells)
    means = np.zeros(len(genes))
    for rows, columns, block in expression.blocks(cells, genes):
        means[columns] += np.ones(len(rows)) @ convert(block) / len(cells)
    weights = np.column_stack([_weights(means, members, name) for name, members in sets.items()])
    scores = np.full((n_cells, len(sets)), np.nan)
    scores[cells] = 0
    for rows, columns, block in expression.blocks(cells, genes):
        scores[rows] += convert(block) @ weights[columns]
    return dict(zip(sets, scores.T, strict=True))


def _conversion(expression: Expression, cells: Ints) -> Callable[[Any], Any]:
    """Find what turns the values into ln(1 + counts per 10,000). If nothing does, leave them and warn."""
    sample = expression.sample(cells)
    sample = sample[abs(sample).sum(axis=1) > 0]
    if not sample.nnz or expression.warn_if_unlogged(sample, _CONSEQUENCE):
        return lambda block: block
    if sample.min() < 0:
        problem = "has negative values, as after `scanpy.pp.scale`"
    else:
        for base in (np.e, 2, 10):
            low, total, high = np.quantile((sample * np.log(base)).expm1().sum(axis=1), [0.05, 0.5, 0.95])
            if high - low <= _SAME_TOTAL * total:
                if base == np.e and abs(total / _TOTAL - 1) <= _SAME_TOTAL:
                    return lambda block: block
                note(f"converting from logarithms to base {base:.3g} of counts per {total:,.0f}")
                return partial(_rescaled, log_base=float(np.log(base)), factor=float(_TOTAL / total))
        low, high = np.quantile(sample.expm1().sum(axis=1), [0.05, 0.95])
        if low >= _TOTAL / _HARMLESS_FACTOR and high <= _TOTAL * _HARMLESS_FACTOR:
            return lambda block: block
        problem = (
            f"is not on the scale of log counts per {_TOTAL:,}: the cells' totals run from {low:.3g} to {high:.3g}"
        )
    warn(
        f"The expression {problem}, so {_CONSEQUENCE}. Pass all genes after `scanpy.pp.normalize_total` and "
        "`scanpy.pp.log1p` alone, as `X`, as a `layer` or with `use_raw=True`."
    )
    return lambda block: block


def _rescaled(block: Any, log_base: float, factor: float) -> Any:
    return np.log1p(np.expm1(block * log_base) * factor)


def _weights(means: Floats, members: Ints, name: str) -> Floats:
    """Find the weight of each gene in a score: the mean of the members less that of control genes.

    scanpy chooses the controls by the order of the genes' means alone. So it is given a stand-in with the same order,
    in which cell i expresses only gene i, and the score of that cell is the weight of that gene.
    """
    stand_in = AnnData(sparse.csr_matrix(sparse.vstack([sparse.identity(len(means)), sparse.csr_matrix(means)])))
    state = np.random.get_state()  # noqa: NPY002 (scanpy seeds the global generator, which is the user's)
    try:
        sc.tl.score_genes(stand_in, stand_in.var_names[members])
    except RuntimeError:
        raise _too_few(len(means), name) from None
    finally:
        np.random.set_state(state)  # noqa: NPY002
    return np.asarray(stand_in.obs["score"])[:-1]


def _too_few(n_genes: int, name: str) -> InputError:
    return InputError(
        f"Among {n_genes} genes there are too few controls to score the {name} genes against. "
        f"Use an object with all genes, or pass an obs column of scores as `{name}`."
    )
