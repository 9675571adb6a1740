import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from aposteriori_fenicsx.kernels.numbering import number_rows, number_sets, pair_up
from aposteriori_fenicsx.kernels.ragged import Ragged, offsets_of


def by_dictionary(keys):
    distinct = list(dict.fromkeys(keys))
    return [[distinct.index(key) for key in keys], [keys.index(key) for key in distinct]]


@given(st.lists(st.tuples(st.integers(-2, 2), st.sampled_from([0, 1, 2**32, -(2**62)])), max_size=60))
def test_rows_are_numbered_by_first_appearance(rows):
    assert [part.tolist() for part in number_rows(np.array(rows, np.int64).reshape(-1, 2))] == by_dictionary(rows)


@given(st.lists(st.lists(st.integers(0, 3), max_size=40), max_size=10))
def test_order_within_a_set_does_not_count(rows):
    rows = rows + [row[::-1] for row in rows]
    sets = Ragged(np.array([x for row in rows for x in row], np.int64), offsets_of([len(row) for row in rows]))
    assert [part.tolist() for part in number_sets(sets)] == by_dictionary([tuple(sorted(row)) for row in rows])


def test_single_row_is_paired_with_nothing():
    assert pair_up(*number_rows(np.array([[7], [8], [7]]))).tolist() == [[0, 2], [1, -1]]
