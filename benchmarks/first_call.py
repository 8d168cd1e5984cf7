"""The first call after installing, beside that of version 0.2.0. Only the public interface is used."""

import os
import tempfile
import time
from unittest import mock

import pandas as pd
from common import isolated, isolated_in_release, report, require

import timo_sc as tm


def _main_job():
    """Seconds beyond importing scanpy. `import timo_sc` itself loads nothing."""
    start, cpu_start = time.perf_counter(), time.process_time()
    tm.tl.timo(tm.datasets.simulate())
    return {"seconds": time.perf_counter() - start, "CPU s": time.process_time() - cpu_start}


def first_call():
    rows = []
    for version, run in (("0.2.0", isolated_in_release), ("this", isolated)):
        with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=cache):
            rows += [{"version": version, "process": process, **run(_main_job)} for process in ("first", "later")]
    table = pd.DataFrame(rows)
    report("first_call", table)
    released, now = table.query("process == 'first'")["CPU s"]
    require(now <= 0.4 * released, f"the first call takes {now / released:.2f} of the release's time")


BENCHMARKS = [first_call]
