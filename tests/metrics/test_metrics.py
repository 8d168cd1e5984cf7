import numpy as np
import pandas as pd
import pytest
from helpers import refused, small, solved
from scipy.spatial.distance import cdist

import timo_sc as tm
from timo_sc._data.messages import InputError

TABLES = {
    ("t0", "t1"): pd.DataFrame([[0.96, 0.6, 0.5], [0.04, 0.4, 0.5]], ["a", "b"], ["a", "c", "new"]),
    ("t1", "t2"): pd.DataFrame([[0.1, 0.0], [0.1, 0.4], [0.0, 0.4]], ["a", "c", "new"], ["a", "c"]),
}


def test_curated_accuracy_by_hand():
    first, second = (0.96 + 0.6) / 1.96, 1 / 2
    scores = tm.metrics.curated_accuracy(TABLES, [("a", "c")])
    np.testing.assert_allclose(scores[["n_source_types", "n_left_out", "accuracy"]], [[2, 1, first], [3, 0, second]])
    assert tm.metrics.curated_accuracy(TABLES, [("a", "c")], by="stage")["accuracy"].item() == pytest.approx(
        (2 * first + 3 * second) / 5
    )
    assert tm.metrics.curated_accuracy(TABLES, {"a": "c"}, skip_orphans=False)["accuracy"][0] == pytest.approx(
        1.56 / 2.96
    )
    staged = tm.metrics.curated_accuracy(
        TABLES, [("a", "c")], stages={"early": ["t0", "t1"], "late": ["t1"]}, by="stage"
    )
    assert dict(zip(staged["stage"], staged["accuracy"], strict=True)) == pytest.approx(
        {"early": first, "late": second}
    )


def test_germ_layer_accuracy_by_hand():
    layers = {"a": "ecto", "b": "meso", "c": "meso", "new": None}
    np.testing.assert_allclose(tm.metrics.germ_layer_accuracy(TABLES, layers)["accuracy"], [1.36 / 1.96, 1 / 1.5])
    assert tm.metrics.germ_layer_accuracy(TABLES, layers, exceptions=[("a", "c")])["accuracy"][0] == 1


def test_our_result_scores_as_its_tables_do():
    adata = solved(epsilon=1)
    tables = {pair: tm.get.transitions(adata, *pair, normalize="target") for pair in ((0, 1), (1, 2))}
    scores = tm.metrics.curated_accuracy(adata, [("a", "b")])
    pd.testing.assert_frame_equal(scores, tm.metrics.curated_accuracy(tables, [("a", "b")]))
    assert scores["accuracy"].between(0.5, 0.9).all()


def test_tables_that_would_be_misread_are_refused():
    with pytest.raises(InputError, match=r"rows.*sum to 1"):
        tm.metrics.curated_accuracy(
            {pair: table.div(table.sum(axis=1), axis=0) for pair, table in TABLES.items()}, [("a", "c")]
        )
    with pytest.raises(InputError, match="names none of the types"):
        tm.metrics.curated_accuracy(TABLES, [("A", "C")])
    with pytest.raises(InputError, match="more than one layer"):
        tm.metrics.germ_layer_accuracy(TABLES, pd.DataFrame([("a", 1), ("a", 2)]))


def test_growth_distortion_of_any_column():
    adata = solved()
    adata.obs["other"] = np.random.default_rng(0).random(270)
    for column in ("other", "timo_growth_rate"):
        table = tm.metrics.growth_distortion(adata, column)
        np.testing.assert_allclose(
            table["variance"], adata.obs[:180].groupby(["time", "kind"], observed=True)[column].var(ddof=0)
        )
    assert (table[["n_cells", "n_metacells"]] == [30, 3]).all(axis=None)


def test_metacell_quality_by_hand():
    adata = small()
    with refused(adata, "Run `tm.pp.metacells` first"):
        tm.metrics.metacell_quality(adata)
    adata.obs["mixed"] = np.arange(270) % 4 == 0
    table = tm.metrics.metacell_quality(adata, groupby="mixed", metacell_key="own").query("time == 0")
    cells = pd.DataFrame(adata.obsm["X_pca"][:90]).groupby(adata.obs["own"].to_numpy()[:90])
    np.testing.assert_allclose(table["compactness"], cells.var(ddof=0).sum(axis=1))
    np.testing.assert_allclose(table["separation"], np.sort(cdist(cells.mean(), cells.mean(), "sqeuclidean"))[:, 1])
    share = adata.obs[:90].groupby("own")["mixed"].mean()
    np.testing.assert_allclose(table["purity"], np.maximum(share, 1 - share))


def test_integer_types_match_a_table_that_missing_values_made_float():
    numbers = {"a": 0, "b": 1, "c": 2, "new": 3}
    tables = {pair: table.rename(index=numbers, columns=numbers) for pair, table in TABLES.items()}
    found = tm.metrics.curated_accuracy(tables, pd.DataFrame([(np.nan, 0), (0, 2)]))
    pd.testing.assert_frame_equal(found, tm.metrics.curated_accuracy(TABLES, [("a", "c")]))
