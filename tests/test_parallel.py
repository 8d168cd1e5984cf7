import contextlib
import errno
import io
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import joblib
import numba
import numpy as np
import pytest
import scanpy as sc
from distributed import Client, LocalCluster
from helpers import assert_equal, small
from threadpoolctl import threadpool_limits

import timo_sc as tm
from timo_sc._core import parallel
from timo_sc._core.jit import compiled


def job(adata):
    adata = tm.pp.metacells(adata, groupby="kind", copy=True)
    tm.tl.timo(adata)
    tm.tl.bootstrap(adata, n_boot=16)
    return {"obs": adata.obs, "uns": adata.uns["timo"]}


@pytest.mark.filterwarnings("ignore")
def test_dask_gives_the_same_result_even_if_a_worker_dies():
    adata = small(times=range(5), n=3_000, dims=10)
    expected = job(adata)
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(**options, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as cluster,
        Client(cluster) as client,
    ):
        pids, killed = client.run(os.getpid), []

        def kill_a_busy_worker():
            deadline = time.monotonic() + 60
            while not killed and time.monotonic() < deadline:
                for address, worker in list(cluster.scheduler.workers.items()):
                    if worker.processing and not killed:
                        os.kill(pids[address], signal.SIGKILL)
                        killed.append(address)
                time.sleep(0.005)

        threading.Thread(target=kill_a_busy_worker, daemon=True).start()
        with joblib.parallel_config(backend="dask"):
            found = job(adata)
        assert len(killed) == 1
        assert any(client.run(lambda: "timo_sc._core.transport.solver" in sys.modules).values())
    assert_equal(expected, found)


def test_each_task_carries_only_its_own_rows(monkeypatch):
    sizes, run = {}, parallel.run

    def measuring(tasks, work, **options):
        tasks = list(tasks)
        sizes[options["doing"]] = [len(pickle.dumps(task)) / adata.obsm["X_pca"].nbytes for task in tasks]
        return run(tasks, work, **options)

    monkeypatch.setattr(parallel, "run", measuring)
    adata = small(n=900, dims=20)
    tm.tl.timo(adata, groupby="kind")
    assert [len(sizes[step]) for step in ("metacells", "centroids", "transport")] == [9, 3, 2]
    assert max(sizes["metacells"]) < 1.1 / 9  # one type at one time
    assert max(sizes["centroids"]) < 1.2 / 3  # one time
    assert max(sizes["transport"]) < 1.2 * 2 / 3  # two of the three times


def blas_threads():
    return {pool["num_threads"] for pool in parallel._thread_pools().info() if pool["user_api"] == "blas"}


@pytest.fixture
def _two_blas_threads():
    # When a task of an earlier test has failed, those beside it still run to their end, and hold the limit until then.
    deadline = time.monotonic() + 30
    while parallel._shared_limit._callers:
        assert time.monotonic() < deadline, "an earlier call never lifted its limit"
        time.sleep(0.01)
    elsewhere = parallel._SharedLimit._on_new_thread
    limit = elsewhere(partial(threadpool_limits, 2, "blas"))
    if blas_threads() != {2}:
        pytest.skip("this BLAS has no pool that all threads share")
    yield
    elsewhere(limit.restore_original_limits)


@pytest.mark.usefixtures("_two_blas_threads")
def test_tasks_run_side_by_side_with_one_blas_thread_each():
    meeting = threading.Barrier(2, timeout=30)

    def task():
        meeting.wait()
        return blas_threads()

    assert list(parallel.run([task, task], [1, 1], n_jobs=2, doing="test")) == [{1}, {1}]
    assert blas_threads() == {2}


@pytest.mark.usefixtures("_two_blas_threads")
def test_overlapping_calls_keep_the_limit_until_the_last_ends_and_then_lift_it():
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def first():
        first_in.set()
        assert second_in.wait(30)

    def second():
        second_in.set()
        assert first_out.wait(30)
        return blas_threads()

    with ThreadPoolExecutor(2) as threads:
        earlier = threads.submit(parallel.run_one, first)
        assert first_in.wait(30)
        later = threads.submit(parallel.run_one, second)
        earlier.result()
        first_out.set()
        assert later.result() == {1}
    assert blas_threads() == {2}


@pytest.mark.parametrize(("n_jobs", "here"), [(None, True), (2, False)])
def test_joblib_configures_the_jobs_unless_they_are_given(n_jobs, here):
    with joblib.parallel_config(n_jobs=1):
        (thread,) = parallel.run([threading.get_ident], [1], n_jobs=n_jobs, doing="test")
    assert (thread == threading.get_ident()) == here


@pytest.mark.filterwarnings("ignore:.*fork")
def test_the_multiprocessing_backend():
    tasks = [os.getpid, partial(pow, 2, 3), partial(pow, 3, 2)]
    with joblib.parallel_config(backend="multiprocessing", n_jobs=2):
        pid, *powers = parallel.run(tasks, [1, 1, 1], n_jobs=None, doing="test")
    assert pid != os.getpid()
    assert powers == [8, 9]


@pytest.mark.parametrize(("verbosity", "shown"), [(0, False), (1, True)])
def test_long_work_shows_a_bar_unless_scanpy_is_silenced(capsys, monkeypatch, verbosity, shown):
    monkeypatch.setattr(parallel, "_SECONDS_BEFORE_BAR", 0)
    sc.settings.verbosity = verbosity
    assert list(parallel.run([partial(np.square, 3)], [1], n_jobs=1, doing="squaring")) == [9]
    assert ("squaring" in capsys.readouterr().err) == shown


def test_importing_loads_nothing_heavy():
    code = "import sys, timo_sc; print(sorted({'numpy', 'scanpy', 'numba'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_compiling_works_where_nothing_can_be_cached():
    scope = {}
    exec("def double(x): return 2 * x", scope)  # numba has no folder to cache this in
    assert compiled(scope["double"])(4) == 8


def double(x):
    return 2 * x


@pytest.mark.parametrize(("files", "keep"), [("*.nbi", 0), ("*.nbi", 40), ("*.nbc", 100)])
def test_a_damaged_cache_is_written_anew(monkeypatch, tmp_path, files, keep):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    compiled(double)(4)
    (path,) = tmp_path.rglob(files)
    path.write_bytes(path.read_bytes()[:keep])
    assert compiled(double)(4) == 8
    later = compiled(double)
    assert later(4) == 8
    assert later.stats.cache_hits


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS], ids=["full", "read-only"])
def test_a_cache_that_takes_no_files_is_done_without(monkeypatch, tmp_path, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(os, "replace", refuse)
    assert compiled(double)(4) == 8
    assert not list(tmp_path.rglob("*.nb[ic]"))


def test_the_bar_survives_a_narrow_encoding(monkeypatch):
    monkeypatch.setattr(parallel, "_SECONDS_BEFORE_BAR", 0)
    with contextlib.redirect_stderr(io.TextIOWrapper(io.BytesIO(), encoding="cp1252")) as stream:
        assert list(parallel.run([int], [1], n_jobs=1, doing="β → 2")) == [0]
    stream.seek(0)
    assert "? to 2" in stream.read()
