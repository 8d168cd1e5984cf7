from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from scipy import sparse

from timo_sc._core.arrays import Floats
from timo_sc._data import arguments
from timo_sc._data.arguments import Seed
from timo_sc._data.messages import InputError

_DAYS = (0, 2, 4, 6, 8)
# Each lineage: its type on each day, and how its numbers multiply over each interval.
_LINEAGES = {
    "A1": (("Stem", "Stem", "A", "A1", "A1"), (1.5, 2.0, 1.5, 2.0)),
    "A2": (("Stem", "Stem", "A", "A2", "A2"), (1.5, 2.0, 1.5, 1.0)),
    "B": (("Stem", "Stem", "B", "B", "B"), (1.5, 2.0, 2.5, 1.5)),
    "Support": (("Support",) * 5, (1.0, 1.0, 0.8, 0.5)),
}
_PARENTS = {"A": "Stem", "B": "Stem", "A1": "A", "A2": "A"}
_TYPES = ("Stem", "A", "B", "A1", "A2", "Support")
_PROGRAM_SIZE = 15
_STRENGTH = 2.0


def simulate(
    n_cells: int | Sequence[int] = 600,
    *,
    n_genes: int = 300,
    split: float = 0.7,
    priming: float = 0.5,
    noise: float = 0.3,
    rng: Seed = 0,
) -> AnnData:
    """Simulate a branching time course whose lineage and growth are known.

    Over days 0, 2, 4, 6 and 8, `Stem` cells become `A` or `B`, and `A` becomes `A1` or `A2`, while
    an unrelated `Support` population dwindles. Each type switches on 15 genes. Before a branching,
    cells already express some of the programme of the type that they will become: these genes are
    the planted drivers. Counts are Poisson, then normalised and logged.

    Parameters
    ----------
    n_cells
        Cells per day: one number, or five.
    n_genes
        The number of genes, at least 90. Those beyond the programmes are noise.
    split
        The share of `Stem` cells that become `A`.
    priming
        How much of its next programme a cell expresses before it branches. At 0 nothing gives its fate away.
    noise
        The standard deviation of each cell's log expression rates.
    rng
        A seed or a generator.

    Returns
    -------
    An AnnData with sparse log-normalised `X` and these fields:

    `obs["day"]`, `obs["cell_type"]`, `obsm["X_pca"]`
        What an experiment would give.
    `obs["true_fate"]`, `obs["true_growth_rate"]`
        The type that each cell's descendants have on day 8, and its relative growth over the next interval.
    `var["program"]`
        The type that switches each gene on, or `"none"`.
    `uns["lineage_edges"]`
        The true `parent` and `child` of each change of type.

    Examples
    --------
    >>> tm.datasets.simulate(100).obs["day"].unique().tolist()
    [0, 2, 4, 6, 8]
    """
    sizes = [arguments.count("n_cells", size, 10) for size in arguments.several(n_cells)]
    if len(sizes) not in (1, len(_DAYS)):
        raise InputError(f"`n_cells` must be one number or {len(_DAYS)}, one for each day, not {len(sizes)}.")
    n_genes = arguments.count("n_genes", n_genes, len(_TYPES) * _PROGRAM_SIZE)
    split, priming = arguments.within("split", split, 0, 1), arguments.within("priming", priming, 0, 1)
    noise = arguments.within("noise", noise, 0)
    generator = np.random.default_rng(arguments.seed(rng))

    program = np.minimum(np.arange(n_genes) // _PROGRAM_SIZE, len(_TYPES))
    baseline = generator.normal(0, 0.5, n_genes)
    shares = np.array([0.3 * split, 0.3 * split, 0.6 * (1 - split), 0.4])
    factors = np.array([(*growth, np.nan) for _, growth in _LINEAGES.values()])
    frames, blocks = [], []
    for t, size in enumerate(np.broadcast_to(sizes, len(_DAYS))):
        lineage = generator.choice(len(shares), size, p=shares)
        activity = np.array([_activity(path, t, priming) for path, _ in _LINEAGES.values()])
        rates = np.exp(
            baseline + _STRENGTH * activity[:, program][lineage] + generator.normal(0, noise, (size, n_genes))
        )
        counts = generator.poisson(rates * (1_000 / rates.sum(axis=1, keepdims=True)))
        blocks.append(
            sparse.csr_matrix(np.log1p(counts * (1_000 / counts.sum(axis=1, keepdims=True))), dtype=np.float32)
        )
        growth = factors[:, t] / (shares @ factors[:, t])
        columns = {
            "day": _DAYS[t],
            "cell_type": pd.Categorical([path[t] for path, _ in _LINEAGES.values()], _TYPES)[lineage],
            "true_fate": pd.Categorical.from_codes(lineage, list(_LINEAGES)),
            "true_growth_rate": growth[lineage],
        }
        frames.append(pd.DataFrame(columns))
        shares = shares * growth

    obs = pd.concat(frames, ignore_index=True).rename(index="cell_{}".format)
    var = pd.DataFrame({"program": pd.Categorical.from_codes(program, [*_TYPES, "none"])}).rename(
        index="gene_{}".format
    )
    matrix = sparse.vstack(blocks, format="csr")
    edges = pd.DataFrame({"parent": list(_PARENTS.values()), "child": list(_PARENTS)})
    components = sc.pp.pca(matrix, n_comps=30, svd_solver="covariance_eigh" if n_genes <= 1_000 else "arpack")
    return AnnData(matrix, obs, var, uns={"lineage_edges": edges}, obsm={"X_pca": components})


def _activity(path: tuple[str, ...], t: int, priming: float) -> Floats:
    """Give the activity of each programme, and of none, in a lineage at time `t`."""
    activity = dict.fromkeys([*_TYPES, None], 0.0)
    now = path[t]
    for age, ancestor in enumerate(reversed(list(dict.fromkeys(path[: t + 1])))):
        activity[ancestor] = 0.6**age  # earlier programmes fade, and keep relatives alike
    if upcoming := [later for later in path[t:] if later != now]:
        activity[upcoming[0]] = priming / path[t:].count(now)
    return np.array(list(activity.values()))
