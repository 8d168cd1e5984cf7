import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from helpers import refused, small, solved
from hypothesis import given, settings
from hypothesis import strategies as st

import timo_sc as tm
from timo_sc._data.messages import InputError
from timo_sc._data.timeline import find_time_key, read_timeline


def timeline_of(labels, time_points=None):
    values = pd.Series(list(labels) * 3, dtype=object).rename(index=str)
    return read_timeline(AnnData(obs=values.to_frame("t")), "t", time_points)


@pytest.mark.parametrize(
    "times",
    [
        [0.0, 0.5, 10.0],
        np.array([0.1, 7.1, 10.3], np.float32),
        pd.array([1, 2, 10], "Int64"),
        pd.array([1.5, 2, 10], "Float64"),
        pd.array(["1", "2", "10"], "string"),
        ["1", "2", "10"],
        pd.Categorical(["d1", "d2", "d10"], ["d10", "unused", "d2", "d1"]),
        pd.Categorical(["PS", "NP", "HF"], ["PS", "unused", "NP", "HF"], ordered=True),
        pd.to_datetime(["2024-09-30", "2024-10-02", "2025-01-01"]),
        pd.to_datetime(["2024-09-30 08:00", "2024-09-30 20:30", "2025-01-01 00:00"]).tz_localize("Europe/Berlin"),
        pd.to_timedelta(["-1h", "8h", "10D"]),
        pd.cut([0.1, 0.5, 0.9], 3),
    ],
    ids=lambda times: str(pd.Series(times).dtype),
)
def test_any_type_of_column_gives_the_same_result(times):
    order = np.random.default_rng(0).permutation(270)
    adata, clean = solved(small(times)[order].copy()), solved()
    np.testing.assert_allclose(adata.obs["timo_growth_rate"], clean.obs["timo_growth_rate"].iloc[order], atol=1e-8)
    np.testing.assert_allclose(
        tm.get.transitions(adata, times[0], times[2]), tm.get.transitions(clean, 0, 2), atol=1e-8
    )


@pytest.mark.parametrize(
    "text",
    [
        "2|10", "D6|D10", "day 2|Day 10|DAY_11", "day-0|day-2|day-10", "D-7|D-2|D0|D3", "E7.25|E7.5|E10.5",
        "7,25|7,5|10", "E7_25|E7_5|E10", "300_minutes|1000_minutes", "0d|8h|1d", "0|30min|2 hrs|1 day|2wk|3 months",
        "30m|1h|1d", "6m|1y", "12hpf|1dpf|36hpf", "1d|1d12h|2d", "day 3|week 1|day 10", "0:30|2:00|10:15",
        "< 100|100-130|210-270|580-650|> 650", "0-2h|2–4h|4h-1d", "0 to 5|5 to 10|10+", "E8.25|E8.5a|E8.5b|E9.5",
        "E8.5|E8.5a|E8.5d", "-10|-2|0|+3", "−2|1", "E12.5|E18.5|P0|P7|P14", "embryonic day 18|postnatal day 2",
        "t0|t2|t10", "HH4|HH10", "stage 9|stage 10a|stage 10b", "wt_d2|wt_d10", "exp1_d2|exp1_d10", "d2_rep1|d10_rep1",
        "2024-09-30|2024-10-02", "(0.0, 5.0]|(5.0, 10.0]|(10.0, 15.0]",
        "Day.0|Day.3|Day.14", "0|wk.2|wk.10", "exp1_Day.7|exp1_Day.14", "128-cell|512-cell|1k-cell", "2C|4C|16C",
        "TS11b|TS11c|TS11d|TS12", "TS11d|TS12", "P7|P14|P8w", "E40|E70|E100", "E12|E14|E16", "D01|D02|D10", "1w|2w|1m",
        "1 somite|4 somites", "stage-2|stage-10", "week -4|week -2",
        "Day -7|Day -2", "0.1|0.2|0.3", "0-2|1-3|2-6", "24h_LPS|48h_LPS",
        "Ｄ２|Ｄ１０", "\ufeffday\u00a02|day 10 ", "第2天|第10天", "1e-05|0.1", "500|1,000.5",
        "9th week post-fertilization stage|20th week post-fertilization stage|21st week post-fertilization stage",
        "1st day|2nd day|3rd day|11th day", "1st instar|2nd instar", "9st|21st|22st",
        "E30.5|E45|E60", "Y_12h|Y_2d|Y_7d", "embryo 12h|embryo 2d",
    ],
)  # fmt: skip
def test_labels_are_ordered_by_time(text):
    labels = text.split("|")
    assert timeline_of(labels[::-1]).labels == labels


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("PS|NP|HF", "'PS'"),
        ("300_minutes|400_minutes|mixed", "from 'mixed'"),
        ("E8.5|P0|adult", "from 'adult'"),
        ("24h|1d|2d", "two spellings"),
        ("0-10|2-4|12-14", "lies inside"),
        ("2|8h|1d", "one way of counting"),
        ("ctrl_d2|ko_d4", "one way of counting"),
        ("500|1,000", "decimals or thousands"),
        ("01/02/2024|02/01/2024", "01/02/2024"),
        ("d0_5|d0_25", "d0_25"),
        ("2 days before|1 days before", "before"),
    ],
)
def test_uncertain_labels_are_refused_and_time_points_is_the_remedy(text, named):
    labels = text.split("|")
    adata = small(labels)
    with refused(adata, f"{named}.*time_points="):
        tm.tl.timo(adata)
    assert solved(adata, time_points=labels).uns["timo"]["time_points"] == labels


