"""Timing, reporting, and where the real data lie."""

import functools
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import anndata as ad
import numpy as np
import scanpy as sc

RESULTS = Path(__file__).parent / "results"
REAL_DATA = Path(os.environ.get("TIMO_SC_TEST_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
RELEASE = "7e803af"  # the commit of version 0.2.0
#: The limits that this run has missed.
MISSED = []


def quiet():
    warnings.simplefilter("ignore")
    sc.settings.verbosity, sc.settings.autoshow = 0, False


def load(name):
    return ad.read_h5ad(REAL_DATA / f"{name}.h5ad")


def timed(function, repeats=1):
    """The median time of some calls, and the last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return float(np.median(times)), result


def peak_gb():
    """The most memory that this process has held, with its imports and its input."""
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would count the parent's peak too
        return next(int(line.split()[1]) for line in status.read_text().splitlines() if "VmHWM" in line) * 1024 / 1e9
    import resource  # not on Windows, where the tests import this module too

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def isolated(function, *args):
    """Call a function in a new process, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, get_context("spawn"), initializer=quiet) as pool:
        return pool.submit(function, *args).result()


def isolated_in_release(function, *args):
    """Like `isolated`, with the package as it was at `RELEASE`, or as in the checkout that TIMO_SC_BASELINE names."""
    checkout = os.environ.get("TIMO_SC_BASELINE") or _unpacked_release().name
    sys.path.insert(0, checkout)  # a new process inherits the search path
    try:
        return isolated(_from_checkout, checkout, function, *args)
    finally:
        sys.path.remove(checkout)


@functools.cache
def _unpacked_release():
    """One folder for the whole run, since numba finds its compiled code by the path of the source."""
    command = ["git", "archive", RELEASE, "timo_sc"]
    archive = subprocess.run(command, cwd=RESULTS.parents[1], stdout=subprocess.PIPE, check=True).stdout
    folder = tempfile.TemporaryDirectory()  # removed when the run ends
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder.name, filter="data")
    return folder


def _from_checkout(checkout, function, *args):
    import timo_sc

    if not Path(timo_sc.__file__).resolve().is_relative_to(Path(checkout).resolve()):
        raise RuntimeError(f"timo_sc came from {timo_sc.__file__}, not from {checkout}.")
    return function(*args)


def report(name, table):
    RESULTS.mkdir(exist_ok=True)
    table.to_csv(RESULTS / f"{name}.csv", index=False)
    print(f"\n## {name}\n\n{table.to_string(index=False, float_format='{:.3g}'.format)}", flush=True)


def require(condition, text):
    """Note a limit that is missed. The run goes on, and fails at its end."""
    if not condition:
        MISSED.append(text)
        print(f"MISSED: {text}", flush=True)


def save(name, axes):
    RESULTS.mkdir(exist_ok=True)
    np.ravel(axes)[0].figure.savefig(RESULTS / f"{name}.png", dpi=130)
