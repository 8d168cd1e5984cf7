"""What happens to a result when the object is saved, reordered, relabelled or changed."""

import subprocess
import sys
from contextlib import nullcontext
from itertools import pairwise
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_tables, doubts_ignored, refused, saved, small, solved, tables, unchanged

import timo_sc as tm
from timo_sc._core.transport import solver
from timo_sc._model.fit import fit
from timo_sc._store.result import Result


@pytest.mark.parametrize("form", ["h5ad", "zarr"])
def test_everything_survives_saving(full, tmp_path, form):
    back = saved(full, tmp_path, form)
    assert_same_tables(tables(full), tables(back))
    for adata in (full, back):
        tm.tl.bootstrap(adata, n_boot=5)
        tm.tl.compare_conditions(adata, "arm", n_boot=5)
        tm.tl.validate(adata, graining=15)
        tm.tl.fates(adata, 4)
    assert_same_tables(tables(full), tables(back))
    assert sorted(back.obs) == sorted(full.obs)
    assert len(tm.pl.intervals(saved(back, tmp_path, form))) == 2


@pytest.mark.parametrize("form", ["h5ad", "zarr"])
def test_many_time_points_and_odd_labels_survive_saving(tmp_path, form):
    times = [f"day {i}" for i in range(13)]
    adata = small(times, n=30, genes=2)
    adata.obs["kind"] = np.tile(np.array(["T/NK $", "_细胞 2", None], object), 130)
    tm.tl.timo(adata, groupby="kind", lambda1=np.inf, scale_cost=None, epsilon=1)
    tm.tl.bootstrap(adata, n_boot=3)
    tm.tl.fates(adata)
    tm.tl.driver_genes(adata)
    back = saved(adata, tmp_path, form)
    assert list(back.uns["timo"]["time_points"]) == times
    assert_same_tables(
        *({"edges": tm.get.transition_edges(x), "drivers": tm.get.table(x, "driver_genes")} for x in (adata, back))
    )


def test_dates_are_stored_as_text(tmp_path):
    adata = solved(small(pd.to_datetime(["2024-01-30", "2024-02-01", "2024-02-05"])))
    expected = tm.get.growth(adata, per="time")["growth"]
    adata.obs["time"] = adata.obs["time"].astype(str)  # anndata cannot write dates
    np.testing.assert_allclose(tm.get.growth(saved(adata, tmp_path, "h5ad"), per="time")["growth"], expected)


