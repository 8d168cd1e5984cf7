"""The tests of genes under shuffling and beside known genes; the growth prior; components by pair."""

import tempfile
import time
import tracemalloc
from itertools import combinations, cycle, product
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
import truths
from common import isolated, isolated_in_release, load, report, require
from scipy import sparse, stats
from threadpoolctl import threadpool_limits

import timo_sc as tm

FDR = 0.05
MODELS = ("paper", "robust")
# Each course with genes: its time column and its types.
COURSES = {
    "weinreb2020_small": ("time_info", "state_info"),
    "packer2019_worm": ("embryo.time.bin", "cell.type"),
    "schiebinger2019_d10_11": ("day", "cell_type"),
    "ipsc_cardiomyocyte": ("group", None),
    "murray2012_embryo": ("window", "founder"),
}
# Genes known to specify or mark these neurons.
WORM_MARKERS = {"ASG": ["unc-130"], "AWA": ["odr-7"], "AWB": ["lim-4"], "AWC": ["ceh-36"], "ADL": ["hlh-4"]}


def real(name, n_genes=1_500):
    """A course with its logged expression of a random set of genes, its time column and its types."""
    adata = load(name)
    if name == "weinreb2020_small":
        sc.pp.log1p(adata)
    return adata[:, np.random.default_rng(0).permutation(adata.n_vars)[:n_genes]].copy(), *COURSES[name]


def growth_findings(adata, levels=("cell", "metacell"), **options):
    """For each level and time point, whether any gene is found; NaN where there are no p-values."""
    for level in levels:
        tm.tl.growth_genes(adata, level=level, **options)
        for least in tm.get.table(adata, "growth_genes").groupby("time")["pvalue_adj"].min():
            yield f"growth, {level}", np.nan if np.isnan(least) else least < FDR


def driver_findings(adata):
    """The same for each fate. A rare one has under 5% of the last time point's cells."""
    tm.tl.driver_genes(adata)
    last = tm.get.transition_edges(adata).iloc[-1]
    sizes = tm.get.transitions(adata, last["source_time"], last["target_time"], normalize=None).sum()
    for fate, least in tm.get.table(adata, "driver_genes").groupby("fate")["pvalue_adj"].min().items():
        yield f"drivers, {'rare' if sizes[fate] < 0.05 else 'common'} fate", np.nan if np.isnan(least) else least < FDR


def _shuffled(adata, time_key, unit, rng):
    """Rows that give each cell the expression of a random cell of its time point, or of one random metacell there."""
    rows = np.arange(adata.n_obs)
    for cells in adata.obs.groupby(time_key, observed=True).indices.values():
        if unit == "cells":
            rows[cells] = rng.permutation(cells)
            continue
        metacells = list(adata.obs.iloc[cells].groupby("metacell", observed=True).indices.values())
        for own, other in zip(metacells, rng.permutation(len(metacells)), strict=True):
            rows[cells[own]] = np.resize(rng.permutation(cells[metacells[other]]), len(own))
    return rows


def _report_level(name, rows):
    table = pd.DataFrame(rows, columns=["null", "test", "found"]).astype({"found": float})
    table = table.groupby(["null", "test"], as_index=False)["found"].agg(lists="size", tested="count", found="mean")
    report(name, table)
    for row in table[table["tested"] > 0].itertuples():
        limit = stats.binom.ppf(0.99, row.tested, FDR) / row.tested
        require(row.found <= limit, f"{row.test} finds genes in {row.found:.0%} of its lists with {row.null}")


