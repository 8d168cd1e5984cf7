"""Small barcoded courses: one in which transport is wrong, and one in which sisters mislead."""

import numpy as np
from helpers import blobs, small

#: The joint mass of the types a, b and c in `crossed`.
CROSSED = np.roll(np.eye(3), 1, axis=1) / 3


def crossed(times=(0, 1), n=180, n_clones=60):
    """The types keep their place, yet the clones show that a becomes b, b becomes c and c becomes a."""
    adata = small(times=times, n=n)
    adata.obs["clone"] = (np.tile(np.arange(n), len(times)) - np.repeat(np.arange(len(times)), n)) % n_clones
    return adata


def with_sisters(n_clones=1_500, seed=0):
    """Clones of about 3 cells a day. Each cell is an a with its clone's chance, and no cell changes type."""
    rng = np.random.default_rng(seed)
    adata = blobs({time: {"a": (6 * n_clones // 4, 0, 3), "b": (6 * n_clones // 4, 0, -3)} for time in (0, 1)})
    leaning = np.where(np.arange(n_clones) % 2, 0.85, 0.15)
    chances = {"a": leaning, "b": 1 - leaning}
    for (_, kind), cells in adata.obs.groupby(["time", "kind"]):
        adata.obs.loc[cells.index, "clone"] = rng.choice(n_clones, len(cells), p=chances[kind] / chances[kind].sum())
    adata.obs["own"] = np.arange(adata.n_obs) // (n_clones // 4)
    return adata
