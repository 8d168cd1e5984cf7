import numpy as np
import pytest
from helpers import small

import timo_sc as tm
from timo_sc._core.clustering import partition
from timo_sc._metacells import grouping


@pytest.mark.parametrize(
    ("sizes", "expected"),
    [
        ([140, 1, 1, 1, 1, 1, 1, 1], [7, 1, 1, 1, 1, 1, 1, 1]),
        ([29, 28, 27, 26], [2, 2, 1, 1]),  # one by one, they would get 4 where 5.5 are due
        ([3, 2], [1, 1]),
    ],
    ids=["stray cells", "a shared total", "only stray cells"],
)
def test_communities_get_a_fair_share(sizes, expected):
    assert grouping.planned(np.array(sizes), 20, each_on_its_own=False).tolist() == expected


def test_groups_that_are_cut_keep_their_counts_and_their_types(monkeypatch):
    monkeypatch.setitem(partition._BLOCK_CELLS, "archetypes", 60)
    adata = small(times=(0, 1), n=600)[np.r_[:120, 600:1_200]].copy()
    tm.pp.metacells(adata, groupby="kind", graining=10, n_jobs=1)
    counts = adata.obs.groupby(["time", "kind"], observed=True)["metacell"].nunique()
    assert counts.tolist() == [4] * 3 + [20] * 3
    assert len(adata.obs["metacell"].cat.categories) == counts.sum()
