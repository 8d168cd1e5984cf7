"""Growth and ancestry against known truths, beside balanced transport and moscot. A missed limit fails the run."""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import truths
from common import load, report, require, save
from moscot_peer import Moscot
from simulations import atlas
from trees import REPORTED_SEEDS

import timo_sc as tm

SEEDS = REPORTED_SEEDS[:3]  # of the other simulations and of the metacells
METHODS = {
    "robust": {"model": "robust"},
    "robust, maturation=0": {"model": "robust", "maturation": 0},
    "paper": {},
    "balanced": {"lambda1": np.inf},
}
# How to make each course from a seed, and the most growth and ancestry error that the robust model may have.
COURSES = {
    "landscape, in step": (partial(truths.continuum, in_step=True), 1, None),
    "landscape, own pace": (truths.continuum, 1, None),
    "blood": (lambda seed: truths.barcoded(), 1.2, 0.25),
    "blastocyst": (lambda seed: truths.blastocyst(), 1.4, None),
    "embryo": (lambda seed: truths.embryo(), 0.25, 0.025),
    "types, noise 1": (partial(truths.simulated, noise=1), 0.4, None),
    "types, noise 2": (partial(truths.simulated, noise=2), 0.5, None),
    "fan": (truths.fan, None, None),
}


def scores(truth, seed, methods, *, labels=True):
    """A row for each method, all on the same metacells."""
    adata = truth.adata
    tm.pp.metacells(adata, **truth.arguments, groupby=truth.groupby if labels else None, rng=seed, n_jobs=1)
    for method in methods:
        tm.tl.timo(adata, **METHODS[method], n_jobs=1)
        yield {"seed": seed, "labels": labels, "method": method, **truth.scores(adata)}


def means(rows, by):
    return pd.DataFrame(rows).drop(columns="seed").groupby(by, sort=False).mean()


def tree_scores(methods, **design):
    return pd.DataFrame(
        row
        for seed in REPORTED_SEEDS
        for labels in (True, False)
        for row in scores(truths.tree(seed, **design), seed, methods, labels=labels)
    )


def tree_summary(runs):
    """Each method's means, and the most by which its ancestry on one tree is worse than balanced transport's."""
    ancestry = runs.pivot(index=["labels", "seed"], columns="method", values="ancestry error")
    worst = ancestry.sub(ancestry["balanced"], axis=0).groupby("labels").max().stack()
    return means(runs, ["labels", "method"]).assign(**{"most above balanced": worst})


def trees():
    summary = tree_summary(tree_scores(["robust", "balanced"]))
    report("trees", summary.reset_index())
    for labels in (True, False):
        ours, balanced = summary.loc[labels, "robust"], summary.loc[labels, "balanced"]
        require(ours["growth error"] <= 1.15, f"trees, {labels=}: growth error")
        require(ours["ancestry error"] < balanced["ancestry error"], f"trees, {labels=}: mean ancestry error")
        require(ours["most above balanced"] <= 0.04, f"trees, {labels=}: ancestry error of the worst tree")


def other_trees():
    """The other models, and smaller experiments."""
    designs = {"1,500 cells, 4 times": {}, "300 cells": {"n_cells": 300}, "2 times": {"n_times": 2}}
    tables = {name: tree_summary(tree_scores(METHODS, **design)) for name, design in designs.items()}
    report("other_trees", pd.concat(tables, names=["design"]).reset_index())


def courses():
    rows = [
        {"course": name, **row}
        for name, (make, *_) in COURSES.items()
        for seed in SEEDS
        for row in scores(make(seed=seed), seed, ["robust"])
    ]
    table = means(rows, ["course", "method"]).drop(columns="labels")
    report("courses", table.reset_index())
    for name, (_, *limits) in COURSES.items():
        for (score, value), limit in zip(table.loc[name, "robust"].items(), limits, strict=True):
            require(limit is None or value <= limit, f"{name}: {score} {value:.3g} is above {limit}")


def other_methods():
    rows = [
        {"course": name, **row}
        for name, (make, *_) in COURSES.items()
        for seed in SEEDS
        for labels in (True, False)
        for row in scores(make(seed=seed), seed, METHODS if labels else ["robust"], labels=labels)
    ]
    report("other_methods", means(rows, ["course", "labels", "method"]).reset_index())


def selection():
    """No cell converts, which the default takes for maturing. Saying so, in any of three ways, mends it."""
    rows = []
    for seed in SEEDS:
        truth = truths.selection(seed=seed)
        rows += scores(truth, seed, METHODS)
        obs = truth.adata.obs
        # What an assay of division might give: the truth, off by about a fifth for each type.
        error = np.random.default_rng(seed).lognormal(0, 0.2, 3)[obs["cell_type"].cat.codes]
        obs["expected"] = obs["true_growth_rate"].fillna(1) * error
        known = {"prior_growth": "expected", "allowed": [(kind, kind) for kind in obs["cell_type"].cat.categories]}
        for name, value in known.items():
            tm.tl.timo(truth.adata, model="robust", **{name: value}, n_jobs=1)
            rows.append({"seed": seed, "labels": True, "method": f"robust, {name}", **truth.scores(truth.adata)})
    table = means(rows, "method").drop(columns="labels")
    report("selection", table.reset_index())
    for method in ("robust, maturation=0", "robust, prior_growth", "robust, allowed"):
        require((table.loc[method] < table.loc["robust"] / 2).all(), f"selection: {method} halves both errors")


