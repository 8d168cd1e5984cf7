"""Each function of `lanes` does in compiled code what its NumPy body says."""

import numba
import numpy as np

from timo_sc._core.clustering import simd


def run_all(queries, panels, table, idx, val, lists, scores, sums):
    hits = simd.score_panel(queries, 1, panels, 1, np.float32(3), scores)
    simd.sum_rows(table, idx, val, 1, 4, sums, 1, 16)
    dropped = [simd.insert(lists, 1, 1, entry) for entry in (-5, 101, 10**12)]
    return hits, simd.lowest_bit(hits), dropped


def test_vector_instructions_agree_with_numpy():
    rng = np.random.default_rng(0)
    queries, references, table, val = (rng.standard_normal(s, np.float32) for s in ((2, 5), (100, 5), (9, 64), 5))
    panels = simd.panels(references, simd.in_whole_panels(np.arange(100)))
    outcomes = []
    for function in (run_all, numba.njit(run_all)):
        written = 2 * np.arange(64).reshape(2, 32), np.empty(64, np.float32), np.zeros((2, 96), np.float32)
        outcomes.append((function(queries, panels, table, np.uint32([0, 8, 3, 8, 1]), val, *written), written))
    (expected, expected_arrays), (found, arrays) = outcomes
    assert found == expected
    for array, expected_array in zip(arrays, expected_arrays, strict=True):
        np.testing.assert_allclose(array, expected_array, atol=1e-5)
    squared = np.square(references[64:] - queries[1]).sum(axis=1) - queries[1] @ queries[1]
    np.testing.assert_allclose(arrays[1], np.append(squared, [np.inf] * 28), atol=1e-5)