@pytest.mark.parametrize(
    ("text", "why", "days"),
    [
        ("12h|2d|10d|1m|3m", "minutes or months", [1.5, 8, 20.4375, 60.875]),
        ("10d|3m", "minutes or months", [81.3125]),
        ("6m|1h|7d", "minutes or months", [0.9 / 24, 7 - 1 / 24]),
        ("E70|E725|E75|E8", "decimal point may have been dropped", [0.25, 0.25, 0.5]),
        ("E85|E95|E105|P0", "decimal point may have been dropped", [1, 1, np.nan]),
        ("E7.5|E85|E9.5|E105", "decimal point may have been dropped", [1, 1, 1]),
        ("E725|E7.5|E80", "decimal point may have been dropped", [0.25, 0.5]),
        ("E18|E25|E35", "decimal point may have been dropped", [7, 10]),
        ("E15|E55|E95", "decimal point may have been dropped", [40, 40]),
        ("E13_1|E13_2|E13_10|E16_1", "replicates", [np.nan, np.nan, 3]),
        ("D0a|D0b|D3a|D3b", "replicates", [np.nan, 3, np.nan]),
        ("0|day-3|day-7", "minus sign", [3, 4]),
        ("d0|d.5|d1", "point after a word", [0.5, 0.5]),
    ],
)
def test_a_guess_takes_the_likelier_reading_and_says_so(text, why, days):
    labels = text.split("|")
    with pytest.warns(UserWarning, match=rf"obs\['t'\].*{why}") as caught:
        found = timeline_of(labels[::-1])
    assert len(caught) == 1
    assert found.labels == labels
    np.testing.assert_allclose(found.days(), days)


@pytest.mark.parametrize(
    "text",
    [
        "D-7|D-3|D-1", "Day0|Day-3|Day-7", "X.2|X0|X2", "d0|d05|d1", "1.2|1.9|1.10", "d1.1|d1.2|d3.1", "500|1.000",
        "1,000|2,000", "300924|011024", "30.09|01.10", "22:00|02:00|06:00", "45:00|1:30:00", "12pm|1pm", "E7e|E7m|E7l",
        "7 days to birth|3 days to birth", "7d preop|1d preop", "rep1|rep2", "E12_s1|E12_s2", "D1-2|D1-3", "6s|10s|24h",
        "week-4|week-2", "day-2|day-10", "Month-6|Month-3", "visit-2|visit-1", "D.25|D.5|D.75", "Embryo1|Embryo2",
    ],
)  # fmt: skip
def test_labels_that_may_mean_something_else_are_never_read_in_silence(text):
    labels = text.split("|")
    with pytest.warns(UserWarning, match="had to be guessed"):
        timeline_of(labels)
    assert timeline_of(labels, time_points=labels).labels == labels


def test_the_guess_is_shown_once_and_not_by_later_tables():
    adata = small(["12h", "2d", "1m"])
    shown = r"'12h' \(0.5 days\) < '2d' \(2 days\) < '1m' \(30.44 days\)"
    with pytest.warns(UserWarning, match=shown) as caught:
        solved(adata)
    assert len(caught) == 1
    assert tm.get.transitions(adata, "2d", "1m").loc["a", "a"] > 0.9
    assert len(tm.get.growth(adata, per="time")) == 6


