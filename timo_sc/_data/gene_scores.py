"""scanpy's gene scores, for a matrix that is read in slices."""

from __future__ import annotations

import numpy as np
import scanpy as sc
from anndata import AnnData
from scipy import sparse

from timo_sc._core.arrays import Floats, Ints

from .expression import Expression
from .messages import InputError
from .timeline import Timeline

_FEWEST_GENES = 25  # scanpy sorts them into as many bins


def gene_scores(expression: Expression, timeline: Timeline, sets: dict[str, Ints], n_cells: int) -> dict[str, Floats]:
    """Score the cells of a course for each set of genes. Other cells get NaN."""
    cells, genes = np.concatenate(timeline.cells), expression.genes.find(None)
    means = expression.mean(cells, genes)
    weights = np.column_stack([_weights(means, members, name) for name, members in sets.items()])
    scores = np.full((n_cells, len(sets)), np.nan)
    scores[cells] = 0
    for rows, columns, block in expression.blocks(cells, genes):
        scores[rows] += block @ weights[columns]
    return dict(zip(sets, scores.T, strict=True))


def _weights(means: Floats, members: Ints, name: str) -> Floats:
    """Find the weight of each gene in a score: the mean of the members less that of control genes.

    scanpy chooses the controls by the order of the genes' means alone. So it is given a stand-in with the same order,
    in which cell i expresses only gene i, and the score of that cell is the weight of that gene.
    """
    too_few = InputError(
        f"Among {len(means)} genes there are too few controls to score the {name} genes against. "
        f"Use all genes (perhaps `use_raw=True`), or pass an obs column of scores as `{name}`."
    )
    if len(means) < _FEWEST_GENES:
        raise too_few
    stand_in = AnnData(sparse.csr_matrix(sparse.vstack([sparse.identity(len(means)), sparse.csr_matrix(means)])))
    state = np.random.get_state()  # noqa: NPY002 (scanpy seeds the global generator, which is the user's)
    try:
        sc.tl.score_genes(stand_in, stand_in.var_names[members])
    except RuntimeError:
        raise too_few from None
    finally:
        np.random.set_state(state)  # noqa: NPY002
    return np.asarray(stand_in.obs["score"])[:-1]
