import matplotlib.pyplot as plt
import numpy as np
import pytest
import scanpy as sc
from figures import drawn, faults, named, notes, points, texts, with_dying_type
from helpers import doubts_ignored, refused, small, solved, unchanged
from matplotlib.colors import to_hex

import timo_sc as tm
from timo_sc._data.messages import InputError

PLOTS = {
    "flow": (1, tm.pl.transitions),
    "heatmap": (1, lambda adata, **options: tm.pl.transitions(adata, 2, 8, **options)),
    "growth_variance": (2, tm.pl.growth_variance),
    "intervals": (2, tm.pl.intervals),
    "conditions": (2, tm.pl.conditions),
    "metacells": (2, tm.pl.metacells),
    "growth_genes": (2, tm.pl.growth_genes),
    "validation": (3, tm.pl.validation),
    "gene_trends": (2, lambda adata, **options: tm.pl.gene_trends(adata, ["gene_1", "gene_2"], **options)),
    "lineage": (1, tm.pl.lineage),
    "growth": (1, tm.pl.growth),
    "over_time": (2, lambda adata, **options: tm.pl.over_time(adata, "cell_type", time_points=[2, 4], **options)),
    "driver_genes": (2, tm.pl.driver_genes),
    "fates": (1, lambda adata, **options: tm.pl.fates(adata, ["A1", "B"], **options)),
}


def bands(ax):
    return [path.vertices for path in drawn(ax, "undecided").get_paths()]


@pytest.mark.parametrize("name", PLOTS)
def test_plots_use_the_given_axes_show_as_scanpy_does_and_change_nothing(full, name, monkeypatch):
    n_panels, plot = PLOTS[name]
    shown = []
    monkeypatch.setattr(plt, "show", lambda: shown.append(name))
    sc.settings.autoshow = True
    axes, argument = plt.subplots(1, n_panels)[1], "ax" if n_panels == 1 else "axes"
    with unchanged(full):
        returned = plot(full, **{argument: axes})
    assert list(np.ravel(returned)) == list(np.ravel(axes))
    assert all(ax.has_data() for ax in np.ravel(returned))
    assert np.ravel(returned)[0].get_xlabel()
    assert (len(plt.get_fignums()), shown) == (1, [])
    assert faults(np.ravel(plot(full))[0].figure) == []
    assert shown == [name]


def test_show_and_wrong_axes(full, monkeypatch):
    monkeypatch.setattr(plt, "show", pytest.fail)
    sc.settings.autoshow = True
    tm.pl.growth(full, show=False)
    with pytest.raises(InputError, match="`ax` must be one"):
        tm.pl.growth(full, ax=plt.subplots(1, 2)[1])
    with pytest.raises(InputError, match="`axes` must be 2"):
        tm.pl.intervals(full, axes=plt.gca())


@pytest.mark.parametrize("name", PLOTS)
def test_plotting_first_names_the_step_to_run(name):
    adata = tm.datasets.simulate(20, n_genes=90)
    with refused(adata, "Run `tm.pp.metacells`" if name == "metacells" else "Run `tm.tl.timo`"):
        PLOTS[name][1](adata)
    assert not plt.get_fignums()


@pytest.mark.parametrize(
    ("name", "step"),
    [
        ("intervals", "bootstrap"),
        ("conditions", "compare_conditions"),
        ("growth_genes", "growth_genes"),
        ("validation", "validate"),
        ("driver_genes", "driver_genes"),
        ("fates", "fates"),
    ],
)
def test_plots_name_their_own_step(name, step):
    adata = solved()
    with refused(adata, f"Run `tm.tl.{step}`"):
        PLOTS[name][1](adata)


@pytest.mark.parametrize("name", ["flow", "heatmap", "metacells", "gene_trends", "intervals", "over_time"])
def test_labels_are_plotted_as_typed(full, name):
    odd = r"_Клетка $\x/y$ β"
    full.obs["cell_type"] = full.obs["cell_type"].cat.rename_categories({"Support": odd})
    assert any(odd in text for text in texts(np.ravel(PLOTS[name][1](full))[0]))


