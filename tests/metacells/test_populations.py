"""Populations found without labels: one for each cloud of cells that stands apart at its time point."""

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData

import timo_sc as tm
from timo_sc._core.clustering import communities, density_dip


def cloud(n, at, seed, dims=20):
    """Cells with unit noise around positions on the first axis."""
    points = np.random.default_rng(seed).normal(size=(n, dims))
    points[:, 0] += at
    return points


def grouped(early, late, **options):
    """The obs of the early and of the late cells, with their metacells and populations."""
    obs = pd.DataFrame({"time": np.repeat([0, 1], [len(early), len(late)])}).rename(index=str)
    adata = AnnData(obs=obs, obsm={"X_pca": np.vstack([early, late])})
    tm.pp.metacells(adata, method="kmeans", n_jobs=1, **options)
    return adata.obs[: len(early)], adata.obs[len(early) :]


def populations(early, late, **options):
    return [obs["metacell_population"].cat.codes.to_numpy() for obs in grouped(early, late, **options)]


@pytest.mark.parametrize("dims", [2, 20])
def test_noise_is_one_population(dims):
    early, late = populations(cloud(400, 0, 0, dims), cloud(400, 0, 1, dims))
    assert len(set(early)) == len(set(late)) == 1


def test_a_continuum_is_one_population():
    along = np.random.default_rng(0).normal(0, 5, (2, 1_000))
    early, late = populations(cloud(1_000, along[0], 1), cloud(1_000, along[1], 2))
    assert len(set(early)) == len(set(late)) == 1


@pytest.mark.parametrize("sample_size", [20_000, 450], ids=["all cells", "a sample"])
def test_cells_that_resemble_a_later_type_by_chance_stay_with_their_own(monkeypatch, sample_size):
    monkeypatch.setattr(communities, "_SAMPLE_SIZE", sample_size)
    stem = cloud(600, 0, 0)
    assert (stem[:, 0] > 2.25).sum() >= 3  # nearer to the later type
    early, late = populations(stem, cloud(600, np.repeat([0, 4.5], 300), 1))
    assert len(set(early)) == 1
    old, new = np.bincount(late[:300]).argmax(), np.bincount(late[300:]).argmax()
    assert old != new
    assert np.mean(late == np.repeat([old, new], 300)) > 0.95


def test_the_fringe_of_a_population_gets_no_metacell_of_its_own():
    stem = cloud(300, 0, 0)
    stem[:3, 0] = 3.2
    early, _ = grouped(stem, cloud(300, 5.5, 1), resolution=0.5)
    assert early["metacell"].map(early["metacell"].value_counts()).iloc[:3].min() > 3


def test_a_few_cells_that_really_are_the_later_type_stand_apart():
    early, late = populations(cloud(404, np.repeat([10, 0], [4, 400]), 0), cloud(400, 10, 1))
    assert not set(early[:4]) & set(early[4:])
    assert len(set(early[4:])) == len(set(late)) == 1


def test_populations_are_numbered_by_size_without_gaps():
    at = np.repeat([0, 10, 20], [50, 300, 150])
    obs, _ = grouped(cloud(500, at, 0), cloud(500, at, 1))
    assert obs["metacell_population"].value_counts(sort=False).to_dict() == {
        "population 1": 300,
        "population 2": 150,
        "population 3": 50,
    }


@pytest.mark.parametrize("wild", [1e4, 1e15])
def test_a_wild_cell_does_not_hide_the_populations(wild):
    at = np.repeat([0, 10], 200)
    points = cloud(400, at, 0)
    points[0] = wild
    early, _ = populations(points, cloud(400, at, 1))
    assert len(set(early[1:200])) == len(set(early[200:])) == 1
    assert early[1] != early[-1]


@pytest.mark.parametrize("n", [1, 3, 100])
def test_identical_cells_are_one_population(n):
    early, late = populations(np.zeros((n, 3)), np.ones((n, 3)))
    assert len(set(early)) == len(set(late)) == 1


def test_directions_of_noise_are_shrunk():
    found = communities.find(cloud(1_000, np.repeat([0, 6], 500), 0), 1.0, 0)
    gains = np.diag(found.denoiser)
    assert gains[0] > 0.9
    assert gains[1:].max() < 0.6


def names_by_day(days):
    """The populations of the cells of each day."""
    obs = pd.DataFrame({"time": np.repeat(np.arange(len(days)), [len(day) for day in days])}).rename(index=str)
    adata = AnnData(obs=obs, obsm={"X_pca": np.vstack(days)})
    tm.pp.metacells(adata, method="kmeans", n_jobs=1)
    return adata.obs["metacell_population"].cat.codes.to_numpy().reshape(len(days), -1)


@pytest.mark.parametrize("step", [0.5, 1.5, 2.5])
def test_clouds_that_drift_keep_their_names(step):
    names = names_by_day([cloud(400, np.repeat([0, 40], 200) + step * day, day, dims=10) for day in range(6)])
    assert len(np.unique(names[:, :200])) == len(np.unique(names[:, 200:])) == 1
    assert names[0, 0] != names[0, -1]


def test_the_branches_of_a_cloud_that_drifts_and_splits_differ_in_name():
    names = names_by_day([cloud(400, np.repeat([-1, 1], 200) * 1.2 * day, day, dims=5) for day in range(5)])
    assert len(np.unique(names[0])) == 1
    assert not set(names[-1, :200]) & set(names[-1, 200:])


def test_clouds_of_types_do_not_depend_on_the_order_of_the_cells(monkeypatch):
    monkeypatch.setattr(density_dip, "_MOST_CELLS", 100)
    types = np.repeat(np.arange(12), 100)
    points = cloud(1_200, 2.8 * types + 20 * (types > 5), 0, dims=3)  # neighbours are on the verge of a dip
    orders = [np.random.default_rng(seed).permutation(1_200) for seed in range(4)]
    (clouds,) = {tuple(density_dip.of_types(points[order], types[order])) for order in orders}
    assert not set(clouds[:6]) & set(clouds[6:])


@pytest.mark.parametrize("seed", [0, 1, 3])
def test_the_last_cell_of_a_tail_is_no_population(seed):
    points = cloud(1_800, 1.5 * np.repeat(np.arange(6), 300), seed, dims=10)
    assert len(np.unique(names_by_day(np.split(points, 6)))) == 1


def test_one_cell_that_really_is_the_later_type_stands_apart():
    early, _ = populations(cloud(401, np.repeat([10, 0], [1, 400]), 0), cloud(400, 10, 1))
    assert early[0] not in early[1:]
