"""The paper's simulation studies, the coverage of the intervals, and the tests between conditions.

Version 0.2.0 solved every replicate, so it is the reference for those that are predicted to first order.
"""

import inspect
import warnings
from itertools import product

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from anndata import AnnData
from common import isolated_in_release, load, report, require, save
from joblib import Parallel, delayed
from scipy.special import rel_entr
from simulations import experiment

import timo_sc as tm

#: Nominal 95% intervals must hold the truth this often.
LEAST_COVERAGE = 0.93


def solved_mixture(n_metacells, graining, noise, population, dataset):
    adata = tm.datasets.mixture(
        n_metacells, graining, noise=noise, population=population, rng=1_000 * population + dataset
    )
    with warnings.catch_warnings(action="ignore"):
        tm.tl.timo(adata, groupby="cell_type", n_jobs=1)
    return adata


def errors(n_metacells, grainings, n_populations, n_datasets):
    """The mean L1 error and KL divergence of the coupling from the truth, by number of cells."""
    rows = []
    for graining, population, dataset in product(grainings, range(n_populations), range(n_datasets)):
        adata = solved_mixture(n_metacells, graining, 1.0, population, dataset)
        truth = adata.uns["truth"]["coupling"]
        found = tm.get.coupling(adata, 0, 1).reindex_like(truth).fillna(0).to_numpy()
        # Entries below 1e-12 of their row and column are not stored; the floor keeps the divergence finite.
        rows.append(
            (adata.n_obs, np.abs(found - truth.to_numpy()).sum(), rel_entr(found, truth.to_numpy().clip(1e-15)).sum())
        )
    return pd.DataFrame(rows, columns=["n_cells", "l1", "kl"]).groupby("n_cells", as_index=False).mean()


def _hits(n_metacells, graining, noise, population, dataset, n_boot, kinds):
    adata = solved_mixture(n_metacells, graining, noise, population, dataset)
    truth, rows = adata.uns["truth"], []
    forward = truth["transitions"].div(truth["transitions"].sum(axis=1), axis=0).to_numpy().ravel()
    for kind in kinds:
        tm.tl.bootstrap(adata, n_boot=n_boot, interval=kind, rng=dataset, n_jobs=1)
        by_metacell = tm.get.growth(adata, by="metacell")
        for quantity, table, true in (
            ("transitions", tm.get.transition_edges(adata), forward),
            ("type growth", tm.get.growth(adata), truth["type_growth"]["growth"].to_numpy()),
            ("metacell growth", by_metacell, truth["metacell_growth"]["growth"][by_metacell["metacell"]].to_numpy()),
        ):
            covered, width = (table["ci_low"] <= true) & (true <= table["ci_high"]), table["ci_high"] - table["ci_low"]
            part = pd.DataFrame({"quantity": quantity, "interval": kind, "coverage": covered, "width": width})
            rows.append(part[true > 0.02])
    return pd.concat(rows)


def coverage(n_metacells, graining, noise, n_populations, n_datasets, n_boot, kinds=("percentile", "calibrated")):
    """How often 95% intervals hold the truth, for true values above 0.02, and how wide they are."""
    runs = product(range(n_populations), range(n_datasets))
    hits = pd.concat(_hits(n_metacells, graining, noise, *run, n_boot, kinds) for run in runs)
    return hits.groupby(["quantity", "interval"], sort=False, as_index=False).mean()


def _population(seed, n_components, n_types):
    """The types, the means and the whole-numbered weights of the components of three time points of a mixture."""
    rng, types = np.random.default_rng(seed), np.arange(n_components) % n_types
    centres, loadings = rng.normal(0, 0.45, (n_types, 30)), rng.normal(0, 0.5, (3, 30))
    means = centres[types] + rng.normal(size=(3, n_components, 3)) @ loadings
    return types, means, rng.poisson(10, (3, n_components)) + 1


def _solved_course(types, means, counts, noise, rng, *, model, maturation, rebuilt=False):
    time, component = (np.repeat(index.ravel(), counts.ravel()) for index in np.indices(counts.shape))
    obs = pd.DataFrame({"time": time, "cell_type": types[component], "component": component}).rename(index=str)
    adata = AnnData(obs=obs, obsm={"X_pca": means[time, component] + rng.normal(0, noise, (len(time), 30))})
    options = {"graining": 30} if rebuilt else {"metacell_key": "component"}
    if "maturation" in inspect.signature(tm.tl.timo).parameters:
        options["maturation"] = maturation
    with warnings.catch_warnings(action="ignore"):
        tm.tl.timo(adata, groupby="cell_type", model=model, n_jobs=1, **options)
    return adata


