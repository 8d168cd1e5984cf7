"""Set-up shared by the tests and the examples in the docstrings."""

import os
import shutil
from pathlib import Path

import matplotlib as mpl
import matplotlib.pyplot as plt
import pytest
import scanpy as sc
from hypothesis import HealthCheck, settings

import timo_sc as tm

mpl.use("Agg")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

REAL_DATA = Path(os.environ.get("TIMO_SC_TEST_DATA", Path(__file__).parent.parent / "shared" / "data"))


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    # The workers fill the cores already, and pools that wait by spinning slow each other down many times over.
    for library in ("OMP", "OPENBLAS", "MKL", "NUMBA"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def real_data():
    if not REAL_DATA.is_dir():
        absent = pytest.fail if os.environ.get("TIMO_SC_REQUIRE_DATA") else pytest.skip
        absent("the real time courses are absent; see docs/contributing.md")
    return REAL_DATA


@pytest.fixture
def downloaded(real_data, tmp_path, monkeypatch):
    """Fill the cache of `datasets`, so that nothing is downloaded."""
    for name in ("weinreb2020_small.h5ad", "bargaje2017_cardiac.csv"):
        shutil.copy(real_data / name, tmp_path)
    monkeypatch.setenv("TIMO_SC_DATA", str(tmp_path))


@pytest.fixture(autouse=True)
def _examples(request, doctest_namespace):
    doctest_namespace["tm"] = tm
    sc.settings.autoshow, sc.settings.verbosity = False, 1
    if ".datasets._published." in request.node.name:
        request.getfixturevalue("downloaded")
    yield
    plt.close("all")
