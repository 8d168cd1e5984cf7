import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from clonal import crossed, with_sisters
from helpers import refused, solved

import timo_sc as tm


@pytest.fixture
def few():
    """Clone 0: a, b → a, a. Clone 1: a → b, b. Clone 2: b → nothing. Clone 3 has no early cell."""
    obs = {"day": [0] * 4 + [1] * 5, "kind": list("ababaabbb"), "clone": [0, 0, 1, 2, 0, 0, 1, 1, 3]}
    return AnnData(obs=pd.DataFrame(obs).rename(index=str))


def scored(adata, values):
    table = pd.DataFrame(values, ["a", "b"], ["a", "b"])
    return tm.metrics.clone_agreement(adata, "clone", tables={("0", 1): table}, groupby="kind").iloc[0]


def test_errors_are_those_worked_out_on_paper(few):
    """The links are [[1, 2], [1, 0]] / 4. Sisters are as often alike as not, so both rows predict 0.2, 0.3."""
    scores = scored(few, np.eye(2))  # columns that sum to 1 get the shares of the late types
    assert scores["n_clones"] == 2
    assert scores["growth_error"] == pytest.approx(1)
    assert scores["ancestry_error"] == pytest.approx(0.3) == scores["ancestry_independent"]
    assert scores["fate_error"] == pytest.approx((2 * (2 / 3 - 0.6) + 0.6) / 3) == scores["fate_staying"]


def test_without_sisters_the_links_are_the_truth(few):
    few.obs["clone"] = [0, 1, 2, 3, 0, 1, 2, 2, 4]
    exact = scored(few, [[1, 2], [1, 0]])
    np.testing.assert_allclose(exact[["ancestry_error", "growth_error", "fate_error"]].astype(float), 0, atol=1e-12)
    assert exact["ancestry_staying"] == pytest.approx(0.75)
    assert scored(few, np.eye(2))["growth_error"] == pytest.approx(0.7 / 0.5)


def test_the_true_table_scores_better_than_the_links_themselves():
    adata = with_sisters()
    adata.obs = adata.obs.rename(columns={"time": "day"})
    assert scored(adata, np.eye(2))["ancestry_error"] < 0.04
    assert scored(adata, [[0.745, 0.255], [0.255, 0.745]])["ancestry_error"] > 0.1


def test_a_result_scores_as_its_tables_do():
    adata = solved(crossed(times=(0, 1, 2)))
    adata.obs.loc[adata.obs["time"] == 2, "clone"] = -1
    scores = tm.metrics.clone_agreement(adata, "clone")
    assert scores["n_clones"].tolist() == [60, 0]
    assert scores["ancestry_error"].tolist() == pytest.approx([1, np.nan], abs=0.02, nan_ok=True)
    tables = {pair: tm.get.transitions(adata, *pair, normalize="target").iloc[::-1] for pair in [(0, 1), (1, 2)]}
    pd.testing.assert_frame_equal(tm.metrics.clone_agreement(adata, "clone", tables=tables), scores)


def test_scoring_on_the_clones_that_were_given_warns():
    adata = crossed()
    clone = adata.obs["clone"]
    adata.obs["even"], adata.obs["odd"] = clone.where(clone % 2 == 0), clone.where(clone % 2 == 1)
    solved(adata, clone_key="even")
    assert tm.metrics.clone_agreement(adata, "odd")["ancestry_error"].item() < 0.1
    with pytest.warns(UserWarning, match="barcodes of 180 of the cells"):
        tm.metrics.clone_agreement(adata, "clone")


def test_refusals(few):
    with refused(few, "rows of the table"):
        scored(few, [[0.5, 0.5], [0.9, 0.1]])
    with refused(few, "has 'x', but the types"):
        tm.metrics.clone_agreement(few, "clone", tables={(0, 1): pd.DataFrame({"x": [1]}, ["a"])}, groupby="kind")
    with refused(few, "Run `tm.tl.timo` first"):
        tm.metrics.clone_agreement(few, "clone")
    few.obs["clone"] += 10 * few.obs["day"]
    with refused(few, "nothing can be scored"):
        scored(few, np.eye(2))


def test_percentages_are_taken_as_shares(few):
    by_target = np.array([[0.9, 0.3], [0.1, 0.7]])
    pd.testing.assert_series_equal(scored(few, 100 * by_target), scored(few, by_target))
    with refused(few, "rows of the table"):
        scored(few, 100 * by_target.T)


def test_a_label_for_no_barcode_does_not_decide_the_scores():
    adata = solved(crossed(n=360))
    unmarked = np.tile(np.arange(360) >= 120, 2)
    adata.obs["clean"], adata.obs["zero"] = (np.where(unmarked, code, adata.obs["clone"] + 1) for code in (-1, 0))
    with pytest.warns(UserWarning, match="One clone has 67%.*left out"):
        scores = tm.metrics.clone_agreement(adata, "zero")
    pd.testing.assert_frame_equal(scores, tm.metrics.clone_agreement(adata, "clean"))
    with pytest.warns(UserWarning, match="One clone has 67%.*left out"):
        tm.tl.validate(adata, clone_key="zero")
    np.testing.assert_allclose(tm.get.table(adata, "validate")["ancestry_error"], scores["ancestry_error"], atol=1e-6)