def shuffled_genes(n_runs=6, courses=COURSES):
    """With real expression shuffled among cells or among metacells, the share of lists that hold any gene."""
    rows = []
    for name in courses:
        (adata, time_key, groupby), rng = real(name), np.random.default_rng(0)
        matrix = adata.X
        for seed, model in zip(range(n_runs), cycle(MODELS)):
            tm.pp.metacells(adata, time_key, groupby=groupby, rng=seed, n_jobs=1)
            tm.tl.timo(adata, model=model, n_jobs=1)
            for unit in ("cells", "metacells"):
                adata.X = matrix[_shuffled(adata, time_key, unit, rng)]
                rows += [(f"{unit} shuffled", *row) for row in (*driver_findings(adata), *growth_findings(adata))]
    _report_level("shuffled_genes", rows)


def genes_without_growth(n_runs=20):
    """Real cells dealt at random to two time points, so that nothing grows; and rates dealt at random to the types."""
    rows = []
    for name in COURSES:
        (adata, _, groupby), rng = real(name), np.random.default_rng(0)
        adata = adata[rng.permutation(adata.n_obs)[:2_000]].copy()
        for seed, model in zip(range(n_runs), cycle(MODELS)):
            adata.obs["dealt"] = rng.permutation(adata.n_obs) % 2
            tm.pp.metacells(adata, "dealt", groupby=groupby, rng=seed, n_jobs=1)
            tm.tl.timo(adata, model=model, n_jobs=1)
            rows += [("time points dealt", *row) for row in growth_findings(adata)]
            types = pd.factorize(adata.obs[groupby or "metacell_population"], use_na_sentinel=False)[0]
            adata.obs["rate"] = rng.lognormal(0, 0.5, types.max() + 1)[types]
            rows += [("rates dealt to types", *row) for row in growth_findings(adata, ["metacell"], growth="rate")]
    _report_level("genes_without_growth", rows)


def known_growth_genes(n_seeds=3):
    """The share of genes found when types truly differ in growth: 20 follow it, 200 mark types, and 200 are noise."""
    rows, kinds = [], np.repeat(["follow growth", "mark types", "noise"], [20, 200, 200])
    for n_types, model, seed in product((4, 10, 20), MODELS, range(n_seeds)):
        rng = np.random.default_rng(seed)
        log_growth = rng.normal(0, 0.5, n_types)
        later = rng.choice(n_types, 2_000, p=np.exp(log_growth) / np.exp(log_growth).sum())
        types = np.r_[rng.integers(n_types, size=2_000), later]
        effects = np.c_[np.tile(log_growth[:, None], 20), rng.normal(0, 0.5, (n_types, 200)), np.zeros((n_types, 200))]
        obs = pd.DataFrame({"day": np.repeat([0, 1], 2_000), "type": types.astype(str)}).rename(index=str)
        adata = ad.AnnData(np.log1p(rng.poisson(np.exp(effects[types]))).astype(np.float32), obs)
        sc.pp.pca(adata, 30)
        tm.tl.timo(adata, groupby="type", model=model, maturation=0, n_jobs=1)
        for level in ("cell", "metacell"):
            tm.tl.growth_genes(adata, level=level)
            found = (tm.get.table(adata, "growth_genes")["pvalue_adj"] < FDR).groupby(kinds).mean()
            rows.append({"types": n_types, "model": model, "level": level, **found})
    table = pd.DataFrame(rows).groupby(["types", "model", "level"], as_index=False).mean()
    report("known_growth_genes", table)
    many = table.query("types == 20 and level == 'metacell' and model == 'robust'").iloc[0]
    require(many["follow growth"] >= 0.8 and many["mark types"] <= FDR, "growth genes are not told from markers")