def _quantities(adata):
    tables = {
        "transitions": tm.get.transition_edges(adata),
        "across two steps": tm.get.transition_edges(adata, source=0, target=2),
        "type growth": tm.get.growth(adata).rename(columns={"growth": "probability"}),
    }
    return pd.concat(tables, names=["quantity", "row"]).rename(columns={"probability": "value"})


def _course_hits(population, n_datasets, n_components, n_types, model, rebuilt, maturation=0):
    """Without maturation, the robust model is one that 0.2.0 has too."""
    (types, means, weights), rng = (
        _population(population, n_components, n_types),
        np.random.default_rng([population, 1]),
    )
    # Families are read from the spread of the cells. Where they count, the truth is a huge sample with its noise.
    exact = (weights, 0) if maturation == 0 else (200 * weights, 1)
    truth = _quantities(_solved_course(types, means, *exact, rng, model=model, maturation=maturation))["value"]
    for dataset in range(n_datasets):
        counts = rng.multinomial(30 * n_components, weights / weights.sum(axis=1, keepdims=True))
        adata = _solved_course(types, means, counts, 1, rng, model=model, maturation=maturation, rebuilt=rebuilt)
        with warnings.catch_warnings(action="ignore"):
            tm.tl.bootstrap(adata, n_boot=200, spans=[(0, 2)], rng=dataset, n_jobs=1)
        table = _quantities(adata)
        covered, width = truth.between(table["ci_low"], table["ci_high"]), table["ci_high"] - table["ci_low"]
        yield pd.DataFrame({"coverage": covered, "width": width})[truth > 0.02]


def _course_coverage(populations, *design):
    hits = pd.concat(table for population in populations for table in _course_hits(population, *design))
    return hits.groupby("quantity", sort=False).mean().reset_index()


def _beside_release(name, function, settings):
    """Report coverage and width in each named setting, here and in 0.2.0, on the same data."""
    parts = []
    for setting, arguments in settings.items():
        table, released = function(*arguments), isolated_in_release(function, *arguments)
        table["coverage in 0.2.0"], table["width over 0.2.0's"] = (
            released["coverage"],
            table["width"] / released["width"],
        )
        parts.append(table.assign(setting=setting))
    table = pd.concat(parts)
    report(name, table)
    require(table["coverage"].mean() >= LEAST_COVERAGE, f"{name}: a mean coverage of {LEAST_COVERAGE}")
    require(abs(table["width over 0.2.0's"].mean() - 1) < 0.1, f"{name}: widths within 10% of those of full solves")


def intervals():
    """The paper's mixture, by metacells, cells in each, and noise."""
    settings = ((12, 200, 1), (30, 30, 1), (30, 30, 2.5))
    named = {"{} × {}, noise {}".format(*setting): (*setting, 8, 4, 200, ["calibrated"]) for setting in settings}
    _beside_release("coverage", coverage, named)


def course_intervals():
    """Across two steps too, and with metacells built anew. Their allowance was chosen on populations 0 to 7."""
    settings = {
        "true metacells, robust": (range(8), 3, 20, 3, "robust", False),
        "rebuilt metacells, paper": (range(8, 16), 3, 20, 3, "paper", True),
    }
    _beside_release("course_coverage", _course_coverage, settings)


def maturing_intervals():
    """The robust model as it comes. Its replicates keep the estimate's maturity, which varies between data sets."""
    table = _course_coverage(range(8), 3, 20, 3, "robust", False, None)
    report("maturing_coverage", table)
    require(table["coverage"].mean() >= LEAST_COVERAGE, f"maturing: a mean coverage of {LEAST_COVERAGE}")


def large_intervals():
    """With so many metacells that few replicates are solved."""
    settings = {f"240 metacells, {model}": (range(3), 2, 240, 12, model, False) for model in ("paper", "robust")}
    _beside_release("large_coverage", _course_coverage, settings)


