import numpy as np
import pandas as pd
import pytest
from anndata import AnnData, read_h5ad
from helpers import doubts_ignored, refused, small, solved
from simulations import experiment
from uncertainty import coverage, errors

import timo_sc as tm
from timo_sc._core.statistics.intervals import FITTED_METACELLS
from timo_sc._inference.draws import Units


def test_error_falls_with_the_root_of_the_number_of_cells():
    table = errors(12, grainings=[100, 400, 1_600], n_populations=3, n_datasets=6)
    assert np.polyfit(np.log(table["n_cells"]), np.log(table["l1"]), 1)[0] == pytest.approx(-0.5, abs=0.1)


def test_calibrated_intervals_cover_where_percentiles_do_not():
    table = (
        coverage(30, 30, 2.5, n_populations=5, n_datasets=6, n_boot=40)
        .query("quantity == 'transitions'")
        .set_index("interval")
    )
    assert table.loc["calibrated", "coverage"] > 0.87
    assert table.loc["percentile", "coverage"] < 0.8
    assert table.loc["calibrated", "width"] < 1.5 * table.loc["percentile", "width"]


def test_standard_errors_are_binomial_where_only_proportions_are_uncertain():
    adata = small(times=(0, 1), n=600)
    adata.obsm["X_pca"] = 50 * np.eye(3)[adata.obs["kind"].cat.codes]
    solved(adata, metacell_key="kind", lambda1=0.01)
    tm.tl.bootstrap(adata, n_boot=400)
    share = np.sqrt(1 / 3 * 2 / 3 / 600)
    np.testing.assert_allclose(
        tm.get.transition_edges(adata, normalize=None).query("source == target")["se"], share, rtol=0.12
    )
    for by in ("type", "metacell"):
        np.testing.assert_allclose(tm.get.growth(adata, by=by)["se"], 3 * np.sqrt(2) * share, rtol=0.12)


@pytest.mark.parametrize("interval", ["calibrated", "percentile", "normal"])
@pytest.mark.parametrize("normalize", ["source", "target", None])
def test_intervals_stay_in_range(interval, normalize):
    adata = solved(epsilon=0.3)
    tm.tl.bootstrap(adata, n_boot=40, interval=interval)
    edges, growth = tm.get.transition_edges(adata, normalize=normalize), tm.get.growth(adata, by="metacell")
    assert edges.columns.tolist()[4:8] == ["probability", "se", "ci_low", "ci_high"]
    assert (np.diff(edges.assign(zero=0, one=1)[["zero", "ci_low", "probability", "ci_high", "one"]]) >= 0).all()
    assert (np.diff(growth.assign(zero=0)[["zero", "ci_low", "growth", "ci_high"]]) >= 0).all()


def test_the_result_depends_on_the_seed_alone():
    def edges(adata, **options):
        return tm.get.transition_edges(tm.tl.bootstrap(adata, n_boot=20, copy=True, **options))

    adata = solved(epsilon=0.3)
    expected = edges(adata, n_jobs=1)
    pd.testing.assert_frame_equal(edges(adata, n_jobs=2), expected, check_exact=True)
    pd.testing.assert_frame_equal(edges(adata[::-1]), expected)
    assert not edges(adata, rng=1).equals(expected)


def test_a_type_of_one_cell_is_counted_and_gets_a_wide_interval():
    adata = small(times=(0, 1))
    first = np.arange(180) == 0
    adata.obs = adata.obs.assign(
        kind=np.where(first, "lone", adata.obs["kind"]), own=np.where(first, 99, adata.obs["own"])
    )
    tm.tl.bootstrap(solved(adata), n_boot=100)
    pair = adata.uns["timo"]["bootstrap"]["pairs"]["000"]
    assert pair["n_single_cell_types"] == 1
    assert 20 < pair["n_with_absent_types"] <= pair["n_with_empty_metacells"] < 55  # about 100 / e
    assert pair["type_growth"]["n_valid"][-1] == 100 - pair["n_with_absent_types"]
    lone = tm.get.transition_edges(adata).query("source == 'lone'")
    assert (lone["ci_high"] - lone["ci_low"]).min() > 0.9


