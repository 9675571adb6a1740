from itertools import pairwise

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from aposteriori_fenicsx.kernels.ragged import Ragged, sum_by

LISTS = st.lists(st.lists(st.integers(-9, 9), max_size=4), min_size=1, max_size=8)


def scattered(lists):
    """The rows' numbers and values, with the rows interleaved."""
    entries = sorted((place, -row, value) for row, values in enumerate(lists) for place, value in enumerate(values))
    return -np.array([entry[1] for entry in entries], np.int64), np.array([entry[2] for entry in entries], np.int64)


def as_lists(ragged):
    return [ragged.values[start:end].tolist() for start, end in pairwise(ragged.offsets)]


@given(LISTS, st.lists(st.integers(0, 99), max_size=9))
def test_ragged_rows_behave_as_lists(lists, picks):
    ragged, picks = Ragged.grouped(*scattered(lists), len(lists)), np.array(picks, np.int64) % len(lists)
    assert as_lists(ragged) == lists
    assert ragged.rows.tolist() == [row for row, values in enumerate(lists) for _ in values]
    assert as_lists(Ragged.joined([ragged.take(picks), ragged])) == [lists[row] for row in picks] + lists


@given(LISTS)
def test_sums_by_label_are_the_sums_of_the_rows(lists):
    rows, values = scattered(lists)
    assert sum_by(rows, np.outer(values, [1, 2]), len(lists)).tolist() == [[sum(row), 2 * sum(row)] for row in lists]