@pytest.mark.parametrize(
    ("normalize", "axis", "says"),
    [("source", "y", "rows sum to 1"), ("target", "x", "columns sum to 1"), (None, "x", "joint mass")],
)
def test_the_heatmap_is_the_table_and_says_how_it_is_normalised(full, normalize, axis, says):
    ax, table = tm.pl.transitions(full, 2, 8, normalize=normalize), tm.get.transitions(full, 2, 8, normalize=normalize)
    np.testing.assert_array_equal(ax.images[0].get_array(), table)
    assert [label.get_text() for label in ax.get_yticklabels()] == table.index.tolist()
    assert says in " ".join(getattr(ax, f"get_{axis}label")().split())
    assert "Give each spans=[(2, 8)]" in notes(ax)
    assert f"{table.iloc[0, 1]:.2f}" in [text.get_text() for text in ax.texts]


def test_bands_are_as_wide_as_their_mass_in_the_users_colours():
    adata = solved(epsilon=0.5)
    adata.obs["kind"] = adata.obs["kind"].cat.set_categories(["c", "unused", "a", "b"])
    adata.uns["kind_colors"] = ["#000001", "#000002", "#000003", "#000004"]
    ax = tm.pl.transitions(adata, threshold=0)
    widths = [np.ptp(band[band[:, 0] == band[:, 0].min(), 1]) for band in bands(ax)]
    np.testing.assert_allclose(sorted(widths), sorted(tm.get.transition_edges(adata, normalize=None)["probability"]))
    assert {to_hex(color) for color in drawn(ax, "undecided").get_facecolor()} == {"#000001", "#000003", "#000004"}
    assert len(bands(tm.pl.transitions(adata, threshold=0.4))) == 6
    with refused(adata, "both `source` and `target`"):
        tm.pl.transitions(adata, 0)


def test_the_flow_of_a_type_is_its_whole_lineage_within_a_span(simulated):
    ax = tm.pl.transitions(simulated, groups="A1", threshold=0.2)
    assert {text.get_text() for text in ax.texts} == {"Stem", "A", "A1"}
    assert sorted(round(band[:, 0].min()) for band in bands(ax)) == [0, 1, 2, 3]
    ax = tm.pl.transitions(simulated, span=(4, 8))
    assert named(ax.xaxis) == ["4", "6", "8"]
    assert "Stem" not in texts(ax)
    with refused(simulated, "`span` is for the flow"):
        tm.pl.transitions(simulated, 2, 4, span=(4, 8))


def test_the_heatmap_reports_an_absent_group(full):
    with pytest.warns(UserWarning, match="no cells of 'A1' at day 0 or day 2"):
        assert named(tm.pl.transitions(full, 0, 2, groups=["Stem", "A1"]).yaxis) == ["Stem"]
    with refused(full, "no cells of 'A1'"):
        tm.pl.transitions(full, 0, 2, groups="A1")


def test_a_type_that_dies_out_has_no_confident_transition():
    adata = with_dying_type()
    assert tm.get.transitions(adata, 0, 1).loc["c"].max() > 0.5
    ax = tm.pl.transitions(adata, 0, 1)
    assert named(ax.yaxis) == ["a", "b", "c (dies out)"]
    assert ax.images[0].get_array().mask.all(axis=1).tolist() == [False, False, True]
    assert all(text.get_position()[1] < 2 for text in ax.texts)
    with doubts_ignored():
        tm.tl.bootstrap(adata, n_boot=10, n_jobs=1)
    assert not any(name.startswith("c") for name in named(tm.pl.intervals(adata)[0].yaxis))
    ax = tm.pl.growth(adata)
    assert 0.1 < points(ax)[:, 1].min() == ax.get_ylim()[0]
    assert "dies out" in notes(ax)


def test_growth_variance_shows_log_ratios_and_counts_what_it_leaves_out():
    adata = small()
    adata.obs["own"] = adata.obs["own"].clip(upper=20)  # type c is one metacell
    adata.obs["other"] = 10 * solved(adata).obs["timo_growth_rate"]
    left, right = tm.pl.growth_variance(adata, "other")
    np.testing.assert_allclose(points(left)[:, 1], [2] * 4)
    assert sum(bar.get_height() for bar in right.patches) == 4
    assert "2 of 6 left out" in notes(left)
    assert [list(line.get_xdata()) for line in right.lines] == [[0, 0]]
    own = tm.metrics.growth_distortion(adata).query("type != 'c'")["variance"]
    np.testing.assert_allclose(points(tm.pl.growth_variance(adata)[0])[:, 1], np.log10(own))
    assert any("No type varies" in text for text in texts(tm.pl.growth_variance(adata, groupby="own")[0]))