def cardiac():
    """The epiblast of day 1 is the source of all later cells, so it cannot die out."""
    adata, rows = load("bargaje2017_cardiac"), []
    for method, options in METHODS.items():
        tm.tl.timo(adata, "day", groupby="cell_type", **options, n_jobs=1)
        growth = tm.get.growth(adata).query("source_time == 1").set_index("type")["growth"]
        rows.append({"method": method, "growth of the day-1 epiblast": growth["Epiblast"]})
    report("cardiac", pd.DataFrame(rows))
    require(rows[0]["growth of the day-1 epiblast"] >= 0.5, "cardiac: the epiblast keeps a growth of 0.5")


def curated(data, edges, groupby):
    return tm.metrics.curated_accuracy(data, edges, groupby=groupby, by="stage")["accuracy"].item()


def curated_means(courses, time_key, groupby):
    """Curated accuracy over courses that are given by seed."""
    rows = []
    for seed, adata in courses:
        for labels in (True, False):
            tm.pp.metacells(adata, time_key, groupby=groupby if labels else None, rng=seed, n_jobs=1)
            for method in ("robust", "robust, maturation=0", "paper"):
                tm.tl.timo(adata, **METHODS[method], n_jobs=1)
                score = curated(adata, adata.uns["lineage_edges"], groupby)
                rows.append({"seed": seed, "labels": labels, "method": method, "curated": score})
    return means(rows, ["labels", "method"])


def worm():
    adata = load("packer2019_worm")
    table = curated_means(((seed, adata) for seed in SEEDS), "embryo.time.bin", "cell.type")
    report("worm", table.reset_index())
    require(table.loc[(True, "robust"), "curated"] >= 0.89, "worm: accuracy with labels")
    require(table.loc[(False, "robust"), "curated"] >= 0.86, "worm: accuracy without labels")


def many_types():
    report(
        "many_types", curated_means(((seed, atlas(0.02, seed)) for seed in SEEDS), "stage", "cell_type").reset_index()
    )


def moscot_accuracy():
    """One seed but for the trees, and a sample of the blood cells, since moscot couples every cell with every other."""
    makers = {name: make for name, (make, *_) in COURSES.items()}
    makers |= {"blood": partial(truths.barcoded, n_cells=3_000), "selection": truths.selection}
    cases = [(name, make, SEEDS[0]) for name, make in makers.items()]
    cases += [("trees", truths.tree, seed) for seed in REPORTED_SEEDS]
    peers, rows = {"moscot": False, "moscot, balanced": True}, []
    for name, make, seed in cases:
        truth = make(seed=seed)
        for method, balanced in peers.items():
            peer = Moscot(truth.adata, truth.time_key, truth.times, truth.use_rep, balanced=balanced)
            errors = truth.scores_of(peer.tables(truth.groupby), peer.growth())
            converged = peer.n_converged / len(peer.solutions)
            rows.append({"course": name, "seed": seed, "method": method, **errors, "converged": converged})
    adata, time_key = load("packer2019_worm"), "embryo.time.bin"
    tm.tl.timo(adata, time_key, groupby="cell.type")
    for method, balanced in peers.items():
        peer = Moscot(adata, time_key, adata.uns["timo"]["time_points"], balanced=balanced)
        score = curated(peer.tables("cell.type"), adata.uns["lineage_edges"], "cell.type")
        rows.append({"course": "worm", "seed": 0, "method": method, "curated": score})
    report("moscot_accuracy", means(rows, ["course", "method"]).reset_index())


def growth_figure():
    """Estimated against true growth, by type and time."""
    _, axes = plt.subplots(1, 3, figsize=(9.6, 3.4), layout="constrained")
    cases = {"embryo": truths.embryo(), "a random tree": truths.tree(SEEDS[0]), "blood": truths.barcoded()}
    for ax, (name, truth) in zip(axes, cases.items(), strict=True):
        adata = truth.adata
        for model, colour, marker in (("paper", "#E69F00", "^"), ("robust", "#0072B2", "o")):
            tm.tl.timo(adata, **truth.arguments, groupby=truth.groupby, model=model)
            groups = adata.obs.dropna(subset="true_growth_rate").groupby([truth.time_key, truth.groupby], observed=True)
            rates = groups[["true_growth_rate", "timo_growth_rate"]].mean()[groups.size() >= 20]
            ax.scatter(*rates.to_numpy().T, s=22, color=colour, marker=marker, alpha=0.8, linewidths=0, label=model)
        ax.axline((1, 1), slope=1, color="0.6", linewidth=1, zorder=0)
        ax.set(title=name, xlabel="true relative growth")
    axes[0].set_ylabel("estimated relative growth")
    axes[0].legend(title="model", loc="lower right")
    save("growth_against_truth", axes)


BENCHMARKS = [
    trees,
    courses,
    selection,
    cardiac,
    worm,
    other_trees,
    other_methods,
    many_types,
    moscot_accuracy,
    growth_figure,
]
