"""Calling the SEACells package, seeded and quiet."""

from __future__ import annotations

import contextlib
import io
import threading
import warnings
from collections.abc import Iterator

import numpy as np

from timo_sc._core.arrays import Floats, Ints

#: The package's diffusion-map start needs more cells than this to work reliably.
MIN_CELLS = 50
#: It keeps dense n × n matrices, and from 8,192 cells on scanpy gives it an approximate search that can fail.
MAX_CELLS = 8_000

# The package draws from NumPy's global state and prints, so only one call may run in a process.
_ONE_AT_A_TIME = threading.Lock()


def seacells_labels(points: Floats, k: int, seed: int) -> Ints:
    """Fit the package's model. Some of the `k` labels may stay unused."""
    with _ONE_AT_A_TIME, _contained(seed):
        from anndata import AnnData
        from SEACells.core import SEACells

        cells = AnnData(np.zeros((len(points), 1), np.float32), obsm={"X_timo": points})
        # Its start takes k // n_waypoint_eigs cells from each diffusion component, and at least 3.
        model = SEACells(cells, "X_timo", k, verbose=False, n_waypoint_eigs=min(10, max(2, k // 3)))
        model.construct_kernel_matrix()
        start = None if k >= 6 else np.random.default_rng(seed).choice(len(points), k, replace=False)
        with contextlib.suppress(RuntimeWarning):  # raised at the iteration cap; the last iterate stands
            model.fit(initial_archetypes=start)
        return np.asarray(model.A_).argmax(axis=0).astype(np.int32)


@contextlib.contextmanager
def _contained(seed: int) -> Iterator[None]:
    state = np.random.get_state()  # noqa: NPY002
    np.random.seed(seed % 2**32)  # noqa: NPY002
    try:
        with (
            contextlib.redirect_stdout(io.StringIO()),
            contextlib.redirect_stderr(io.StringIO()),
            warnings.catch_warnings(action="ignore"),
        ):
            yield
    finally:
        np.random.set_state(state)  # noqa: NPY002
