"""Time and peak memory, beside the peers. Each workload has its own process and is warmed up first."""

import tempfile
from pathlib import Path

import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import isolated, load, peak_gb, report, save, timed
from moscot_peer import Moscot
from scale import accuracy, main_job, warm_up
from scipy.spatial.distance import cdist
from seacells_peer import fit_ours, fit_package, objective, scatter
from simulations import atlas, blob, course

import timo_sc as tm
from timo_sc._core.arrays import standardised
from timo_sc._core.clustering import archetypes, neighbors, partition
from timo_sc._core.clustering.kmeans import kmeans
from timo_sc._core.transport.model import Model
from timo_sc._core.transport.solver import Marginal
from timo_sc._core.transport.solver import solve as solve_transport


def _pair(method, n):
    adata = course({"0": n, "1": n}, [12, 12])

    def solve():
        if method == "TIMO":
            return main_job(adata, groupby="cell_type")
        peer = Moscot(adata, "stage", ["0", "1"])
        peer.growth()
        return peer

    solve()
    seconds, peer = timed(solve, 5 if method == "TIMO" else 1)
    row = {"method": method, "cells": 2 * n, "seconds": seconds, "peak GB": peak_gb()}
    return row | {"accuracy": accuracy(adata if peer is None else peer.tables("cell_type"), adata)}


def _atlas(fraction, label, options):
    warm_up()
    adata = atlas(fraction)
    seconds, _ = timed(lambda: main_job(adata, **options), 1 if fraction == 1 else 3)
    row = {"metacells built": label, "cells": adata.n_obs, "seconds": seconds, "peak GB": peak_gb()}
    return row | {"accuracy": accuracy(adata, adata)}


def scaling():
    pairs = pd.DataFrame(isolated(_pair, method, n) for n in (1_000, 3_000, 10_000) for method in ("TIMO", "moscot"))
    report("two_time_points", pairs)
    runs = [(fraction, "within types", {"groupby": "cell_type"}) for fraction in (0.01, 0.1, 1)]
    runs += [(1, "within types, one core", {"groupby": "cell_type", "n_jobs": 1})]
    runs += [(1, "without labels", {}), (1, "without labels, resolution=None", {"resolution": None})]
    table = pd.DataFrame(isolated(_atlas, *run) for run in runs)
    report("atlas", table)

    series = {f"{method}, 2 time points": rows for method, rows in pairs.groupby("method")}
    series["TIMO, 20 time points"] = table[table["metacells built"] == "within types"]
    _, axes = plt.subplots(1, 2, figsize=(7.5, 3), layout="constrained")
    for ax, column in zip(axes, ("seconds", "peak GB"), strict=True):
        for (name, rows), color in zip(series.items(), ("#56b4e9", "#d55e00", "#0072b2"), strict=True):
            ax.plot(rows["cells"], rows[column], "o-", color=color, label=name, markersize=4)
        ax.set(xscale="log", xlabel="cells (simulated)", ylabel=column)
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].set_yscale("log")
    axes[1].set_ylim(bottom=0)
    axes[1].legend(frameon=False, fontsize=8)
    save("scaling", axes)


def _after_the_atlas():
    adata = atlas()
    main_job(adata, groupby="cell_type")
    with tempfile.TemporaryDirectory() as folder:
        sizes = []
        for obs, uns in ((adata.obs[[]], {}), (adata.obs.filter(regex="metacell|timo"), adata.uns)):
            ad.AnnData(obs=obs, uns=uns).write_h5ad(path := Path(folder, "result.h5ad"))
            sizes.append(path.stat().st_size / 1e6)
    calls = {
        "get.coupling, the largest pair": lambda: tm.get.coupling(adata, "E11.5", "E12.5"),
        "get.transitions, first to last": lambda: tm.get.transitions(adata, "E3.5", "E13.5"),
        "get.transition_edges": lambda: tm.get.transition_edges(adata),
        "get.growth": lambda: tm.get.growth(adata),
        "get.metacells, without genes": lambda: tm.get.metacells(adata),
        "pl.transitions, drawn": lambda: tm.pl.transitions(adata).figure.canvas.draw(),
        "pl.growth_variance, drawn": lambda: tm.pl.growth_variance(adata)[0].figure.canvas.draw(),
        "pl.metacells, drawn": lambda: tm.pl.metacells(adata)[0].figure.canvas.draw(),
        "tl.descendants": lambda: tm.tl.descendants(adata, "E3.5", "type 1"),
        "tl.ancestors": lambda: tm.tl.ancestors(adata, "E13.5", "type 1"),
        "tl.fates, 90 types": lambda: tm.tl.fates(adata),
    }
    rows = [(name, timed(call)[0], "s") for name, call in calls.items()]
    return pd.DataFrame([*rows, ("the stored result", sizes[1] - sizes[0], "MB")], columns=["what", "value", "unit"])


def atlas_results():
    report("atlas_results", isolated(_after_the_atlas))