def test_intervals_keep_half_of_their_rows_for_changes_of_type():
    adata = solved(epsilon=0.3, groupby="own")
    tm.tl.bootstrap(adata, n_boot=30, n_jobs=1)
    edges = tm.get.transition_edges(adata, normalize=None).query("source_time == 1")
    edges.index = [f"{a} → {b}" for a, b in edges[["source", "target"]].values]
    forest, density = tm.pl.intervals(adata, 1, 2, normalize=None, transition=(0, 1))
    np.testing.assert_allclose(
        [segment[:, 0] for segment in drawn(forest, "ci").get_segments()],
        edges.loc[named(forest.yaxis), ["ci_low", "ci_high"]],
        atol=1e-8,
    )
    assert {*edges.nlargest(5, "probability").index} < {*named(forest.yaxis)}
    kinds = solved(epsilon=0.3)
    tm.tl.bootstrap(kinds, n_boot=10, n_jobs=1)
    names = named(tm.pl.intervals(kinds, n_top=2)[0].yaxis)
    assert [name[0] == name[-1] for name in names] == [True, False]
    assert density.get_title() == "0 → 1"
    assert sum(bar.get_height() * bar.get_width() for bar in density.patches) == pytest.approx(1)
    with refused(adata, "not a consecutive pair"):
        tm.pl.intervals(adata, 0, 2)


def test_conditions_show_the_differences(full):
    table = tm.get.table(full, "compare_conditions").query("source_time == 2")
    for ax, quantity in zip(tm.pl.conditions(full, 2), ("transition", "growth"), strict=True):
        np.testing.assert_allclose(points(ax)[:, 0], np.sort(table["difference"][table["quantity"] == quantity]))
        assert "treated − control" in ax.get_xlabel()


