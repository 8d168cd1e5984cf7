import numpy as np
import pytest
from helpers import cell_chain, refused, small, solved
from scipy import stats

import timo_sc as tm


def test_planted_drivers_rank_first(simulated):
    tm.tl.driver_genes(simulated, ["A", "B"], target=4, groups="Stem")
    for fate, ranking in tm.get.table(simulated, "driver_genes").groupby("fate"):
        assert set(simulated.var["program"][ranking["gene"][:15]]) == {fate}
        assert ranking["pvalue_adj"][:15].max() < 1e-6
        assert ranking["effect"][:15].min() > 0.2


def test_without_drivers_false_discoveries_stay_at_the_stated_rate():
    found, pvalues = [], []
    for seed in range(20):
        adata = tm.datasets.simulate(500, priming=0, rng=seed)
        tm.tl.timo(adata, groupby="cell_type", time_points=[2, 4])
        tm.tl.driver_genes(adata, "A", groups="Stem")
        table = tm.get.table(adata, "driver_genes")
        found.append((table["pvalue_adj"] < 0.05).any())
        pvalues += table["pvalue"].tolist()
    assert sum(found) <= 3  # 1 is expected
    assert np.mean(np.array(pvalues) < 0.05) == pytest.approx(0.05, abs=0.015)


def test_driver_effects_equal_the_cell_level_regression_but_count_metacells():
    adata = solved(small(genes=3), epsilon=0.3)
    tm.tl.driver_genes(adata, "a", source=0)
    table = tm.get.table(adata, "driver_genes").set_index("gene")
    joint = cell_chain(adata, [0, 1, 2])
    fate = joint @ (adata.obs["kind"][180:] == "a") / joint.sum(axis=1)
    for gene, values in adata.to_df()[:90].items():
        assert table.loc[gene, "effect"] == pytest.approx(stats.linregress(fate, values).slope, abs=1e-5)
    r = table["correlation"].abs()
    np.testing.assert_allclose(table["pvalue"], 2 * stats.t.sf(r * np.sqrt(7 / (1 - r**2)), 7))


def test_drivers_that_cannot_be_tested(simulated):
    with refused(simulated, "no cells of 'Stem' at 8"):
        tm.tl.driver_genes(simulated, "Stem")
    with refused(simulated, "Only 0 metacells"):
        tm.tl.driver_genes(simulated, "B", source=0, groups="A")
    with refused(simulated, "`layer='counts'`"):
        tm.tl.driver_genes(simulated, layer="counts")
    with pytest.warns(UserWarning, match="do not differ in their probability of 'Support'"):
        tm.tl.driver_genes(simulated, "Support", source=6, groups="A1")
    adata = solved()
    with refused(adata, "no `adata.X`"):
        tm.tl.driver_genes(adata)


@pytest.mark.parametrize("level", ["cell", "metacell"])
def test_growth_genes_equal_scipy(level):
    adata = solved(small(genes=6))
    adata.layers["smooth"] = adata.X * np.random.default_rng(0).random(adata.shape)
    adata.obs["other"] = np.where(np.arange(270) % 9, np.random.default_rng(1).random(270), np.nan)
    tm.tl.growth_genes(adata, growth=["timo_growth_rate", "other"], level=level, layer="smooth")
    table = tm.get.table(adata, "growth_genes")
    assert len(table) == 2 * 2 * 6
    for (growth, time), rows in table.groupby(["growth", "time"]):
        values = adata.to_df("smooth").assign(rate=adata.obs[growth])[adata.obs["time"] == time].dropna()
        values = values.groupby(adata.obs["own"]).mean() if level == "metacell" else values
        tests = [stats.spearmanr(values[gene], values["rate"]) for gene in rows["gene"]]
        np.testing.assert_allclose(rows["correlation"], [test.statistic for test in tests], atol=1e-12)
        np.testing.assert_allclose(rows["pvalue_adj"], stats.false_discovery_control([test.pvalue for test in tests]))
        assert (rows["n"] == len(values)).all()


def test_growth_that_varies_only_by_rounding_goes_with_no_gene():
    adata = solved(small(genes=6), lambda1=np.inf)
    tm.tl.growth_genes(adata)
    assert tm.get.table(adata, "growth_genes")["pvalue"].isna().all()
