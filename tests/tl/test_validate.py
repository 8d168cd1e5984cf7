import numpy as np
import pytest
from helpers import refused, small, solved

import timo_sc as tm


@pytest.fixture
def moving():
    """Types on straight lines, sampled at uneven times."""
    adata = small(times=["0h", "6h", "1d"], n=450)
    hours = np.repeat([0, 6, 24], 450)
    adata.obsm["X_pca"] += (hours / 2)[:, None] * np.eye(3, 4)[adata.obs["kind"].cat.codes]
    tm.tl.timo(adata, groupby="kind")
    return adata


def test_straight_lines_are_predicted_better_than_by_either_baseline(moving):
    tm.tl.validate(moving)
    (row,) = tm.get.table(moving, "validate").itertuples()
    assert (row.time, row.best) == ("6h", True)
    assert abs(row.timo) < 0.005
    assert min(row.independent, row.nearest) > 0.03
    assert row.shift < 1e-6


def test_settings_are_compared_and_the_result_stays(moving):
    before = tm.get.coupling(moving, "0h", "6h")
    tm.tl.validate(moving, epsilon=[0.005, 5], lambda1=[0.1, np.inf], graining=[10, 40])
    table = tm.get.table(moving, "validate")
    assert len(table) == 8
    assert table.loc[table["best"], "timo"].item() == table["timo"].min()
    assert table.loc[table["best"], "epsilon"].item() == 0.005
    assert table.query("epsilon == 5")["shift"].min() > 0.4 > 0.05 > table.query("epsilon < 5")["shift"].max()
    assert tm.get.coupling(moving, "0h", "6h").equals(before)


def test_refusals(moving):
    two = solved(small(times=(0, 1)))
    with refused(two, "at least three"):
        tm.tl.validate(two)
    with refused(moving, "`epsilon` must be a positive"):
        tm.tl.validate(moving, epsilon=[0.1, 0])
    with refused(moving, "`graining` is empty"):
        tm.tl.validate(moving, graining=[])