def compared(seed, *, sample_key, n_boot, baseline=None, **design):
    """The table of one simulated experiment. With the wild type as `baseline`, only it has a first time point."""
    adata = experiment(seed, **design)
    if baseline is not None:
        adata = adata[(adata.obs["day"] > 0) | (adata.obs["genotype"] == baseline)].copy()
    with warnings.catch_warnings(action="ignore"):
        tm.tl.timo(adata, groupby="cell_type", n_jobs=1)
    tm.tl.compare_conditions(
        adata, "genotype", baseline=baseline, sample_key=sample_key, n_boot=n_boot, rng=seed, n_jobs=1
    )
    return tm.get.table(adata, "compare_conditions")


def convergence():
    tables = {k: errors(k, [30, 100, 300, 1_000, 3_000], n_populations=5, n_datasets=10) for k in (6, 12, 30, 60)}
    _, axes = plt.subplots(1, 2, figsize=(7.5, 3), layout="constrained")
    for ax, column, name in zip(axes, ("l1", "kl"), ("L1 error", "KL divergence"), strict=True):
        for k, table in tables.items():
            ax.loglog(table["n_cells"], table[column], "o-", markersize=4, label=f"{k} metacells")
        ax.set(xlabel="cells", ylabel=f"{name} of the coupling")
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].legend(frameon=False, fontsize=8)
    save("convergence", axes)
    slopes = [
        (k, *np.polyfit(np.log(table["n_cells"]), np.log(table[["l1", "kl"]]), 1)[0]) for k, table in tables.items()
    ]
    report("convergence", pd.DataFrame(slopes, columns=["metacells", "slope of L1", "slope of KL"]))


def conditions():
    varied = {"sample_key": "embryo", "sample_sd": 0.2}
    designs = {
        "no difference; samples alike": {"sample_key": None},
        "no difference; samples vary and are resampled": varied,
        "no difference; the same from one baseline": {**varied, "baseline": "wild type"},
        "no difference; samples vary but cells are resampled": {**varied, "sample_key": None},
        "shift 0.2; samples vary and are resampled": {**varied, "shift": 0.2},
    }
    report("conditions", pd.DataFrame([_rejections(name, **design) for name, design in designs.items()]))


def _rejections(name, **design):
    runs = (delayed(compared)(seed, n_boot=50, n_cells=(150, 150), **design) for seed in range(30))
    table = pd.concat(Parallel(-1)(runs))
    rejected = table["pvalue"] < 0.05
    telling = table["reference"].between(0.02, 0.98) | (table["quantity"] == "growth")
    planted = (table["source"] == "Stem") & (table["target"] == "A")
    shares = {"all tests": rejected, "those away from 0 and 1": rejected[telling], "Stem → A": rejected[planted]}
    return {"design": name, **{column: hits.mean() for column, hits in shares.items()}}


def shuffled_conditions():
    """Real cells, dealt at random to two conditions: evenly in half of the runs, and one to four in the others."""
    courses = {
        "packer2019_worm": ("embryo.time.bin", "cell.type"),
        "weinreb2020_small": ("time_info", "state_info"),
        "murray2012_embryo": ("window", "founder"),
        "schiebinger2019_d10_11": ("day", "cell_type"),
    }
    rows = []
    for name, (time_key, groupby) in courses.items():
        adata, tables = load(name), []
        tm.tl.timo(adata, time_key, groupby=groupby, model="robust")
        for seed in range(4):
            adata.obs["arm"] = np.random.default_rng(seed).random(adata.n_obs) < (0.2 if seed % 2 else 0.5)
            tm.tl.compare_conditions(adata, "arm", n_boot=40, rng=seed, n_jobs=1)
            tables.append(tm.get.table(adata, "compare_conditions").dropna(subset="pvalue"))
        table = pd.concat(tables)
        telling = table["reference"].between(0.02, 0.98) | (table["quantity"] == "growth")
        n_finding = sum((run["pvalue_adj"] < 0.05).any() for run in tables)
        rows.append((name, (table["pvalue"][telling] < 0.05).mean(), n_finding))
    columns = ["data", "p < 0.05, away from 0 and 1", "runs of 4 with FDR < 0.05"]
    report("shuffled_conditions", pd.DataFrame(rows, columns=columns))


BENCHMARKS = [
    convergence,
    intervals,
    course_intervals,
    maturing_intervals,
    large_intervals,
    conditions,
    shuffled_conditions,
]
