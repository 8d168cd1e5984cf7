"""Running independent tasks on threads, or on whichever joblib backend the user has configured."""

from __future__ import annotations

import contextlib
import functools
import threading
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import scanpy as sc
from joblib import Parallel, delayed
from joblib.parallel import get_active_backend
from threadpoolctl import ThreadpoolController

with warnings.catch_warnings(action="ignore"):  # a notebook without ipywidgets gets the text bar
    from tqdm.auto import tqdm

T = TypeVar("T")

_SECONDS_BEFORE_BAR = 2.0  # a shorter wait needs no explaining


def run(
    tasks: Iterable[Callable[[], T]], work: list[int], *, n_jobs: int | None, doing: str
) -> Generator[T, None, None]:
    """Yield each task's result in order, with a progress bar that advances by its `work`.

    A task is a `functools.partial` that holds its own data. joblib would scatter array *arguments*
    to single Dask workers and lose them when one dies; data inside the task is simply sent again.
    Tasks are made as they are needed, so only a few hold their rows at a time.
    """
    bar = tqdm(
        total=sum(work),
        # A stream that cannot encode a label would make tqdm fail while it holds its global lock.
        desc=doing.replace("→", "to").encode("ascii", "replace").decode(),
        bar_format="{l_bar}{bar}| {elapsed}<{remaining}",
        delay=_SECONDS_BEFORE_BAR,
        leave=False,
        disable=sc.settings.verbosity < 1,
    )
    with bar, _one_thread_each():
        results = _results(tasks, n_jobs)
        try:
            for result, amount in zip(results, work, strict=True):
                bar.update(amount)
                yield result
        except BaseException:
            with warnings.catch_warnings(action="ignore"):  # joblib counts the cancelled tasks
                results.close()
            raise


def run_largest_first(
    task: Callable[[int], Callable[[], T]], work: list[int], *, n_jobs: int | None, doing: str
) -> list[T]:
    """Run `task(i)` for each amount of `work`, the largest first so that no core idles at the end. Keep their order."""
    order = sorted(range(len(work)), key=lambda i: -work[i])
    results = dict(zip(order, run(map(task, order), [work[i] for i in order], n_jobs=n_jobs, doing=doing), strict=True))
    return [results[i] for i in range(len(work))]


def run_one(task: Callable[[], T]) -> T:
    """Run a single task here, under the same thread limit."""
    with _one_thread_each():
        return task()


def _results(tasks: Iterable[Callable[[], T]], n_jobs: int | None) -> Generator[T, None, None]:
    """Hand the tasks to joblib. Without `n_jobs`, use that of `joblib.parallel_config`, or else all cores."""
    backend, configured_jobs = get_active_backend(prefer=None, require=None)
    n_jobs = n_jobs or configured_jobs or -1
    calls = (delayed(functools.partial(run_one, task))() for task in tasks)
    if backend.supports_return_generator:
        yield from Parallel(n_jobs, prefer="threads", return_as="generator")(calls)
    else:  # the multiprocessing backend returns only when all is done
        yield from Parallel(n_jobs, prefer="threads")(calls)


class _SharedLimit:
    """Holds the pools that all threads share at one thread, from the first caller's entry to the last one's exit.

    Were each caller to restore what it found, two that overlap could restore each other's limit for good.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._callers = 0

    def __enter__(self) -> None:
        with self._lock:
            if self._callers == 0:
                self._limit = self._on_new_thread(functools.partial(_thread_pools().limit, limits=1))
            self._callers += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._callers -= 1
            if self._callers == 0:
                self._on_new_thread(self._limit.restore_original_limits)

    @staticmethod
    def _on_new_thread(call: Callable[[], T]) -> T:
        # The first and the last caller may differ. A thread that ends at once keeps no limit of its own,
        # and no claim on OpenBLAS, which threadpoolctl reserves for the living thread that limited it.
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(call).result()


_shared_limit = _SharedLimit()


@contextlib.contextmanager
def _one_thread_each() -> Iterator[None]:
    """Give a task one BLAS or OpenMP thread: no oversubscription, and the same rounding for every `n_jobs`."""
    with _shared_limit, _thread_pools().limit(limits=1):  # the second is for pools that each thread has for itself
        yield


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()  # finding the libraries takes longer than a small job