def test_replicates_that_do_not_converge_are_counted():
    with pytest.warns(UserWarning, match="not converged"):
        adata = solved(max_iter=1)
    with pytest.warns(UserWarning, match="10 of 10 replicates of 0 → 1, .* of 1 → 2 have not converged") as said:
        tm.tl.bootstrap(adata, n_boot=10)
    assert len(said) == 1
    assert adata.uns["timo"]["bootstrap"]["pairs"]["000"]["n_not_converged"] == 10
    assert tm.get.transition_edges(adata)["se"].isna().all()


@pytest.mark.filterwarnings("ignore:.*prior.*has changed")
def test_the_growth_prior_is_resampled_too():
    adata = small()
    adata.obs["prior"] = np.where(adata.obs["kind"] == "a", 5.0, 1.0)
    tm.tl.bootstrap(solved(adata, prior_growth="prior", lambda1=np.inf), n_boot=40, interval="percentile")
    assert tm.get.growth(adata).query("type == 'a'")["ci_low"].min() > 1.5
    adata.obs["prior"] = 1.0
    with refused(adata, "prior.*has changed"):
        tm.tl.bootstrap(adata)


def test_variation_between_samples_widens_the_intervals():
    adata = experiment(0, sample_sd=0.4, n_cells=(300, 300))
    with doubts_ignored():
        tm.tl.timo(adata, groupby="cell_type")
    widths = []
    for sample_key in (None, "embryo"):
        tm.tl.bootstrap(adata, n_boot=40, sample_key=sample_key)
        widths.append(
            tm.get.transition_edges(adata).query("source == 'Stem' and target == 'A'").eval("ci_high - ci_low").item()
        )
    assert widths[1] > 2 * widths[0] / FITTED_METACELLS


@pytest.mark.filterwarnings("ignore::timo_sc._warnings.SamplingWarning")
def test_donors_seen_at_both_times_are_drawn_once():
    adata = small(times=(0, 1), n=600)
    adata.obs["donor"] = np.tile(np.sort(np.arange(600) % 5) * (np.arange(600) % 3 > 0), 2)
    tm.tl.bootstrap(solved(adata, lambda1=0.01), n_boot=30, sample_key="donor")
    assert tm.get.growth(adata)["se"].max() < 0.05  # donors differ much, but each is the same at both times


def test_too_few_samples():
    adata = solved()
    adata.obs["one"], adata.obs["two"] = adata.obs["time"], np.arange(270) % 2
    with refused(adata, "Too few samples.*only one at '0'"):
        tm.tl.bootstrap(adata, sample_key="one")
    with pytest.warns(UserWarning, match="Too few samples.*fewer than 4"):
        tm.tl.bootstrap(adata, sample_key="two", n_boot=5)


def test_a_time_point_with_one_sample_falls_back_on_its_cells():
    adata = solved(epsilon=0.3)
    adata.obs["embryo"] = np.where(adata.obs["time"] == 0, 9, np.arange(270) % 5)
    with pytest.warns(UserWarning, match="only one sample at '0'. Cells are resampled"):
        tm.tl.bootstrap(adata, sample_key="embryo", n_boot=30)
    se = tm.get.growth(adata).set_index("source_time")["se"]
    assert se[0].min() > 0.05  # the embryos are alike, and the cells of the first time point are not
    assert se[1].max() < 0.05


def test_intervals_are_dropped_when_cells_change_their_sample():
    adata = solved()
    adata.obs["embryo"] = np.arange(270) % 5
    tm.tl.bootstrap(adata, sample_key="embryo", n_boot=5)
    adata.obs["embryo"] = "embryo " + adata.obs["embryo"].astype(str)
    assert "se" in tm.get.growth(adata)
    adata.obs["embryo"] = np.arange(270) % 4
    with pytest.warns(UserWarning, match="changed their sample"):
        assert "se" not in tm.get.growth(adata)