def test_a_saved_result_is_readable_without_the_package(full, tmp_path):
    full.write_h5ad(tmp_path / "full.h5ad")
    code = (
        "import sys, anndata; sys.modules['timo_sc'] = None; "
        "pair = anndata.read_h5ad('full.h5ad').uns['timo']['couplings']['000']; "
        "print(pair['source'], pair['source_labels'][0], round(pair['matrix'].sum(), 9))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True).split() == ["0", "0_0", "1.0"]


@pytest.mark.parametrize("version", [1, 2, 3])
def test_every_released_format_opens_whole(version):
    adata = ad.read_h5ad(Path(__file__).parent / "data" / f"format_{version}.h5ad")
    assert adata.uns["timo"]["format_version"] == version
    outdated = pytest.warns(UserWarning, match="0.1.0 stored these p-values") if version == 1 else nullcontext()
    with unchanged(adata), outdated:
        found = tables(adata)
    for name, expected in adata.uns["expected"].items():
        numbers = found[name].reset_index(drop=True).rename_axis(columns=None)[expected.columns]
        assert_same_tables({name: expected}, {name: numbers})
    as_released = ["se", "ci_low", "ci_high"] if version < 3 else ["low", "high", "verdict"]
    assert found["edges"].columns[5:8].tolist() == as_released


def test_format_1_can_be_worked_on_and_gives_the_released_couplings(tmp_path):
    adata = ad.read_h5ad(Path(__file__).parent / "data" / "format_1.h5ad")
    released = tm.get.coupling(adata, 0, 8)
    assert tm.get.diagnostics(adata)["converged"].all()
    tm.tl.bootstrap(adata, n_boot=5)
    tm.tl.validate(adata, graining=15)
    adata = saved(adata, tmp_path, "h5ad")
    pd.testing.assert_frame_equal(tm.get.coupling(adata, 0, 8), released)
    with doubts_ignored():
        tm.tl.timo(adata)
    assert adata.uns["timo"]["format_version"] == 3
    pd.testing.assert_frame_equal(tm.get.coupling(adata, 0, 8), released, atol=1e-8)


def test_format_2_is_solved_again_under_the_model_that_it_stored():
    adata = ad.read_h5ad(Path(__file__).parent / "data" / "format_2.h5ad")
    result = Result(adata, "timo")
    with pytest.warns(tm.TimoWarning, match="sisters: run `tm.tl.timo` again"):
        again = fit(result.course, result.model, n_jobs=1)
    for stored, pair in zip(result.pairs, again.pairs, strict=True):
        np.testing.assert_allclose(pair.matrix.toarray(), stored.matrix.toarray(), atol=1e-4)
    assert tm.get.transition_edges(adata).attrs["missing"] == ["tl.sensitivity"]  # its ranges certify nothing
    with pytest.warns(tm.TimoWarning, match="sisters"):
        tm.tl.sensitivity(adata, n_seeds=0, n_jobs=1)
    assert "verdict" in tm.get.growth(adata)


def test_reordering_cells_is_harmless(full):
    assert_same_tables(tables(full), tables(full[np.random.default_rng(0).permutation(full.n_obs)]))


def test_renaming_is_harmless(full):
    before = tables(full)
    new = {"Stem": "z", "A": "y", "B": "x", "A1": "w", "A2": "v", "Support": "u"}
    full.obs["cell_type"] = full.obs["cell_type"].astype(str).map(new)
    full.obs["day"] = "D" + full.obs["day"].astype(str)
    full.obs["metacell"] = "m" + full.obs["metacell"].astype(str)
    full.obs["arm"] = full.obs["arm"].map({"control": "wt", "treated": "ko"})
    full.obs_names = [f"new{i}" for i in range(full.n_obs)]
    edges = tm.get.transition_edges(full).set_index(["source_time", "source", "target"])
    old = before["edges"]
    rows = list(zip("D" + old["source_time"].astype(str), old["source"].map(new), old["target"].map(new), strict=True))
    np.testing.assert_allclose(edges.loc[rows].iloc[:, 1:], old.iloc[:, 4:])
    assert tm.get.coupling(full, "D0", "D4").index.tolist() == ("m" + before["coupling"].index).tolist()
    assert tm.get.table(full, "driver_genes")["fate"].tolist() == before["driver_genes"]["fate"].map(new).tolist()
    assert tm.get.table(full, "compare_conditions").attrs["conditions"] == ["wt", "ko"]


def test_other_types_get_no_stale_intervals_or_tables(full):
    full.obs["cell_type"] = full.obs["cell_type"].astype(str).replace({"A2": "A1"})
    assert "se" not in tm.get.transition_edges(full)
    assert "se" not in tm.get.growth(full)
    assert "se" in tm.get.growth(full, by="metacell")
    with refused(full, "Run `tm.tl.driver_genes` again"):
        tm.get.table(full, "driver_genes")


CHANGES = {
    "subset": lambda adata: adata[1:].copy(),
    "a time point dropped": lambda adata: adata[adata.obs["day"] < 8].copy(),
    "metacells rebuilt": lambda adata: tm.pp.metacells(adata, groupby="cell_type", rng=1),
    "embedding changed": lambda adata: adata.obsm["X_pca"].__setitem__((5, 0), 0),
    "embedding truncated": lambda adata: adata.obsm.update(X_pca=adata.obsm["X_pca"][:, :5]),
    "a cell moved in time": lambda adata: setattr(adata, "obs", adata.obs.assign(day=np.roll(adata.obs["day"], 1))),
    "times reversed": lambda adata: setattr(adata, "obs", adata.obs.assign(day=8 - adata.obs["day"])),
    "index dropped": lambda adata: adata.obs.__delitem__("timo_index"),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_stale_result_says_to_solve_again(full, change):
    adata = CHANGES[change](full) or full
    for function in (tm.get.transition_edges, tm.get.metacells, tm.pl.growth_variance, tm.tl.bootstrap, tm.tl.fates):
        with refused(adata, "Run `tm.tl.timo` again"):
            function(adata)


def test_tables_outlive_the_embedding_but_solving_does_not(full):
    expected = tm.get.transition_edges(full)
    del full.obsm["X_pca"]
    pd.testing.assert_frame_equal(tm.get.transition_edges(full), expected)
    with refused(full, "'X_pca' is gone"):
        tm.tl.bootstrap(full)


def test_solving_again_removes_what_was_derived(full, tmp_path):
    adata = saved(full, tmp_path, "h5ad")
    with doubts_ignored():
        tm.tl.timo(adata, epsilon=0.01)
    assert set(adata.uns["timo"]) == {"format_version", "params", "time_points", "couplings"}
    assert set(adata.obs.filter(like="timo")) == {"timo_growth_rate", "timo_index"}


@pytest.mark.parametrize("function", [tm.get.transition_edges, tm.get.growth, tm.get.cellrank_kernel, tm.tl.bootstrap])
def test_reading_first_or_from_a_newer_version(function):
    adata = small()
    with refused(adata, "Run `tm.tl.timo` first"):
        function(adata)
    solved(adata).uns["timo"] = {"format_version": 4}
    with refused(adata, "format version 4.*upgrade"):
        function(adata)


@pytest.mark.parametrize("failure", [KeyboardInterrupt, MemoryError])
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_an_interrupt_or_a_failing_worker_leaves_the_object_as_it_was(full, monkeypatch, failure, n_jobs):
    fresh = tm.datasets.simulate(50)
    del fresh.obsm["X_pca"]

    def fail(*_):
        raise failure

    monkeypatch.setattr(solver, "solve", fail)
    for adata, function in ((fresh, tm.tl.timo), (full, tm.tl.timo), (full, tm.tl.bootstrap), (full, tm.tl.validate)):
        with unchanged(adata), pytest.raises(failure):
            function(adata, n_jobs=n_jobs)


@pytest.mark.filterwarnings("ignore:.*(contradicts the numbers|As in the call before)")
@pytest.mark.parametrize("time_points", [[0, 2, 4], [4, 2, 0]])
def test_chosen_time_points_are_followed_through_renaming(time_points):
    adata = small(times=[0, 2, 4, 6])
    tm.tl.timo(adata, groupby="kind", use_rep=dict.fromkeys(pairwise(time_points), "X_pca"), time_points=time_points)
    expected, renamed = tm.get.transition_edges(adata)["probability"], [2 * time for time in time_points]
    adata.obs["time"] = 2 * adata.obs["time"]
    assert tm.metrics.metacell_quality(adata)["time"].unique().tolist() == renamed
    np.testing.assert_allclose(tm.get.transition_edges(adata)["probability"], expected)
    assert tm.tl.timo(adata, copy=True).uns["timo"]["time_points"] == renamed
    adata.obs["metacell"] = adata.obs["metacell"].cat.rename_categories(lambda name: f"m{name}")
    with refused(adata, "recorded time points.*time_points="):
        tm.tl.timo(adata)


def test_correcting_the_order_of_categories_makes_the_result_stale():
    adata = solved(small(pd.Categorical(["PS", "HF", "NP"], ["PS", "HF", "NP"], ordered=True)))
    adata.obs["time"] = adata.obs["time"].cat.reorder_categories(["PS", "NP", "HF"])
    with refused(adata, "another order"):
        tm.get.transition_edges(adata)


def test_cells_that_trade_conditions_within_a_metacell_make_the_comparison_stale(full):
    full.obs["arm"] = full.obs.groupby("metacell", observed=True)["arm"].transform(lambda arm: np.roll(arm, 1))
    with refused(full, "Run `tm.tl.compare_conditions` again"):
        tm.get.table(full, "compare_conditions")