def test_a_code_for_missing_is_doubted():
    with pytest.warns(UserWarning, match="-999 may stand for a missing time"):
        timeline_of([-999, 0, 2])
    assert timeline_of([0, 500, 999]).labels == [0, 500, 999]


@pytest.mark.parametrize(
    ("labels", "unit", "gap", "days"),
    [
        (["2h", "8h"], "hour", 6, 0.25),
        (["12h", "2d"], "day", 1.5, 1.5),
        (["GW8", "GW12"], "week", 4, 28),
        (["20th week post-fertilization stage", "22nd week post-fertilization stage"], "week", 2, 14),
        (["Day.7", "Day.14"], "day", 7, 7),
        (["M_D3", "M_D7"], "day", 4, 4),
        (["H_3days", "H_7days"], "day", 4, 4),
        (["D7M", "D14M"], "day", 7, 7),
        (["E12h", "E24h"], "hour", 12, 0.5),
        (["embryonic 5w", "embryonic 8w"], "week", 3, 21),
        (["50epiboly", "75epiboly"], None, np.nan, np.nan),
        ([20240930, 20241002], "day", 2, 2),
        ([1, 3], None, 2, np.nan),
        (["t0", "t2"], None, 2, np.nan),
        (["3m", "18m"], None, 15, np.nan),
        (["32-cell", "64-cell"], None, np.nan, np.nan),
        (["2C", "4C"], None, np.nan, np.nan),
        (["TS11", "TS12"], None, np.nan, np.nan),
        (["12 somites", "20 somites"], None, np.nan, np.nan),
    ],
)
def test_units_and_durations(labels, unit, gap, days):
    found = timeline_of(labels)
    assert found.unit == unit
    np.testing.assert_allclose([*found.gaps(), *found.days()], [gap, days])


def test_messages_list_times_in_time_order():
    adata = small(["E10", "E7.5", "mixed", "E7.25"], n=9)
    in_order = "'E7.25', 'E7.5', 'E10', 'mixed'"
    with refused(adata, f"out of {in_order}"):
        tm.tl.timo(adata)
    with refused(adata, f"has only {in_order}"):
        tm.tl.timo(adata, time_points=["E6", "E10"])


ORDINALS = {1: "st", 2: "nd", 3: "rd"}
SPELLINGS = [
    *(pattern.format for pattern in ("{:g}", "D{:g}", "day {:g}", "Day_{:g}", "{:g}h", "{:g} weeks", "T{:g}")),
    lambda x: f"{x:g}".replace(".", ","),
    lambda x: f"{x:g}-{x + 0.25:g}",
    lambda x: f"{x / 24:g} d" if x % 6 == 0 else f"{x * 60:g}min" if x % 1 else f"{x:g} Hours",
    lambda x: f"E{x:.2f}",  # with its point, since a bare E85 between E8 and E9 rightly is E8.5
    lambda x: f"{4 * x:g}{ORDINALS.get(4 * x % 10, 'th')} week post-fertilization stage",
    lambda x: f"E{x:g}" if x < 20 else f"P{x - 20:g}",
    lambda x: x - 50,
    lambda x: pd.Timedelta(hours=x),
    lambda x: pd.Timestamp("2023-12-30") + pd.Timedelta(hours=x),
]


@given(st.lists(st.integers(0, 2_000), min_size=2, max_size=15, unique=True), st.sampled_from(SPELLINGS))
@settings(max_examples=300)
def test_any_increasing_series_comes_back_in_order(quarters, spell):
    assert timeline_of([spell(x / 4) for x in quarters]).labels == [spell(x / 4) for x in sorted(quarters)]


PIECES = [*"0123456789.,-+<>_ :()/", "d", "h", "m", "E", "P", "a", "k", "to", "day", "e-", "2024-"]


@pytest.mark.filterwarnings("ignore:.*(have no time|had to be guessed)")
@given(
    st.lists(
        st.text() | st.lists(st.sampled_from(PIECES), max_size=7).map("".join), min_size=2, max_size=4, unique=True
    )
)
@settings(max_examples=400)
def test_any_text_gives_an_order_or_our_error(labels):
    try:
        found = timeline_of(labels)
    except InputError:
        return
    assert set(found.labels) <= set(labels)
    assert found.labels == timeline_of(labels[::-1]).labels
    assert not (found.gaps() <= 0).any()