def test_calibrated_intervals_allow_for_metacells_fitted_to_the_cells():
    adata = small(times=(0, 1), n=300)
    tm.tl.timo(adata, groupby="kind", graining=30)
    adata.obs["own"] = adata.obs["metacell"]
    widths = []
    for data in (adata, solved(adata.copy())):
        tm.tl.bootstrap(data, n_boot=1_000)
        widths.append(tm.get.growth(data).eval("ci_high - ci_low"))
    np.testing.assert_allclose(widths[0] / widths[1], 1.3, atol=0.1)


def test_clones_are_drawn_whole():
    """Each clone keeps its type and its size, so only single cells would make growth uncertain."""
    adata = small(times=(0, 1))
    adata.obs["clone"] = np.tile(np.arange(90) % 30, 2)
    with doubts_ignored():
        solved(adata, clone_key="clone", metacell_key=None)
    tm.tl.bootstrap(adata, n_boot=30)
    edges = tm.get.transition_edges(adata, normalize=None)
    assert tm.get.growth(adata)["se"].max() < 0.05
    assert edges.query("source == target")["se"].min() > 1.2 * np.sqrt(2 / 9 / 90)
    lowest = tm.get.transition_edges(adata).query("source == target")["ci_low"]
    np.testing.assert_allclose(lowest, 10 / (10 + 1.96**2), atol=0.03)  # Wilson's, for ten clones out of ten
    reordered = tm.tl.bootstrap(adata[::-1], n_boot=30, copy=True)
    pd.testing.assert_frame_equal(tm.get.transition_edges(reordered, normalize=None), edges)


@pytest.mark.parametrize("model", ["paper", "robust"])
def test_a_replicate_of_a_span_is_the_result_for_the_cells_drawn(model, monkeypatch, tmp_path):
    counts = np.random.default_rng(0).multinomial(90, np.full(90, 1 / 90)).astype(np.float32)
    monkeypatch.setattr(Units, "weights", lambda self, _: np.roll(counts, self.stream[-1]))
    monkeypatch.setattr("timo_sc._inference.bootstrap._PRECISION", 1e-4)
    adata = small()
    adata = adata[np.lexsort((adata.obsm["X_pca"] @ np.sqrt([2, 3, 4, 5]), adata.obs["own"], adata.obs["time"]))].copy()
    adata.obs["mixed"] = np.random.default_rng(0).choice(["u", "v"], 270)
    adata.obs["prior"] = np.linspace(1, 9, 270)
    options = {"epsilon": 0.1, "model": model, "prior_growth": "prior", "allowed": [("a", "b"), ("b", "c")]}
    options["maturation"] = 0  # replicates keep the maturity that the drawn cells would change
    drawn = adata[np.repeat(np.arange(270), np.concatenate([np.roll(counts, t) for t in range(3)]).astype(int))]
    drawn = AnnData(
        obs=drawn.obs.reset_index(drop=True).rename(index=str), obsm={"X_pca": np.array(drawn.obsm["X_pca"])}
    )
    with doubts_ignored():
        solved(adata, **options), solved(drawn, **options)
    for groupby in ("kind", "mixed"):
        tm.tl.bootstrap(adata, n_boot=2, interval="percentile", spans=[(0, 2)], groupby=groupby)
        for source, target in ((0, 1), (1, 2), (0, 2)):
            span = {"source": source, "target": target, "groupby": groupby}
            if model == "robust" and target - source > 1:  # its replicates are moved to the diffuse estimate
                continue
            expected = tm.get.transition_edges(drawn, **span)["probability"]
            np.testing.assert_allclose(tm.get.transition_edges(adata, **span)["ci_low"], expected, atol=1e-3)
    adata.write_h5ad(tmp_path / "spans.h5ad")
    assert "se" in tm.get.transition_edges(read_h5ad(tmp_path / "spans.h5ad"), **span)


def test_spans_leave_the_consecutive_pairs_as_they_are():
    adata = solved(small(times=range(4)), epsilon=0.3)
    plain = tm.get.transition_edges(tm.tl.bootstrap(adata, n_boot=8, copy=True))
    tm.tl.bootstrap(adata, n_boot=8, spans=(1, 3))
    pd.testing.assert_frame_equal(tm.get.transition_edges(adata), plain)
    assert tm.get.transition_edges(adata, source=1, target=3)["se"].min() > 0
    assert "se" not in tm.get.transition_edges(adata, source=0, target=2)


