"""How often the ranges hold the truth, and how often the verdicts are right. A missed limit fails the run."""

import numpy as np
import pandas as pd
import truths
from common import report, require
from trees import REPORTED_SEEDS

import timo_sc as tm

SLACK = 0.02  # without some, a range up to 0.9999 misses a true 1
REAL = 0.05  # a true probability from which a change of type ought to be found, and must not be called absent
PRESENT = 0.02  # what "present" claims


def tables(truth, **options):
    """Run the three recommended calls, and give the edges and the growth, each with a column `true`."""
    adata = truth.adata
    tm.tl.timo(adata, **truth.arguments, groupby=truth.groupby, **options, n_jobs=1)
    tm.tl.bootstrap(adata, n_boot=100, n_jobs=1)
    tm.tl.sensitivity(adata, n_jobs=1)
    edges, growth = tm.get.transition_edges(adata), tm.get.growth(adata)
    forward = pd.concat({pair: table.div(table.sum(axis=1), axis=0).stack() for pair, table in truth.tables.items()})
    edges["true"] = forward.reindex(edges[["source_time", "target_time", "source", "target"]]).to_numpy()
    rates = adata.obs.groupby([truth.time_key, truth.groupby], observed=True)["true_growth_rate"].mean()
    growth["true"] = rates.reindex(growth[["source_time", "type"]]).to_numpy()
    return edges.dropna(subset="true"), growth.dropna(subset="true")


def scores(edges, growth):
    """Ranges are scored on the true probabilities above `REAL`: the many true zeros would flatter them."""
    real = edges[edges["true"] > REAL]
    width = (real["high"] - real["low"]).mean()
    # The trivial rival: one margin around every estimate, chosen to give the same mean width.
    margins = np.linspace(0, 1, 1_001)[:, None]
    lows, highs = ((real["probability"].to_numpy() + sign * margins).clip(0, 1) for sign in (-1, 1))
    same = np.abs((highs - lows).mean(axis=1) - width).argmin()
    changes = edges[edges["source"].astype(str) != edges["target"].astype(str)]
    present, certified = changes["verdict"] == "present", growth[growth["verdict"] != "undecided"]
    return {
        "range holds": real["true"].between(real["low"] - SLACK, real["high"] + SLACK).mean(),
        "fixed margin holds": real["true"].between(lows[same] - SLACK, highs[same] + SLACK).mean(),
        "width": width,
        "called present": present.sum(),
        "true if present": (changes["true"][present] > PRESENT).mean(),
        "present if true": present[changes["true"] > REAL].mean(),
        "true if absent": (changes["true"][changes["verdict"] == "absent"] < REAL).mean(),
        "growth verdicts": len(certified),
        "growth right": ((certified["verdict"] == "gains") == (certified["true"] > 1)).mean(),
    }


def pooled(cases):
    return scores(*(pd.concat(parts, ignore_index=True) for parts in zip(*cases, strict=True)))


def all_courses(seeds, **options):
    courses = {
        "trees": [truths.tree(seed) for seed in seeds],
        "landscapes": [truths.continuum(seed=seeds[0], in_step=in_step) for in_step in (False, True)],
        "embryo": [truths.embryo()],
        "blastocyst": [truths.blastocyst()],
    }
    found = {name: [tables(truth, **options) for truth in cases] for name, cases in courses.items()}
    found["all"] = [case for cases in found.values() for case in cases]
    return pd.DataFrame({"course": name, **pooled(cases)} for name, cases in found.items())


def robust_verdicts():
    table = all_courses(REPORTED_SEEDS, model="robust")
    report("robust_verdicts", table)
    overall = table.iloc[-1]
    least = {"range holds": 0.87, "true if present": 0.92, "present if true": 0.45, "true if absent": 0.9}
    for score, limit in (least | {"growth right": 0.85}).items():
        require(overall[score] >= limit, f"verdicts: {score} {overall[score]:.3f} is below {limit}")
    require(overall["width"] <= 0.36, "verdicts: the ranges are too wide")
    require(overall["range holds"] >= overall["fixed margin holds"], "verdicts: a fixed margin does better")


def paper_verdicts():
    report("paper_verdicts", all_courses(REPORTED_SEEDS))


def clone_verdicts():
    cases = [tables(truths.tree(seed), model="robust", clone_key="clone") for seed in REPORTED_SEEDS]
    report("clone_verdicts", pd.DataFrame([pooled(cases)]))


def verdicts_under_selection():
    """No cell converts, so every change of type that is called present is false."""
    rows = []
    for fold in (2, 3, 6):
        edges = pd.concat(tables(truths.selection(fold, seed=seed), model="robust")[0] for seed in REPORTED_SEEDS[:3])
        false = edges.query("verdict == 'present' and source != target")
        rows.append({"fold": fold, "conversions certified": len(false), "such as": "".join(false["reason"][:1])})
        require(fold > 3 or false.empty, f"selection: a conversion is certified at {fold}-fold")
        require(false["reason"].str.contains("outgrows").all(), "selection: a reason does not give the growth")
    report("verdicts_under_selection", pd.DataFrame(rows))


BENCHMARKS = [robust_verdicts, verdicts_under_selection, paper_verdicts, clone_verdicts]