def test_a_tiny_type_does_not_set_the_scale_of_the_conditions():
    adata = small((0, 1), n=300)
    adata.obs["arm"] = np.where(np.arange(600) // 3 % 2, "treated", "control")
    early_c = np.flatnonzero((adata.obs["kind"] == "c") & (adata.obs["time"] == 0))
    adata = adata[~np.isin(np.arange(600), early_c[4:])].copy()
    with doubts_ignored():
        tm.tl.compare_conditions(solved(adata), "arm", n_boot=20, n_jobs=1)
    rows = tm.get.table(adata, "compare_conditions").query("quantity == 'growth'").set_index("source")
    ax = tm.pl.conditions(adata)[1]
    low, high = ax.get_xlim()
    assert "c (0 to 1), n = 2" in named(ax.yaxis)
    assert low < rows.loc[["a", "b"], "ci_low"].min() < rows.loc[["a", "b"], "ci_high"].max() < high
    assert high - low < (rows.loc["c", "ci_high"] - rows.loc["c", "ci_low"]) / 3
    assert {line.get_marker() for line in ax.lines} >= {"<", ">"}


def test_metacells_show_one_time_point_and_one_type(full):
    overview, detail = tm.pl.metacells(full, 4, "A", basis="pca")
    chosen = full[(full.obs["day"] == 4) & (full.obs["cell_type"] == "A")]
    assert len(points(overview)) == 60
    np.testing.assert_allclose(
        np.sort(detail.collections[0].get_offsets(), axis=0), np.sort(chosen.obsm["X_pca"][:, :2], axis=0)
    )
    assert len(np.unique(detail.collections[0].get_facecolors(), axis=0)) == chosen.obs["metacell"].nunique()


def test_accuracy_pairs_methods_by_time(full):
    ours = tm.metrics.curated_accuracy(full, [("Stem", "A")], skip_orphans=False)
    other = ours.assign(accuracy=[0.1, 0.2, 0.3, 0.4])
    scatter, bars = tm.pl.accuracy({"TIMO": ours, "other": other[::-1]})
    np.testing.assert_allclose(points(scatter), np.c_[other["accuracy"], ours["accuracy"]])
    expected = [np.average(table["accuracy"], weights=table["n_source_types"]) for table in (ours, other)]
    np.testing.assert_allclose([bar.get_height() for bar in bars.patches], expected)
    with pytest.raises(InputError, match="other pairs"):
        tm.pl.accuracy({"TIMO": ours, "other": other[1:]})


def test_growth_genes_put_timo_on_the_vertical_axis(full):
    tm.tl.growth_genes(full, full.var_names[:5], growth=["true_growth_rate", "timo_growth_rate"])
    table = tm.get.table(full, "growth_genes")
    left, right = tm.pl.growth_genes(full)
    np.testing.assert_allclose(points(left).T.ravel(), table["correlation"].abs())
    np.testing.assert_allclose(points(right).T.ravel(), -np.log10(table["pvalue_adj"]))
    assert (left.get_xlabel(), left.get_ylabel()) == ("true growth rate", "TIMO")


def test_validation_and_trends_draw_their_tables(full):
    table, (bars, distance, _) = tm.get.table(full, "validate"), tm.pl.validation(full)
    best = table.query("best")[["timo", "independent", "nearest"]]
    np.testing.assert_allclose([bar.get_height() for bar in bars.patches], best.T.to_numpy().ravel())
    np.testing.assert_allclose(points(distance)[:, 0], table.groupby("epsilon")["timo"].mean())
    (ax,) = tm.pl.gene_trends(full, "gene_30", ["B", "A1"])
    np.testing.assert_allclose(
        np.ravel([line.get_ydata() for line in ax.lines]), tm.get.gene_trends(full, "gene_30", ["B", "A1"])["mean"]
    )


@pytest.mark.parametrize("fates", [[["A1", "A2"], "B"], {"any A": ["A1", "A2"], "B": "B"}])
def test_trends_give_a_group_of_types_a_colour_of_its_own(full, fates):
    (ax,) = tm.pl.gene_trends(full, "gene_30", fates)
    (alone,) = tm.pl.gene_trends(full, "gene_30", "B")[0].lines
    group, single = ax.lines
    np.testing.assert_allclose(group.get_ydata(), tm.get.gene_trends(full, "gene_30", [["A1", "A2"]])["mean"])
    assert single.get_color() == alone.get_color() != group.get_color()


def test_growth_genes_name_the_strongest_and_count_the_significant(full):
    with doubts_ignored():
        tm.tl.growth_genes(full, level="cell")
    table = tm.get.table(full, "growth_genes").dropna(subset="correlation")
    left, right = tm.pl.growth_genes(full)
    np.testing.assert_allclose(np.sort(points(left)[:, 0]), np.sort(table["correlation"]))
    strongest = table["gene"][table["correlation"].abs().idxmax()]
    assert strongest in [name for text in left.texts for name in text.get_text().split()]
    assert sum(bar.get_width() for bar in right.patches) == (table["pvalue_adj"] < 0.05).sum()
    assert faults(left.figure) == []


def test_genes_without_p_values_are_drawn_as_untested(full):
    tm.tl.growth_genes(full, growth="timo_growth_rate")
    for name in ("growth_genes", "driver_genes"):
        full.uns["timo"][name]["table"]["pvalue_adj"] = np.nan
    left, right = tm.pl.growth_genes(full)
    assert len(points(left)) == tm.get.table(full, "growth_genes")["correlation"].count() > 0
    assert {text.get_text() for text in right.texts} == {"no test"}
    (bars,) = tm.pl.driver_genes(full, "B")
    assert [bool(bar.get_hatch()) for bar in bars.patches] == [True] * 10
    for ax in (left, bars):
        assert "no test: effect size only" in texts(ax)
        assert "not significant" not in texts(ax)


@pytest.mark.parametrize(
    ("times", "x", "says"),
    [
        (["0d", "12h", "7d"], [0, 0.5, 7], None),
        (["E8", "E8.5a", "E8.5b"], [0, 0.5, 1], "Hatched intervals are not to scale"),
    ],
)
def test_trends_draw_time_to_scale_or_say_that_they_cannot(times, x, says):
    (ax,) = tm.pl.gene_trends(solved(small(times, genes=1)), "Gene0")
    np.testing.assert_allclose(ax.lines[0].get_xdata() / ax.lines[0].get_xdata()[-1], np.divide(x, x[-1]))
    assert ax.figure.get_supxlabel().startswith(says) if says else not ax.figure.get_supxlabel()


def test_growth_draws_its_table_on_a_log_scale_within_each_interval(full):
    table = tm.get.growth(full).query("source_time >= 4 and type in ['B', 'Support']")
    ax = tm.pl.growth(full, groups=["B", "Support"], span=(4, 8))
    x, y = points(ax).T
    assert ax.get_yscale() == "log"
    assert named(ax.xaxis) == ["4 → 6", "6 → 8"]
    np.testing.assert_allclose(y[x.argsort()], table["growth"].clip(*ax.get_ylim()))
    np.testing.assert_allclose(np.sort(x), [0, 0, 1, 1], atol=0.1)


def test_a_few_cells_neither_set_the_axis_of_growth_nor_make_a_full_branch():
    adata = small()
    adata.obs["kind"] = np.where(np.arange(270) == 90, "stray", adata.obs["kind"])
    adata.obs["own"] = np.where(adata.obs["kind"] == "stray", 99, adata.obs["own"])
    adata.obsm["X_pca"][90] += 10
    with doubts_ignored():
        solved(adata)
    rates = tm.get.growth(adata).set_index("type")["growth"]
    assert rates["stray"] < 0.1 < tm.pl.growth(adata).get_ylim()[0] < rates.drop("stray").min()
    edges, ax = tm.get.lineage(adata), tm.pl.lineage(adata)
    widths, stray = np.array(drawn(ax, "undecided").get_linewidths()), (edges["target"] == "stray").to_numpy()
    assert widths[stray].max() < widths[~stray].min() / 4
    counts = adata.obs.value_counts(["time", "kind"])
    assert sorted(int(text.get_text()) for text in ax.texts if text.get_text().isdigit()) == sorted(counts[counts > 0])


def test_the_lineage_joins_the_types_of_each_edge_and_names_them_where_they_are(simulated):
    edges, ax = tm.get.lineage(simulated), tm.pl.lineage(simulated)
    places, names = points(ax), {text.get_text(): text.xy for text in ax.texts if text.get_text()[0].isalpha()}
    lanes = np.unique(places[:, 1])
    row = {name: lanes[lanes.searchsorted(y - 1e-9)] for name, (_, y) in names.items()}
    expected = [[[e.source_time / 2, row[e.source]], [e.target_time / 2, row[e.target]]] for e in edges.itertuples()]
    np.testing.assert_allclose([curve[[0, -1]] for curve in drawn(ax, "undecided").get_segments()], expected)
    assert len(places) == len(simulated.obs.drop_duplicates(["day", "cell_type"]))
    assert min(row["A1"], row["A2"]) < row["A"] < max(row["A1"], row["A2"])
    assert all(np.abs(places[places[:, 1] == row[name], 0] - x).min() < 0.3 for name, (x, _) in names.items())


def test_metacells_read_no_embedding_but_the_one_they_draw():
    adata = small(genes=5)
    adata.obsm["X_umap"] = adata.obsm.pop("X_pca")[:, :2]
    adata.X[:] = np.nan  # no components could be computed
    assert tm.pl.metacells(adata, time_key="time", groupby="kind", metacell_key="own")[0].get_xlabel() == "UMAP 1"
    del adata.obsm["X_umap"]
    with refused(adata, "Pass `basis=`"):
        tm.pl.metacells(adata, time_key="time", groupby="kind", metacell_key="own")


def test_over_time_scales_ancestors_within_each_panel(full):
    axes = tm.pl.over_time(full, "timo_ancestors")
    for ax, day in zip(axes, (0, 2, 4, 6, 8), strict=True):
        own, cells = full[full.obs["day"] == day], drawn(ax, "cells")
        order, drawn_order = own.obsm["X_pca"][:, 0].argsort(), cells.get_offsets()[:, 0].argsort()
        np.testing.assert_allclose(cells.get_offsets()[drawn_order], own.obsm["X_pca"][order, :2])
        shades, shares = cells.get_array()[drawn_order], own.obs["timo_ancestors"].to_numpy()[order]
        assert shades.max() == 1
        np.testing.assert_allclose(shades, (shares / shares[shades == 1].min()).clip(max=1))
        assert len(drawn(ax, "course").get_offsets()) == 300
        assert (ax.get_title(), ax.get_xlim()) == (f"day {day}", axes[0].get_xlim())


def test_over_time_keeps_other_values_and_gives_each_time_its_own_space(full):
    full.obsm["spatial"] = full.obsm["X_pca"][:, :3] + 1000 * full.obs[["day"]].to_numpy()
    axes = tm.pl.over_time(full, "timo_growth_rate", basis="spatial")
    assert len(axes) == 4
    assert all(len(ax.collections) == 1 and np.ptp(ax.get_xlim()) < 500 for ax in axes)
    rates = full.obs.query("day == 0")["timo_growth_rate"].clip(lower=0.01)
    np.testing.assert_allclose(np.sort(drawn(axes[0], "cells").get_array()), np.sort(rates))
    assert drawn(axes[0], "cells").norm(1) == pytest.approx(0.5)
    with refused(full, "`basis='umap'` is not in"):
        tm.pl.over_time(full, "timo_growth_rate", basis="umap")


def test_driver_genes_are_named_and_hollow_unless_significant(full):
    top = tm.get.table(full, "driver_genes").query("fate == 'B'")[:30]
    (ax,) = tm.pl.driver_genes(full, "B", n_top=30, alpha=top["pvalue_adj"].median())
    assert named(ax.yaxis) == top["gene"].tolist()
    np.testing.assert_allclose([bar.get_width() for bar in ax.patches], top["score"])
    hollow = [to_hex(bar.get_facecolor()) == "#ffffff" for bar in ax.patches]
    assert hollow == (top["pvalue_adj"] >= top["pvalue_adj"].median()).tolist()
    with refused(full, "'A2' has not been tested"):
        tm.pl.driver_genes(full, "A2")


@pytest.fixture
def blurred():
    adata = solved(epsilon=0.5)
    tm.tl.fates(adata)
    return adata


def test_two_fates_are_log_odds_and_three_a_triangle(blurred):
    fates = tm.get.table(blurred, "fates")[blurred.obs["time"] == 1].drop_duplicates()
    ax = tm.pl.fates(blurred, ["b", "a"], source=1)
    np.testing.assert_allclose(np.sort(points(ax)[:, 1]), np.sort(np.log10(fates["b"] / fates["a"])), atol=0.001)
    counts = blurred.obs.query("time == 1")["own"].value_counts().to_numpy()
    np.testing.assert_allclose(ax.collections[0].get_sizes() / ax.collections[0].get_sizes()[0], counts / counts[0])
    ax = tm.pl.fates(blurred, source=1)
    expected = fates.to_numpy() @ [next(text.xy for text in ax.texts if text.get_text() == name) for name in "abc"]
    np.testing.assert_allclose(np.sort(points(ax), axis=0), np.sort(expected, axis=0), atol=0.001)
    assert faults(ax.figure) == []
    with refused(blurred, "Two or more `fates`"):
        tm.pl.fates(blurred, "a")
    with refused(blurred, "'d' is not a fate"):
        tm.pl.fates(blurred, ["a", "d"])


def test_more_fates_are_the_transitions_by_type(full):
    ax, table = tm.pl.fates(full, source=2), tm.get.transitions(full, 2, 8)
    assert (named(ax.yaxis), named(ax.xaxis)) == (table.index.tolist(), table.columns.tolist())
    np.testing.assert_allclose(ax.images[0].get_array(), table, atol=1e-9)
    del full.obs["timo_progeny"]  # as version 0.1.0 left it
    np.testing.assert_allclose(tm.pl.fates(full, source=2).images[0].get_array(), table, atol=1e-9)


def test_cells_that_die_out_have_no_fate_to_show():
    adata = with_dying_type()
    tm.tl.fates(adata)
    ax = tm.pl.fates(adata)
    assert "c" not in texts(ax)
    assert "Left out: 30 of 90 cells" in notes(ax)


def test_trends_find_genes_by_symbol_in_raw():
    adata = solved(small(genes=2))
    expected = tm.get.gene_trends(adata, "Gene1", "a")["mean"]
    adata.var["symbol"] = ["Sox2", "Pax6"]
    adata.raw = adata
    (ax,) = tm.pl.gene_trends(adata[:, :1].copy(), "Pax6", "a", use_raw=True, gene_symbols="symbol")
    assert ax.get_title() == "Pax6"
    np.testing.assert_allclose(ax.lines[0].get_ydata(), expected)


def test_validation_on_clones_shows_each_setting_against_the_baselines():
    adata = small()
    adata.obs["clone"] = np.tile(np.arange(90) % 30, 3)
    tm.tl.validate(solved(adata), clone_key="clone", model=["paper", "robust"], epsilon=[0.05, 0.5], n_jobs=1)
    table, axes = tm.get.table(adata, "validate"), tm.pl.validation(adata)
    means = table.groupby(["model", "epsilon"], sort=False).mean(numeric_only=True)
    expected = [f"{model}, ε = {epsilon}{' (best)' * int(best)}" for (model, epsilon), best in means["best"].items()]
    assert named(axes[0].yaxis) == expected
    for ax, score in zip(axes, ("ancestry", "fate", "growth"), strict=True):
        np.testing.assert_allclose(points(ax)[:, 0], means[f"{score}_error"])
    baselines = table[["ancestry_independent", "ancestry_staying"]].mean()
    np.testing.assert_allclose([line.get_xdata()[0] for line in axes[0].lines], baselines)
    assert faults(axes[0].figure) == []


def test_groups_of_types_are_fates_in_every_plot(full):
    fates = [["A1", "A2"], "B"]
    tm.tl.driver_genes(full, fates)
    assert [ax.get_title() for ax in tm.pl.driver_genes(full, fates[::-1])] == ["B", "A1 + A2"]
    ax = tm.pl.fates(full, fates, source=4, groups="A")
    assert "A1 + A2 over B" in ax.get_ylabel()
    assert (points(ax)[:, 1] > 2).all()
    with refused(full, "flat list"):
        tm.pl.growth(full, groups=fates)


def test_cells_that_die_out_have_no_fate_on_the_embedding_and_the_lowest_colour_of_growth():
    adata = with_dying_type()
    tm.tl.fates(adata)
    early = tm.pl.over_time(adata, "timo_fate_a")[0]
    assert np.ma.count_masked(np.ma.masked_invalid(drawn(early, "cells").get_array())) == 30
    assert "30 cells that leave next to no descendants" in early.figure.get_supxlabel()
    (ax,) = tm.pl.over_time(adata, "timo_growth_rate")
    assert drawn(ax, "cells").norm.vmin == pytest.approx(0.2)


def test_the_triangle_leaves_the_layout_of_the_users_figure_alone(full):
    figure, axes = plt.subplots(2, 1, figsize=(7, 8), layout="constrained")
    tm.pl.fates(full, ["A1", "A2", "B"], ax=axes[0])
    assert faults(figure) == []
    assert axes[1].get_position().height > 0.35


def test_long_titles_of_neighbouring_panels_stay_apart():
    adata = small([f"{start}-{start + 60}" for start in range(210, 690, 60)], n=30)
    adata.obs["embryo.time.bin"] = adata.obs.pop("time")
    adata.obs["kind"] = adata.obs["kind"].cat.rename_categories({"a": "Neuroblast_ASG_AWA"})
    with doubts_ignored():
        solved(adata, time_key="embryo.time.bin")
    assert faults(tm.pl.over_time(adata, "kind")[0].figure) == []


def test_one_wide_interval_does_not_flatten_growth():
    adata = small()
    adata.obs["kind"] = np.where(np.arange(270) % 90 == 0, "stray", adata.obs["kind"])
    tm.tl.bootstrap(solved(adata), n_boot=20)
    ax = tm.pl.growth(adata, per="time", times={0: 0, 1: 1, 2: 2})
    assert tm.get.growth(adata)["ci_low"].min() == 0
    assert ax.get_ylim()[0] > tm.get.growth(adata)["growth"].min() / 4


def test_intervals_are_drawn_across_several_steps(full):
    with refused(full, r"spans=\[\(2, 8\)\]"):
        tm.pl.intervals(full, 2, 8)
    tm.tl.bootstrap(full, n_boot=10, spans=[(2, 8)])
    forest, _ = tm.pl.intervals(full, 2, 8, n_top=30)
    edges = tm.get.transition_edges(full, source=2, target=8)
    np.testing.assert_allclose(points(forest)[:, 0], edges["probability"].sort_values(ascending=False))