@pytest.fixture
def ending():
    """Type c is there at the first time point only."""
    adata = small(times=(0, 1))
    adata.obsm["X_pca"][adata.obs["kind"] == "c", 2] += 10
    return adata[(adata.obs["kind"] != "c") | (adata.obs["time"] == 0)].copy()


def test_nothing_is_certain_about_what_a_dying_type_becomes(ending):
    with doubts_ignored():
        tm.tl.bootstrap(solved(ending), n_boot=20)
    edges = tm.get.transition_edges(ending).set_index("source")
    assert edges.loc["c", "source_growth"].max() < 1e-3
    assert (edges.loc["c", "ci_high"] - edges.loc["c", "ci_low"]).min() > 0.99
    assert edges.loc["a", "ci_low"].max() > 0.9


def test_forbidden_transitions_and_the_only_possible_one_are_certain(ending):
    few = ending[(ending.obs["time"] == 1) | (np.arange(len(ending)) < 27)].copy()
    with doubts_ignored():
        tm.tl.bootstrap(solved(few, allowed=[("a", "b")]), n_boot=20)
    edges = tm.get.transition_edges(few).set_index(["source", "target"])[["se", "ci_low", "ci_high"]]
    assert (edges.loc[[("b", "a"), ("c", "a"), ("c", "b")]] == 0).all(axis=None)
    assert edges.loc[("b", "b")].tolist() == [0, 1, 1]
    assert edges.loc[("a", "b"), "ci_high"] > 0.3  # nine cells


def test_replicates_without_the_only_allowed_parent_are_counted():
    adata = small(times=(0, 1))
    adata = adata[(adata.obs["kind"] != "c") | (adata.obs["time"] == 1) | (np.arange(180) == 2)].copy()
    with doubts_ignored():
        solved(adata, allowed=[("a", "b")])
    with pytest.warns(UserWarning, match="of 30 replicates of 0 → 1 have no solution.*`allowed`"):
        tm.tl.bootstrap(adata, n_boot=30)
    stray = tm.get.growth(adata, population_sizes={0: 1, 1: 5}).set_index("type").loc["c"]
    assert stray["ci_low"] < 1 < 100 < stray["growth"]


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"n_boot": 0}, "`n_boot`.*at least 2"),
        ({"n_boot": 10**11}, "GB.*Lower `n_boot`"),
        ({"spans": [0, 1, 2]}, r"`spans` must list \(source, target\)"),
        ({"spans": [(2, 0)]}, "must come before"),
        ({"confidence": 95}, "between 0 and 1"),
        ({"interval": "bca"}, "'calibrated'"),
    ],
)
def test_bad_arguments(options, match):
    adata = solved()
    with refused(adata, match):
        tm.tl.bootstrap(adata, **options)


def test_a_type_of_one_sample_is_not_certain():
    adata = experiment(0, n_cells=(150, 150))
    adata.obs["type"] = adata.obs["cell_type"].mask(
        (adata.obs["cell_type"] == "Stem") & adata.obs["embryo"].isin(["wild type 0-0", "mutant 0-0"]), "Rare"
    )
    with doubts_ignored():
        tm.tl.timo(adata, groupby="type")
    with pytest.warns(UserWarning, match="only one sample: 'Rare at 0'"):
        tm.tl.compare_conditions(adata, "genotype", sample_key="embryo", n_boot=20)
    tests = tm.get.table(adata, "compare_conditions")
    assert (tests.query("source == 'Rare'")["pvalue"] == 1).all()
    assert (tests.query("source == 'Stem'")["pvalue"] < 1).any()

    adata = adata[adata.obs["genotype"] == "mutant"].copy()
    with doubts_ignored():
        tm.tl.timo(adata)
    with pytest.warns(UserWarning, match="only one sample: 'Rare at 0'"):
        tm.tl.bootstrap(adata, sample_key="embryo", n_boot=20)
    edges, growth = tm.get.transition_edges(adata), tm.get.growth(adata).set_index("type")
    assert (edges.query("source == 'Rare'")[["ci_low", "ci_high"]] == [0, 1]).all(axis=None)
    assert growth.loc["Rare", "ci_low"] == 0 < growth.loc["Other", "ci_low"]


