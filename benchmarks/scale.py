"""Time and memory on millions of cells, as ratios to version 0.2.0 in the same run.

This file uses only the public interface, since part of it runs on that version. TIMO_SC_BENCH_FRACTION shrinks
every simulation, for a quick look.
"""

import functools
import os

import anndata as ad
import joblib
import pandas as pd
import simulations
from common import RESULTS, isolated, isolated_in_release, peak_gb, report, require, timed

import timo_sc as tm

FRACTION = float(os.environ.get("TIMO_SC_BENCH_FRACTION", "1"))


def main_job(adata, n_jobs=None, **options):
    tm.pp.metacells(adata, n_jobs=n_jobs, **options)
    tm.tl.timo(adata, n_jobs=n_jobs)


def warm_up():
    adata = simulations.course({"0": 3_000, "1": 3_000}, [3, 3])
    main_job(adata)
    return adata


def accuracy(data, adata):
    table = tm.metrics.curated_accuracy(data, adata.uns["lineage_edges"], groupby="cell_type", by="stage")
    return table["accuracy"].item()


def _main_job():
    warm_up()
    adata = simulations.atlas(FRACTION)
    seconds, _ = timed(lambda: main_job(adata, groupby="cell_type"), 3)
    return {"seconds": seconds, "peak GB": peak_gb(), "accuracy": accuracy(adata, adata)}


@functools.cache
def _released_job():
    """The unit of every ratio, measured once for all the benchmarks of a run."""
    return isolated_in_release(_main_job)


def _report_in_main_jobs(name, rows):
    table = pd.DataFrame(rows)
    table["main jobs"] = table["seconds"] / _released_job()["seconds"]
    report(name, table)
    return table.set_index("step")


def _measured(steps, repeats=1):
    return [{"step": name, "seconds": timed(step, repeats)[0], "peak GB": peak_gb()} for name, step in steps.items()]


def _whole_answer(adata):
    """The calls that give verdicts, at their defaults."""
    return {
        "tl.timo, robust": lambda: tm.tl.timo(adata, model="robust"),
        "tl.bootstrap": lambda: tm.tl.bootstrap(adata),
        "tl.sensitivity": lambda: tm.tl.sensitivity(adata),
        "get.transition_edges": lambda: tm.get.transition_edges(adata),
    }


def _uses(adata):
    return {
        "get.growth": lambda: tm.get.growth(adata),
        "pl.transitions, drawn": lambda: tm.pl.transitions(adata).figure.canvas.draw(),
        "tl.fates, 90 types": lambda: tm.tl.fates(adata),
    }


def atlas_main_job():
    _report_in_main_jobs(
        "atlas_main_job", [{"step": "0.2.0", **_released_job()}, {"step": "present", **isolated(_main_job)}]
    )


def _atlas_answer():
    _measured(_whole_answer(warm_up()))
    adata = simulations.atlas(FRACTION)
    rows = _measured({"pp.metacells": lambda: tm.pp.metacells(adata, groupby="cell_type")} | _whole_answer(adata))
    rows.append({"step": "with verdicts, in all", "seconds": sum(row["seconds"] for row in rows), "peak GB": peak_gb()})
    rows += _measured({"get.transition_edges, again": lambda: tm.get.transition_edges(adata)}, 3)
    return rows + _measured(_uses(adata))


def atlas_answer():
    table = _report_in_main_jobs("atlas_answer", isolated(_atlas_answer))
    jobs = table["main jobs"]
    require(jobs["tl.timo, robust"] <= 1 / 2, "atlas: robust transport in half a main job")
    require(jobs["with verdicts, in all"] <= 4, "atlas: verdicts in 4 main jobs")
    require(table.loc["with verdicts, in all", "peak GB"] <= 2.5, "atlas: verdicts in 2.5 GB")
    require(
        jobs[["get.transition_edges, again", "get.growth"]].max() <= 1 / 60, "atlas: a table in a 60th of a main job"
    )


def _modalities():
    inputs = {
        "one embedding": {"use_rep": "X_a"},
        "two embeddings": {"use_rep": ["X_a", "X_b"]},
        "one embedding and space": {"use_rep": "X_a", "spatial_key": "spatial"},
        "two embeddings and space": {"use_rep": ["X_a", "X_b"], "spatial_key": "spatial"},
    }
    small, adata, rows = simulations.multimodal(10_000), simulations.multimodal(round(1e6 * FRACTION)), []
    for name, options in inputs.items():
        main_job(small, groupby="cell_type", **options)
        seconds, _ = timed(functools.partial(main_job, adata, groupby="cell_type", **options))
        rows.append({"input": name, "seconds": seconds, "accuracy": accuracy(adata, adata), "peak GB": peak_gb()})
    return rows


def million_with_modalities():
    table = pd.DataFrame(isolated(_modalities))
    report("million_with_modalities", table.assign(ratio=table["seconds"] / table["seconds"][0]))


def _write_embryo(path):
    unfinished = path.with_suffix(".part")
    simulations.embryo(FRACTION).write_zarr(unfinished)
    unfinished.rename(path)


def _embryo_store():
    """The embryo's cells in random order, written once with anndata's default chunks and kept (1.5 GB)."""
    RESULTS.mkdir(exist_ok=True)
    if not (path := RESULTS / f"embryo_{FRACTION:g}.zarr").exists():
        isolated(_write_embryo, path)
    return path


def _embryo_answer(path):
    """The first step includes opening the store."""
    _measured(_whole_answer(warm_up()))

    def metacells():
        adata = ad.experimental.read_lazy(path)
        tm.pp.metacells(adata, groupby="cell_type")
        return adata

    seconds, adata = timed(metacells)
    return adata, [{"step": "pp.metacells", "seconds": seconds, "peak GB": peak_gb()}, *_measured(_whole_answer(adata))]


def _embryo_on_one_machine(path):
    import psutil

    adata, rows = _embryo_answer(path)
    held = psutil.Process().memory_info().rss / 1e9
    return [*rows, {"step": "held after those", "peak GB": held}, *_measured(_uses(adata))]


def _embryo_on_dask(path):
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        _, rows = _embryo_answer(path)
        return [*rows, {"step": "the larger worker", "peak GB": max(client.run(peak_gb).values())}]


def embryo_answer():
    report("embryo_answer", pd.DataFrame(isolated(_embryo_on_one_machine, _embryo_store())))


def embryo_on_dask():
    report("embryo_on_dask", pd.DataFrame(isolated(_embryo_on_dask, _embryo_store())))


BENCHMARKS = [atlas_main_job, atlas_answer, million_with_modalities, embryo_answer, embryo_on_dask]
