import numpy as np
from scipy import sparse

from timo_sc._inference.draws import Groups, Units, clone_groups


def test_a_group_is_drawn_whole_and_alike_at_both_times_and_other_cells_singly():
    early = Units(26, (1,), Groups(np.r_[0, 0, 1, 2, 2, 2, np.full(20, -1)], 4, (0,)))
    late = Units(23, (2,), Groups(np.r_[2, 0, 3, np.full(20, -1)], 4, (0,)))
    first, second = (np.array([units.weights(number) for number in range(20)]) for units in (early, late))
    np.testing.assert_array_equal(first[:, [0, 1, 3, 4, 5]], second[:, [1, 1, 0, 0, 0]])
    assert (first[:, [0, 2, 3]].sum(axis=1) + second[:, 2] == 4).all()
    assert (first[:, 6:].sum(axis=1) == 20).all()
    assert (first[:, 6:] != second[:, 3:]).any(axis=1).all()


def test_clones_are_numbered_whatever_their_order_and_shared_barcodes_do_not_chain():
    barcodes = np.array([[0, 1, 0], [0, 0, 0], [1, 1, 0], [1, 0, 1], [0, 0, 1]])
    for columns in ([0, 1, 2], [2, 0, 1]):
        assert clone_groups(sparse.csr_array(barcodes[:, columns])).tolist() == [0, -1, 0, 1, 2]
