"""Small courses, and reference computations that share no code with the package."""

import contextlib
import copy
import warnings
from itertools import pairwise

import anndata
import numpy as np
import pandas as pd
import pytest
from anndata import AnnData

import timo_sc as tm
from timo_sc._data.messages import InputError


def small(times=(0, 1, 2), n=90, seed=0, dims=4, genes=0):
    """Three types that keep their identity and drift. `obs["own"]` holds metacells that recur at every time."""
    rng = np.random.default_rng(seed)
    step = np.repeat(np.arange(len(times)), n)
    kind = np.tile(np.arange(n) % 3, len(times))
    points = 5 * np.eye(3, dims)[kind] + 0.2 * step[:, None] + rng.normal(size=(len(step), dims))
    obs = pd.DataFrame(
        {
            "time": pd.Series(times).iloc[step].reset_index(drop=True),
            "kind": pd.Categorical(np.array(["a", "b", "c"])[kind]),
            "own": kind * 10 + rng.integers(3, size=len(step)),
        }
    ).rename(index="cell{}".format)
    matrix = np.log1p(rng.poisson(1.0, (len(step), genes))).astype(np.float32) if genes else None
    adata = AnnData(matrix, obs=obs, obsm={"X_pca": points})
    adata.var_names = [f"Gene{i}" for i in range(genes)]
    return adata


def solved(adata=None, **options):
    adata = small() if adata is None else adata
    tm.tl.timo(adata, **{"groupby": "kind", "metacell_key": "own", **options})
    return adata


def cell_coupling(adata, source, target, key="timo"):
    """The explicit cells × cells coupling of a consecutive pair."""
    params = adata.uns[key]["params"]
    time, metacell = adata.obs[params["time_key"]], adata.obs[params["metacell_key"]]
    early, late = metacell[time == source].to_numpy(), metacell[time == target].to_numpy()
    block = tm.get.coupling(adata, source, target, key=key).loc[early, late].to_numpy()
    return block / np.outer(*((side[:, None] == side).sum(axis=1) for side in (early, late)))


def cell_chain(adata, times):
    """The explicit cells × cells joint mass across several steps."""
    joint = cell_coupling(adata, times[0], times[1])
    for source, target in pairwise(times[1:]):
        step = cell_coupling(adata, source, target)
        joint = joint @ (len(step) * step)
    return joint


def assert_equal(first, second):
    if isinstance(first, dict):
        assert first.keys() == second.keys()
        for name in first:
            assert_equal(first[name], second[name])
    elif isinstance(first, pd.DataFrame):
        pd.testing.assert_frame_equal(first, second)
    elif hasattr(first, "toarray"):
        np.testing.assert_array_equal(first.toarray(), second.toarray())
    else:
        np.testing.assert_array_equal(first, second)


@contextlib.contextmanager
def unchanged(adata):
    before = copy.deepcopy((adata.obs, dict(adata.uns), dict(adata.obsm)))
    yield
    for then, now in zip(before, (adata.obs, dict(adata.uns), dict(adata.obsm)), strict=True):
        assert_equal(then, now)


@contextlib.contextmanager
def refused(adata, match):
    """Expect our own error, and the object as it was."""
    with unchanged(adata), pytest.raises(InputError, match=match):
        yield


@contextlib.contextmanager
def doubts_ignored():
    """Allow the warnings about a doubtful coupling, where a test is about something else."""
    with warnings.catch_warnings():
        for doubt in (
            "close to independence",
            "no plausible ancestor",
            "follows drift",
            "the mean cost",
            "handful of cells",
            "may not fit",
        ):
            warnings.filterwarnings("ignore", f".*{doubt}")
        yield


def everything():
    """A small simulated course that every tool has run on."""
    adata = tm.datasets.simulate(60, n_genes=90)
    adata.obs["arm"] = ["control", "treated"] * 150
    with doubts_ignored():
        tm.pp.metacells(adata, groupby="cell_type")
        tm.tl.timo(adata)
    tm.tl.bootstrap(adata, n_boot=20)
    tm.tl.compare_conditions(adata, "arm", n_boot=10)
    tm.tl.growth_genes(adata, ["gene_0", "gene_20", "gene_80"])
    tm.tl.driver_genes(adata, ["A1", "B"])
    tm.tl.validate(adata, epsilon=[0.005, 0.05])
    tm.tl.fates(adata)
    tm.tl.descendants(adata, 0, "Stem")
    tm.tl.ancestors(adata, 8, "B")
    return adata


def tables(adata):
    """Every table that can be read from the result of `everything`."""
    out = {
        name: tm.get.table(adata, name) for name in ("compare_conditions", "growth_genes", "driver_genes", "validate")
    }
    return out | {
        "diagnostics": tm.get.diagnostics(adata),
        "coupling": tm.get.coupling(adata, 0, 4),
        "transitions": tm.get.transitions(adata, 2, 8, normalize="target"),
        "edges": tm.get.transition_edges(adata),
        "growth": tm.get.growth(adata, per="time"),
        "metacell growth": tm.get.growth(adata, by="metacell"),
        "trends": tm.get.gene_trends(adata, ["gene_3", "gene_40"]),
        "metacells": tm.get.metacells(adata).to_df(),
        "distortion": tm.metrics.growth_distortion(adata),
        "quality": tm.metrics.metacell_quality(adata),
        "accuracy": tm.metrics.curated_accuracy(adata, adata.uns["lineage_edges"]),
    }


def assert_same_tables(first, second):
    for name in first:
        loose = {"check_dtype": False, "check_index_type": False, "check_column_type": False}
        pd.testing.assert_frame_equal(first[name], second[name], obj=name, atol=1e-6, **loose)


def blobs(course, seed=0, dims=10, sd=0.5):
    """Gaussian blobs from {time: {type: (n_cells, *leading coordinates)}}, in `obs["time"]` and `obs["kind"]`."""
    rows = [
        (time, kind, *centre, *[0.0] * (dims - len(centre)))
        for time, kinds in course.items()
        for kind, (n, *centre) in kinds.items()
        for _ in range(n)
    ]
    table = pd.DataFrame(rows).rename(index="c{}".format)
    points = np.random.default_rng(seed).normal(0, sd, (len(rows), dims)) + table.iloc[:, 2:].to_numpy()
    return AnnData(obs=table.iloc[:, :2].set_axis(["time", "kind"], axis=1), obsm={"X_pca": points})


def said(function, *args, **options):
    """The warnings of a call."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function(*args, **options)
    return [str(warning.message) for warning in caught]


def saved(adata, folder, form):
    path = folder / f"saved.{form}"
    getattr(adata.copy(), f"write_{form}")(path)
    return getattr(anndata, f"read_{form}")(path)
