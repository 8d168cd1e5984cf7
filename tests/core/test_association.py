import numpy as np
import pytest
from scipy import sparse, stats

from timo_sc._core.statistics import association


def spearman(genes, values):
    return association.spearman(association.ranked(genes), association.centred_ranks(values))


def test_spearman_equals_scipy_with_ties_zeros_and_negative_values():
    rng = np.random.default_rng(0)
    genes = rng.integers(-2, 4, (60, 8)) * (rng.random((60, 8)) < np.linspace(0.1, 1, 8))
    values = rng.integers(5, size=60).astype(float)
    correlation, pvalue = spearman(sparse.csc_array(np.c_[genes, np.zeros(60), np.ones(60)]), values)
    expected = [stats.spearmanr(gene, values) for gene in genes.T]
    np.testing.assert_allclose(correlation, [test.statistic for test in expected] + [np.nan] * 2)
    np.testing.assert_allclose(pvalue, [test.pvalue for test in expected] + [np.nan] * 2)


def test_a_perfect_order_of_four_is_not_significant():
    _, pvalue = spearman(sparse.csc_array(np.arange(4.0)[:, None]), np.arange(4.0))
    assert pvalue == pytest.approx([2 / 24])


def test_regression_equals_weighted_least_squares():
    rng = np.random.default_rng(0)
    x, y, weights, strata = rng.random(30), rng.normal(size=30), rng.uniform(1, 5, 30), np.arange(30) % 3
    design = np.c_[x, np.eye(3)[strata]] * np.sqrt(weights)[:, None]
    coefficients, residual, *_ = np.linalg.lstsq(design, y * np.sqrt(weights))
    t = coefficients[0] / np.sqrt(residual[0] / 26 * np.linalg.inv(design.T @ design)[0, 0])
    fit = association.regress(y[:, None], association.centred(x, weights, strata), weights, strata)
    found = [fit[name].item() for name in ("effect", "pvalue", "score")]
    np.testing.assert_allclose(found, [coefficients[0], 2 * stats.t.sf(abs(t), 26), t / 2])


def test_a_quantity_that_clusters_share_is_tested_on_their_means():
    rng, clusters = np.random.default_rng(0), np.repeat(np.arange(12), 5)
    values, gene = rng.random(12)[clusters], rng.normal(size=60)
    x = association.centred_ranks(values)
    pvalue = association.clustered_pvalue(association.ranked(gene[:, None]), x, clusters)
    assert pvalue == pytest.approx([stats.pearsonr(x[::5], stats.rankdata(gene).reshape(12, 5).mean(axis=1)).pvalue])