def drivers_by_seed(n_seeds=3):
    """The Jaccard index of the lists of drivers that two seeds of the metacells give."""
    courses = {name: real(name, None) for name in ("weinreb2020_small", "packer2019_worm")}
    rows = []
    for name, (adata, time_key, groupby) in {
        **courses,
        "simulate": (tm.datasets.simulate(), "day", "cell_type"),
    }.items():
        for model in MODELS:
            lists = []
            for seed in range(n_seeds):
                tm.pp.metacells(adata, time_key, groupby=groupby, rng=seed, n_jobs=1)
                tm.tl.timo(adata, model=model, n_jobs=1)
                tm.tl.driver_genes(adata)
                found = tm.get.table(adata, "driver_genes").query("pvalue_adj < @FDR")
                lists.append(set(zip(found["fate"], found["gene"], strict=True)))
            jaccard = np.mean([len(a & b) / len(a | b) for a, b in combinations(lists, 2)])
            rows.append({"course": name, "model": model, "found": np.mean(list(map(len, lists))), "Jaccard": jaccard})
    report("drivers_by_seed", pd.DataFrame(rows))


def known_drivers(n_seeds=5):
    """The share of planted drivers that is found, and where the worm's markers rank."""
    rows = []
    for priming in (0, 0.1, 0.25, 0.5):
        for seed in range(n_seeds):
            adata = tm.datasets.simulate(priming=priming, rng=seed)
            tm.tl.timo(adata, groupby="cell_type", time_points=[2, 4], model="robust", n_jobs=1)
            tm.tl.driver_genes(adata, "B", groups="Stem")
            table = tm.get.table(adata, "driver_genes").set_index("gene")
            found, program = (table["pvalue_adj"] < FDR) & (table["effect"] > 0), adata.var["program"][table.index]
            shares = {"B's genes found": found[program == "B"].mean(), "noise found": found[program == "none"].mean()}
            rows.append({"priming": priming, **shares})
    report("planted_drivers", pd.DataFrame(rows).groupby("priming", as_index=False).mean())

    adata, time_key, groupby = real("packer2019_worm", None)
    tm.tl.timo(adata, time_key, groupby=groupby, model="robust", n_jobs=1)
    tm.tl.driver_genes(adata)
    rows = []
    for fate, table in tm.get.table(adata, "driver_genes").groupby("fate"):
        ranked = table.assign(rank=np.arange(1, len(table) + 1))
        markers = WORM_MARKERS.get(fate, [])
        rows.append(ranked.loc[ranked["gene"].isin(markers), ["fate", "gene", "rank", "effect", "pvalue_adj"]])
    report("worm_markers", pd.concat(rows))


def prior_quality(n_seeds=3):
    """The growth error with no prior, the true growth, that times log-normal noise, and its inverse."""
    rows = []
    courses = [("simulation", truths.simulated(seed=seed)) for seed in range(n_seeds)] + [("embryo", truths.embryo())]
    for name, truth in courses:
        adata, rng = truth.adata, np.random.default_rng(0)
        tm.pp.metacells(adata, **truth.arguments, groupby=truth.groupby, n_jobs=1)
        right = adata.obs["true_growth_rate"].fillna(1).clip(lower=0.01).to_numpy()
        group = adata.obs.groupby([truth.time_key, truth.groupby], observed=True).ngroup().to_numpy()
        priors = {
            "none": np.ones(adata.n_obs),
            "right": right,
            "noisy by cell": right * rng.lognormal(0, 0.5, adata.n_obs),
            "noisy by type": right * rng.lognormal(0, 0.5, group.max() + 1)[group],
            "wrong": 1 / right,
        }
        for kind, prior in priors.items():
            adata.obs["prior"] = prior
            relative = prior / adata.obs.groupby(truth.time_key)["prior"].transform("mean")
            errors = {"prior alone": truth.growth_error(relative)}
            for model, lambda1 in product(("paper", "robust"), (0.1, 1)):
                tm.tl.timo(adata, model=model, lambda1=lambda1, prior_growth="prior", n_jobs=1)
                errors[f"{model}, λ₁ = {lambda1}"] = truth.growth_error(adata.obs["timo_growth_rate"])
            rows.append({"course": name, "prior": kind, **errors})
    report("prior_quality", pd.DataFrame(rows).groupby(["course", "prior"], as_index=False, sort=False).mean())


