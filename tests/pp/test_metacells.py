import numpy as np
import pandas as pd
import pytest
from helpers import refused, small, unchanged

import timo_sc as tm
from timo_sc._core.clustering import communities
from timo_sc._core.clustering.partition import scheduled_graining


def test_the_schedule():
    sizes = [99, 100, 999, 1_000, 9_999, 10_000, 99_999, 100_000]
    assert [scheduled_graining(n) for n in sizes] == [10, 20, 20, 30, 30, 50, 50, 75]


@pytest.mark.parametrize("method", ["archetypes", "kmeans"])
def test_counts_follow_the_time_point_and_metacells_stay_within_types(method):
    adata = small(n=1_200)[np.r_[:90, 1_200:1_800, 2_400:3_600]].copy()
    tm.pp.metacells(adata, groupby="kind", method=method)
    counts = adata.obs.groupby(["time", "kind"], observed=True)["metacell"].nunique()
    assert counts.tolist() == [3] * 3 + [10] * 3 + [13] * 3
    assert len(adata.obs["metacell"].cat.categories) == counts.sum()
    assert tm.metrics.metacell_quality(adata).query("time == 2")["compactness"].mean() < 2.6  # 4 for random cells


@pytest.mark.xdist_group("seacells")
@pytest.mark.parametrize(("n", "graining"), [(3, 1), (30, 5), (150, 25), (210, 10), (180, 2)])
def test_the_seacells_package_is_seeded_and_quiet_on_any_group(capfd, n, graining):
    adata, state = small(times=(0, 1), n=n, dims=8), np.random.get_state()[1].copy()  # noqa: NPY002
    first, second = (
        tm.pp.metacells(adata, groupby="kind", graining=graining, method="seacells", n_jobs=n_jobs, copy=True)
        for n_jobs in (1, 2)
    )
    pd.testing.assert_series_equal(first.obs["metacell"], second.obs["metacell"])
    assert first.obs["metacell"].nunique() == 2 * n // graining
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002
    out, err = capfd.readouterr()
    assert out == ""
    assert all(line.startswith("metacells") for line in err.replace("\r", "\n").split("\n") if line.strip())
    ours = tm.pp.metacells(adata, groupby="kind", graining=graining, copy=True)
    assert first.obs["metacell"].equals(ours.obs["metacell"]) == (n < 150)  # only small groups take our own solver


@pytest.mark.parametrize("groupby", ["kind", None])
def test_the_result_depends_on_the_seed_alone(groupby):
    adata, order = small(n=400), np.random.default_rng(0).permutation(1_200)

    def labels(cells=adata, **options):
        return tm.pp.metacells(cells, groupby=groupby, copy=True, **options).obs["metacell"].sort_index()

    with unchanged(adata):
        expected = labels(n_jobs=1)
    assert labels(n_jobs=2).equals(expected)
    assert labels(adata[order]).equals(expected)
    assert labels(rng=np.random.default_rng(0)).equals(expected)
    assert not labels(rng=1).equals(expected)


@pytest.mark.parametrize("sample_size", [20_000, 900], ids=["all cells", "a sample"])
def test_without_labels_rare_populations_are_respected(monkeypatch, sample_size):
    monkeypatch.setattr(communities, "_SAMPLE_SIZE", sample_size)
    adata = small(times=range(4), n=600, dims=20)
    adata = adata[(adata.obs["kind"] != "c") | (adata.obs["time"] == 3) | (np.arange(2_400) % 150 == 2)].copy()
    rare = (adata.obs["kind"] == "c") & (adata.obs["time"] < 3)

    def purity(**options):
        labels = tm.pp.metacells(adata, graining=60, copy=True, **options).obs["metacell"]
        return rare.groupby(labels, observed=True).transform("mean")[rare].mean()

    assert purity() > 0.75
    assert purity(resolution=None) < 0.5


def test_populations_stand_in_for_types_and_go_when_types_come():
    adata = small()
    tm.tl.timo(adata)
    assert tm.get.transitions(adata, 0, 1).index[0] == "population 1"
    assert "metacell_population" in tm.pp.metacells(adata, groupby="metacell_population", copy=True).obs
    tm.pp.metacells(adata, groupby="kind")
    assert "metacell_population" not in adata.obs


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"method": "leiden"}, "`method` must be one of 'archetypes', 'seacells', 'kmeans'"),
        ({"graining": 0}, "`graining` must be a number of at least 1"),
        ({"resolution": -1}, "`resolution`"),
        ({"n_pcs": 9}, "`n_pcs=9`.*only 4"),
        ({"groupby": "type"}, "`groupby='type'`.*'kind'"),
        ({"use_rep": "X_scvi"}, "'X_scvi'.*'X_pca'"),
        ({"key_added": "time"}, "would overwrite"),
        ({"key_added": "a/b"}, "without slashes"),
        ({"n_jobs": 0}, "`n_jobs`"),
        ({"rng": "seed"}, "`rng`"),
    ],
)
def test_bad_arguments(options, match):
    adata = small()
    with refused(adata, match):
        tm.pp.metacells(adata, **options)