@pytest.mark.parametrize("text", ["D10|D2|D6", "12dpi|2dpi|naive", "E10|E8|8wk", "Day.14|Day.7"])
@pytest.mark.parametrize("listed", [False, True], ids=["categories", "time_points"])
def test_a_stated_order_against_its_numbers_is_used_with_a_warning(text, listed):
    labels = text.split("|")
    adata = small(pd.Categorical(labels, labels, ordered=not listed))
    with pytest.warns(UserWarning, match=r"obs\['time'\].*contradicts the numbers"):
        solved(adata, time_points=labels if listed else None)
    assert adata.uns["timo"]["time_points"] == labels


def test_a_stated_order_with_a_name_in_it_is_no_contradiction():
    labels = ["naive", "2dpi", "12dpi", "recovered"]
    assert timeline_of(labels, time_points=labels).labels == labels


@pytest.mark.parametrize("time_points", [None, ["d0", "d2"]])
def test_two_spellings(time_points):
    adata = small(["d0", "d2", "D2 "])
    with refused(adata, "'d2'.*'D2 '|'D2 '.*'d2'"):
        tm.tl.timo(adata, time_points=time_points)


@pytest.mark.parametrize(
    "times",
    [
        [0, 1, np.nan, 2],
        ["d0", "d1", None, "d2"],
        ["0", "1", "nan", "2"],
        [0, 1, -(2**31), 2],
        ["0.0", "1.0", "-2147483648.0", "2.0"],
    ],
)
def test_missing_times_are_left_out_and_counted(times):
    adata = small(times)
    adata.obsm["X_pca"][180:270] = np.nan
    with pytest.warns(UserWarning, match="90 cells have no time"):
        tm.tl.timo(adata, groupby="kind")
    assert adata.obs["metacell"].isna().tolist() == [False] * 180 + [True] * 90 + [False] * 90
    assert adata.obs["timo_growth_rate"].isna().tolist() == [False] * 180 + [True] * 180
    assert len(tm.get.transition_edges(adata)) == 18


@pytest.mark.parametrize("function", [tm.pp.metacells, tm.tl.timo])
@pytest.mark.parametrize(
    ("adata", "match"),
    [
        (small([3]), "only one time point"),
        (small(np.linspace(0, 1, 100), n=1), "pseudotime, bin it"),
        (small(range(501), n=3), "limit of 500.*time_points="),
    ],
)
def test_too_few_or_too_many_time_points(function, adata, match):
    with refused(adata, match):
        function(adata)


@pytest.mark.parametrize("times", [[2, 10], [2.0, 10.0], ["2", "10"], ["2.0", "10.0"]])
@pytest.mark.parametrize("asked", [10, 10.0, "10", np.int8(10)])
def test_a_time_is_found_however_it_is_typed(times, asked):
    assert tm.get.transitions(solved(small(times)), 2, asked).loc["a", "a"] > 0.9


def test_absent_or_reversed_times():
    adata = solved()
    with refused(adata, "target=7.*Choose from 0, 1, 2"):
        tm.get.coupling(adata, 0, 7)
    with refused(adata, "must come before"):
        tm.get.transitions(adata, 2, 0)
    with refused(adata, "has 5.*only 0, 1, 2"):
        tm.tl.timo(adata, time_points=[0, 5])
    with refused(adata, "twice"):
        tm.tl.timo(adata, time_points=[0, 1, "1"])


@pytest.mark.parametrize("name", ["day", "Time point", "timepoint", "time.point", "Stage", "days"])
def test_the_time_column_is_found(name):
    adata = small()
    adata.obs = adata.obs.rename(columns={"time": name}).assign(dpt_pseudotime=0.5)
    assert solved(adata).uns["timo"]["params"]["time_key"] == name


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_time_column_of_a_mudata_is_its_own_or_else_a_modality_s():
    data = pytest.importorskip("mudata").MuData({"rna": small(n=3), "atac": small(n=3)})
    data.obs = data.obs[[]]
    assert find_time_key(data) == "rna:time"
    data.mod["atac"].obs["stage"] = 1
    with pytest.raises(InputError, match="'rna:time', 'atac:time', 'atac:stage'"):
        find_time_key(data)
    data.obs["day"] = 1
    assert find_time_key(data) == "day"


def test_two_usual_names_are_listed():
    adata = small()
    adata.obs["day"] = 1
    with refused(adata, "time_key=.*'time', 'day'"):
        tm.tl.timo(adata)