def prior_against_moscot():
    """Our prior beside moscot's: on moscot's scores, and each from its own built-in genes."""
    from moscot.problems.time import TemporalProblem

    adata = load("ipsc_cardiomyocyte")
    adata.obs["day"] = adata.obs["group"].astype(str).str[1:].astype(float).astype("category")
    problem = TemporalProblem(adata).score_genes_for_marginals("human", "human")
    problem = problem.prepare("day", joint_attr="X_pca")
    theirs = pd.concat(
        pd.Series(pair.prior_growth_rates ** (late - early), pair.adata_src.obs_names)
        for (early, late), pair in problem.problems.items()
    )
    rows = []
    for scores, options in {"same": {"proliferation": "proliferation", "apoptosis": "apoptosis"}, "own": {}}.items():
        tm.pp.growth_prior(adata, "group", **options)
        ours = adata.obs["growth_prior"][theirs.index]
        agreement = {
            "largest relative difference": (ours / theirs - 1).abs().max(),
            "Pearson r of logs": stats.pearsonr(np.log(ours), np.log(theirs)).statistic,
        }
        rows.append({"scores": scores, **agreement})
    report("prior_against_moscot", pd.DataFrame(rows))


_STEPS = {
    "driver_genes": lambda data: tm.tl.driver_genes(data),
    "growth_genes, cell": lambda data: tm.tl.growth_genes(data),
    "growth_genes, metacell": lambda data: tm.tl.growth_genes(data, level="metacell"),
    "growth_prior": lambda data: tm.pp.growth_prior(data, proliferation=data.var_names[:15]),
    "pair_pca": lambda data: tm.pp.pair_pca(data),
}


def _write_wide_course(path, n_genes, n_cells=50_000):
    """Five time points, with noise genes that are 5% full beside the simulated ones."""
    adata, rng = tm.datasets.simulate(n_cells // 5), np.random.default_rng(0)
    draws = (rng.random((1_000, n_genes - adata.n_vars), np.float32) for _ in range(n_cells // 1_000))
    noise = sparse.vstack([sparse.csr_matrix(np.where(draw < 0.05, 20 * draw, 0)) for draw in draws])
    ad.AnnData(sparse.hstack([adata.X, noise], format="csr"), adata.obs, obsm=dict(adata.obsm)).write_h5ad(path)


def _cost(path, steps):
    backed, rows = ad.read_h5ad(path, backed="r"), []
    tm.tl.timo(backed, groupby="cell_type", n_jobs=1)
    for name in steps:
        tracemalloc.start()
        start = time.process_time()
        with threadpool_limits(1):
            _STEPS[name](backed)
        seconds, peak = time.process_time() - start, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        rows.append({"call": name, "genes": backed.n_vars, "CPU s": seconds, "added MB": peak / 1e6})
    return rows


def genes_at_scale():
    """CPU time and added memory on a backed matrix of 50,000 cells."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for n_genes, steps in ((5_000, ["growth_genes, cell"]), (20_000, list(_STEPS))):
            _write_wide_course(path := Path(folder, "course.h5ad"), n_genes)
            rows += isolated(_cost, path, steps)
    report("genes_at_scale", pd.DataFrame(rows))


def pair_pca_against_release():
    """The same for `pp.pair_pca` on 20,000 genes. The release takes nearly three minutes."""
    with tempfile.TemporaryDirectory() as folder:
        _write_wide_course(path := Path(folder, "course.h5ad"), 20_000)
        table = pd.DataFrame([run(_cost, path, ["pair_pca"])[0] for run in (isolated, isolated_in_release)])
    report("pair_pca", table.assign(version=["this", "0.2.0"], ratio=table["CPU s"] / table["CPU s"][1]))


BENCHMARKS = [
    shuffled_genes,
    genes_without_growth,
    known_growth_genes,
    drivers_by_seed,
    known_drivers,
    prior_quality,
    prior_against_moscot,
    genes_at_scale,
    pair_pca_against_release,
]