def _real(n_jobs):
    warm_up()
    adata = load("weinreb2020_full_2d")
    seconds, _ = timed(lambda: main_job(adata, n_jobs, use_rep="X_spring"), 3)
    return {"cells": adata.n_obs, "cores": n_jobs, "seconds": seconds, "peak GB": peak_gb()}


def real_scale():
    report("weinreb_full", pd.DataFrame(isolated(_real, n_jobs) for n_jobs in (1, 2)))


def _one_type(shape, method):
    rng = np.random.default_rng(0)
    points = blob(3_000, rng) if shape == "continuum" else rng.standard_normal((3_000, 30), np.float32)
    if method == "package":
        fit_package(points[:600], 20)
        seconds, (kernel, reached, labels) = timed(lambda: fit_package(points, 100))
        return seconds, peak_gb(), scatter(points, labels), kernel, reached
    obs = pd.DataFrame({"time": [0] * 3_000 + [1], "type": "one"}).rename(index=str)  # a course needs two time points
    adata = ad.AnnData(obs=obs, obsm={"X_pca": np.vstack([points, points[:1]])})
    tm.pp.metacells(adata, groupby="type", graining=30)
    seconds, _ = timed(lambda: tm.pp.metacells(adata, groupby="type", graining=30), 5)
    return seconds, peak_gb(), scatter(points, adata.obs["metacell"][:3_000]), fit_ours(points, 100)[1]


def seacells():
    rows = []
    for shape in ("continuum", "pure noise"):
        (*ours, model), (*theirs, kernel, reached) = (
            isolated(_one_type, shape, method) for method in ("ours", "package")
        )
        rows += [(shape, "TIMO", *ours, objective(kernel, model)), (shape, "SEACells", *theirs, reached)]
    table = pd.DataFrame(rows, columns=["cells", "method", "seconds", "peak GB", "scatter", "objective"])
    for column in ("scatter", "objective"):
        table[f"{column}, % above"] = 100 * (table[column] / table.groupby("cells")[column].transform("last") - 1)
    report("seacells", table)


def _archetypes_in_blocks(points, k):
    """Each cell's label and its entry of B, with the group cut into blocks."""
    labels, archetype, share = np.empty(len(points), int), np.empty(len(points), int), np.empty(len(points))
    first = 0
    for rows, count in partition.blocks(points, k, "archetypes", 0):
        _, model = fit_ours(points[rows], count)
        labels[rows] = first + model.labels
        archetype[rows], share[rows] = first + model.mixing.indices, model.mixing.data
        first += count
    return labels, archetype, share


def approximation():
    """What cutting a large group into blocks costs in quality."""
    rng, rows, n, k = np.random.default_rng(0), [], 40_000, round(40_000 / 75)
    groups = {
        "continuum": blob(n, rng),
        "pure noise": rng.standard_normal((n, 30)),
        "real, 2-D": load("weinreb2020_full_2d").obsm["X_spring"][:n],
    }
    for name, points in groups.items():
        points = standardised(points)
        kernel = neighbors.adaptive_kernel(points, rng, n_candidates=n)
        whole = archetypes.fit(kernel, kmeans(points, k, rng, partition.KMEANS_ROUNDS), k)
        labels, archetype, share = _archetypes_in_blocks(points, k)
        ratios = {
            "objective": archetypes.Archetypes(kernel, archetype, share, k).update_cells() / whole.update_cells(),
            "scatter": scatter(points, labels) / scatter(points, whole.labels),
        }
        rows.append({"cells": name, **{f"{what}, % above": 100 * (x - 1) for what, x in ratios.items()}})
    report("approximation", pd.DataFrame(rows))


def _solver(n_types, method):
    import ot

    adata, rng = course({"0": 3_500, "1": 6_000}, [n_types, n_types]), np.random.default_rng(0)
    source, target = (adata.obsm["X_pca"][adata.obs["stage"] == stage].astype(float) for stage in "01")
    p, q = rng.dirichlet(np.full(3_500, 10.0)), rng.dirichlet(np.full(6_000, 10.0))

    def ours(tol):
        model = Model(epsilon=0.005, lambda1=0.1, lambda2=0.1, tol=tol)
        return solve_transport(Marginal.of(source, p), Marginal.of(target, q), model).coupling

    def pot(tol):
        cost = cdist(source, target, "sqeuclidean")
        cost /= cost.mean()
        return ot.unbalanced.sinkhorn_unbalanced(
            p, q, cost, 0.005, (0.1, np.inf), reg_type="entropy", numItermax=10_000, stopThr=tol
        )

    solve, tol = (ours, 1e-9) if method == "TIMO" else (pot, 1e-5)
    solve(1e-2)
    seconds, plan = timed(lambda: solve(tol), 3)
    return {
        "types": n_types,
        "method": method,
        "seconds": seconds,
        "peak GB": peak_gb(),
        "L1 error": np.abs(pot(1e-13) - plan).sum(),
    }


def solver():
    report(
        "solver",
        pd.DataFrame(isolated(_solver, n_types, method) for n_types in (1, 12, 80) for method in ("TIMO", "POT")),
    )


BENCHMARKS = [scaling, atlas_results, real_scale, seacells, approximation, solver]
