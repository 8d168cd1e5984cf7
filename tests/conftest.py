import helpers
import pytest

import timo_sc as tm


@pytest.fixture(scope="session")
def _everything():
    return helpers.everything()


@pytest.fixture
def full(_everything):
    return _everything.copy()


@pytest.fixture(scope="session")
def _simulated():
    adata = tm.datasets.simulate(1500)
    tm.tl.timo(adata, groupby="cell_type")
    return adata


@pytest.fixture
def simulated(_simulated):
    return _simulated.copy()