def blobs(rows):
    """Cells from rows of (number, time, kind, arm, unit), with metacells that are the kinds."""
    obs = pd.DataFrame([row[1:] for row in rows for _ in range(row[0])], columns=["time", "kind", "arm", "unit"])
    centres = obs["kind"].map({"S": 0, "A": 3 + 3j, "B": 3 - 3j, "X": 12j}).to_numpy(complex)
    noise = np.random.default_rng(0).normal(0, 0.5, (len(obs), 2))
    return AnnData(
        obs=obs.assign(own=obs["kind"]).rename(index=str), obsm={"X_pca": np.c_[centres.real, centres.imag] + noise}
    )


@pytest.mark.filterwarnings("ignore:Some types")
def test_one_clone_shows_no_growth_and_no_difference():
    rows = [(5, time, "X", arm, f"{arm}{i}") for arm in "xy" for time in (0, 1) for i in range(20)]
    rows += [(20, 0, "S", "x", "x"), (90, 1, "A", "x", "x"), (20, 0, "S", "y", "y"), (90, 1, "B", "y", "y")]
    with doubts_ignored():
        both = solved(blobs(rows), clone_key="unit")
        one = solved(both[both.obs["arm"] == "x"].copy(), clone_key="unit")
        tm.tl.compare_conditions(both, "arm", n_boot=10)
    assert (tm.get.table(both, "compare_conditions").query("source == 'S'")["pvalue"] == 1).all()
    with pytest.warns(UserWarning, match="clone") as said:
        tm.tl.bootstrap(one, n_boot=10)
    assert any("only one clone: 'S at 0'" in str(each.message) for each in said)
    assert tm.get.growth(one).set_index("type").loc["S", "ci_low"] == 0


def test_five_clones_against_five_are_as_uncertain_as_in_fishers_test():
    fates = [(arm, f"{arm}{i}", fate) for arm, own in (("x", "AAAAA"), ("y", "AABBB")) for i, fate in enumerate(own)]
    rows = [row for arm, clone, fate in fates for row in ((20, 0, "S", arm, clone), (60, 1, fate, arm, clone))]
    with doubts_ignored():
        tm.tl.compare_conditions(adata := solved(blobs(rows), clone_key="unit"), "arm", n_boot=30)
    assert 0.08 < tm.get.table(adata, "compare_conditions").query("target == 'B'")["pvalue"].item() < 0.35  # 0.17


def test_tiny_samples_are_not_replicates_of_large_ones():
    rows = []
    for arm, late in (("x", [(340, 660), (460, 540)]), ("y", [(540, 460), (660, 340)])):
        for i, (a, b) in enumerate([*late, *[(5, 5)] * 4]):
            rows += [(30, 0, "S", arm, f"{arm}0{i}"), (a, 1, "A", arm, f"{arm}1{i}"), (b, 1, "B", arm, f"{arm}1{i}")]
    with doubts_ignored():
        adata = solved(blobs(rows))
    with pytest.warns(UserWarning, match="Too few samples.*'1 in x'"):
        tm.tl.compare_conditions(adata, "arm", sample_key="unit", n_boot=100)
    assert tm.get.table(adata, "compare_conditions").query("target == 'A'")["pvalue"].item() > 0.05


@pytest.mark.parametrize("call", ["Doublet", "unassigned", "tag0_tag1", None])
def test_demultiplexing_calls_are_no_samples(call):
    adata = solved()
    stray = np.arange(270) % 7 == 0
    adata.obs["tag"] = ("tag" + adata.obs["time"].astype(str)).mask(stray, call)
    with refused(adata, "Too few samples.*39 cells.*names no sample"):
        tm.tl.bootstrap(adata, sample_key="tag")
    adata.obs["tag"] = pd.Series([f"tag{i % 5}" for i in range(270)], adata.obs_names).mask(stray, call)
    with pytest.warns(UserWarning, match="39 cells.*do not count as replicates"):
        tm.tl.bootstrap(adata, sample_key="tag", n_boot=2)
