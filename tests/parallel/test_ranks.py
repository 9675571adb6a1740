"""Run as a script, this checks exchanges, layouts and shared failures on each rank."""

import numpy as np
import pytest
from mpi4py import MPI

from aposteriori_fenicsx.errors import ComputationError, InputError
from aposteriori_fenicsx.parallel.exchange import Route, anywhere, fetch, largest, rank_offsets, reduced, total
from aposteriori_fenicsx.parallel.failure import failing_together
from aposteriori_fenicsx.parallel.global_order import GlobalOrder
from aposteriori_fenicsx.parallel.layout import Layout


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_exchanges_layouts_and_failures_reach_every_rank(mpirun, ranks):
    finished = mpirun(ranks, "-m", "mpi4py", __file__)
    assert finished.returncode == 0, finished.stderr


def exchange(comm):
    """Rank r holds 5 r rows, so the first holds none."""
    count = 5 * comm.rank
    destinations = np.random.default_rng(comm.rank).integers(comm.size, size=count)
    rows = np.column_stack([np.full(count, comm.rank), np.arange(count), destinations])
    route = Route(comm, destinations)
    arrived, everything = route.send(rows), np.concatenate(comm.allgather(rows))
    assert np.array_equal(arrived, everything[everything[:, 2] == comm.rank])
    assert np.array_equal(route.senders, arrived[:, 0])
    assert np.array_equal(route.reply(arrived / 2), rows / 2)

    backwards = np.arange(len(everything))[::-1]
    assert np.array_equal(fetch(comm, rows, backwards), everything[::-1])
    assert total(comm, np.ones(count)) == rank_offsets(comm, count)[-1] == 5 * comm.size * (comm.size - 1) / 2
    assert largest(comm, np.arange(count)) == (5 * comm.size - 6 if comm.size > 1 else -np.inf)
    assert reduced(comm, [comm.rank, -comm.rank], MPI.MAX).tolist() == [comm.size - 1, 0]
    assert anywhere(comm, comm.rank == comm.size - 1) and not anywhere(comm, [])


def layout(comm):
    """A chain of intervals, three to a rank, with a ghost at either end."""
    numbers = np.arange(max(3 * comm.rank - 1, 0), min(3 * comm.rank + 4, 3 * comm.size))
    intervals = Layout(comm, numbers, 3 * np.arange(comm.size + 1))
    assert np.array_equal(intervals.owners, numbers // 3)
    assert np.array_equal(intervals.spread(numbers[intervals.owned] ** 2), numbers**2)
    ends = intervals.derive(np.arange(len(numbers))[:, None] + [0, 1], len(numbers) + 1)
    assert ends.size == 3 * comm.size + 1
    assert np.array_equal(ends.numbers, np.append(numbers, numbers[-1] + 1))


def blocks(comm):
    """Ids in two clusters far apart, dealt out to the ranks in turn, still make even blocks."""
    ids = np.concatenate([np.arange(3000), 2**60 + 7 * np.arange(3000)])
    places = np.arange(comm.rank, len(ids), comm.size)[::-1]
    plan = GlobalOrder(comm, ids[places])
    assert np.array_equal(plan.places, places)
    block = plan.rows(ids[places])
    assert np.array_equal(np.concatenate(comm.allgather(block)), ids)
    assert len(block) == pytest.approx(len(ids) / comm.size, rel=0.1)


def failure(comm):
    with pytest.raises(InputError, match="the last rank"), failing_together(comm):
        if comm.rank == comm.size - 1:
            raise InputError("seen on the last rank")
    with pytest.raises(InputError, match="rank 0"), failing_together(comm):
        raise InputError(f"rank {comm.rank}")
    with pytest.raises(ComputationError if comm.size > 1 else KeyError, match="lost"), failing_together(comm):
        if comm.rank == 0:
            raise KeyError("lost")


if __name__ == "__main__":
    for check in (exchange, layout, blocks, failure):
        check(MPI.COMM_WORLD)
