import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from seacells_peer import fit_ours, fit_package, objective, scatter
from simulations import blob

from timo_sc._core.arrays import group_means, standardised
from timo_sc._core.clustering import neighbors, partition
from timo_sc._core.clustering.kmeans import kmeans


def test_kernel_is_the_formula():
    points = blob(200, np.random.default_rng(0))
    distance = cdist(points, points)
    rank = distance.argsort(axis=1).argsort(axis=1)
    width = np.sort(distance, axis=1)[:, 7]
    expected = np.exp(-(distance**2) / np.outer(width, width)) * ((rank < 15) | (rank.T < 15))
    found = neighbors.adaptive_kernel(points, np.random.default_rng(0))
    np.testing.assert_allclose(found.toarray(), expected, atol=1e-5)


def test_approximate_search_finds_most_neighbours():
    points = standardised(blob(12_000, np.random.default_rng(0)))
    found, _ = neighbors.nearest(points, points, 15, np.random.default_rng(0))
    exact = cdist(points[:300], points).argsort(axis=1)[:, :15]
    assert np.mean([np.isin(row, hits).mean() for row, hits in zip(exact, found, strict=False)]) > 0.9
    assert (np.diff(np.sort(found, axis=1), axis=1) > 0).all()


@pytest.mark.parametrize(("n", "k"), [(1, 1), (64, 16), (65, 17), (300, 40)])
def test_a_search_among_few_references_is_exact(n, k):
    rng = np.random.default_rng(0)
    queries, references = blob(70, rng), blob(n, rng)
    found, squared = neighbors.nearest(queries, references, k, rng)
    np.testing.assert_allclose(squared, np.sort(cdist(queries, references))[:, :k] ** 2, rtol=1e-5)
    np.testing.assert_array_equal(found, cdist(queries, references).argsort(axis=1)[:, :k])


def test_a_stray_point_whose_list_is_too_short_still_gets_its_neighbours():
    rng = np.random.default_rng(0)
    points = np.vstack([blob(1_000, rng, dims=3), np.full((2, 3), 1_000, np.float32)])
    found, _ = neighbors.nearest(points[-1:], points, 15, rng, n_candidates=300)
    distances = cdist(points[-1:], points)[0]
    assert len(set(found[0])) == 15
    np.testing.assert_allclose(distances[found[0]], np.sort(distances)[:15], rtol=1e-3)


def test_kmeans_ends_with_each_point_nearest_to_its_own_mean():
    rng = np.random.default_rng(0)
    points = blob(1_000, rng, dims=5)
    labels = kmeans(points, 70, rng, rounds=100)
    np.testing.assert_array_equal(labels, cdist(points, group_means(points, labels, 70)).argmin(axis=1))


def test_a_cell_mixes_only_archetypes_that_it_touches():
    points = np.random.default_rng(0).standard_t(2, (2_000, 2))  # outliers, which no archetype explains
    kernel, model = fit_ours(points, 10)
    overlaps = (kernel @ kernel @ model.mixing).toarray()
    assert (overlaps.T[model.loadings[:10].nonzero()] > 0).all()


def test_fit_lies_on_the_simplex_and_its_objective_is_the_dense_one():
    kernel, model = fit_ours(blob(300, np.random.default_rng(1)), 10)
    dense, mixing, weights = kernel.toarray(), model.mixing.toarray(), model.loadings.toarray()
    loadings = weights[:10] + weights[10] / 10
    for factor in (mixing, loadings):
        np.testing.assert_allclose(factor.sum(axis=0), 1, atol=1e-5)
        assert factor.min() > -1e-6
    assert objective(kernel, model) == pytest.approx(np.linalg.norm(dense - dense @ mixing @ loadings), rel=1e-5)
    np.testing.assert_array_equal(model.labels, loadings.argmax(axis=0))


@pytest.mark.xdist_group("seacells")
@pytest.mark.filterwarnings("ignore")
def test_matches_the_seacells_package():
    points = blob(900, np.random.default_rng(2))
    (kernel, model), (their_kernel, their_objective, their_labels) = fit_ours(points, 30), fit_package(points, 30)
    assert abs(kernel - their_kernel).max() < 1e-4
    assert objective(their_kernel, model) < 1.01 * their_objective
    assert scatter(points, model.labels) < 1.02 * scatter(points, their_labels)


@given(st.integers(1, 120), st.floats(0, 1), st.integers(1, 120), st.sampled_from(["archetypes", "kmeans"]))
@settings(max_examples=80)
def test_every_metacell_has_cells(n, share, n_distinct, method):
    rng = np.random.default_rng(n)
    points = rng.normal(size=(n_distinct, 3))[rng.integers(n_distinct, size=n)]
    k = max(1, round(share * n))
    assert set(partition.partition(points, k, method, 0)) == set(range(k))


@given(st.lists(st.integers(1, 500), min_size=1, max_size=12), st.floats(0, 1))
def test_apportion(sizes, share):
    sizes, total = np.array(sizes), max(1, round(share * sum(sizes)))
    counts = partition.apportion(sizes, total)
    assert counts.sum() == max(total, len(sizes))
    assert ((counts >= 1) & (counts <= sizes)).all()


@pytest.mark.parametrize("spread", [1, 0], ids=["distinct", "identical"])
@pytest.mark.parametrize(("method", "total"), [("archetypes", 4_500), ("seacells", 100)])
def test_blocks_cover_a_large_group_once(spread, method, total):
    parts = partition.blocks(spread * blob(9_000, np.random.default_rng(0), dims=3), total, method, 0)
    np.testing.assert_array_equal(np.sort(np.concatenate([rows for rows, _ in parts])), np.arange(9_000))
    assert sum(k for _, k in parts) == total
    assert all(len(rows) <= 8_000 and k <= 500 for rows, k in parts)
