"""Run as a script, this checks gathers and broadcasts on each rank, with an MPI that takes only small messages."""

import numpy as np
import pytest
from mpi4py import MPI

import aposteriori_fenicsx as ap
from aposteriori_fenicsx.parallel import gathering
from aposteriori_fenicsx.parallel.gathering import allgather_rows, broadcast, gather_rows

# Not a multiple of any item's size, so that chunks end within numbers.
CHUNK = 701


@pytest.mark.parametrize("ranks", [1, 3])
def test_arrays_larger_than_a_message_arrive_whole(mpirun, ranks):
    finished = mpirun(ranks, "-m", "mpi4py", __file__)
    assert finished.returncode == 0, finished.stderr


class SmallMessages(MPI.Intracomm):
    """Once `limited`, it refuses more than `CHUNK` bytes at a time, as MPI 3 does more than 2 GiB."""

    limited = True

    def check(self, size):
        assert size <= CHUNK or not self.limited

    def allgather(self, value):
        self.check(len(MPI.pickle.dumps(value)))
        return super().allgather(value)

    def bcast(self, value, root=0):
        self.check(len(MPI.pickle.dumps(value)))
        return super().bcast(value, root)

    def Bcast(self, buffer):
        self.check(buffer.nbytes)
        super().Bcast(buffer)

    def Allgatherv(self, sent, target):
        self.check(target[0].nbytes)
        super().Allgatherv(sent, target)

    def Gatherv(self, sent, target):
        self.check(target[0].nbytes if target else sent.nbytes)
        super().Gatherv(sent, target)


def rows_of(rank):
    """The second rank has none, and their types differ from rank to rank."""
    count = [500, 0, 333][rank]
    numbers = np.random.default_rng(rank).random((count, 3, 2))
    mixed = np.arange(count, dtype=[np.int32, np.float32, np.int64][rank])
    return [numbers, numbers[:, 1, ::-1], numbers > 0.5, np.empty((count, 0)), mixed, np.full(count, "ab" * (rank + 1))]


def gathers(comm):
    for own, parts in zip(rows_of(comm.rank), zip(*map(rows_of, range(comm.size)), strict=True), strict=True):
        expected = np.concatenate(parts)
        np.testing.assert_array_equal(allgather_rows(comm, own), expected, strict=True)
        np.testing.assert_array_equal(gather_rows(comm, own), expected[: 0 if comm.rank else None], strict=True)
    assert allgather_rows(comm, [{"rank": comm.rank}]).tolist() == [{"rank": rank} for rank in range(comm.size)]


def broadcasts(comm):
    arrays = [*rows_of(0), np.asfortranarray(rows_of(0)[0])]
    arrived = broadcast(comm, {"arrays": arrays, "text": "x" * 5000} if comm.rank == 0 else None)
    assert arrived["text"] == "x" * 5000
    for array, expected in zip(arrived["arrays"], arrays, strict=True):
        np.testing.assert_array_equal(array, expected, strict=True)
        assert array.flags.writeable and array.flags.aligned


def mesh_gathers(comm):
    comm.limited = False
    mesh = ap.generate_mesh("cartesian", [20, 20], comm=comm)
    comm.limited = True
    rows, columns = np.divmod(np.arange(400), 20)
    assert mesh.gather(mesh.centroids) == pytest.approx((np.column_stack([columns, rows]) + 0.5) / 20)


if __name__ == "__main__":
    gathering.CHUNK_BYTES = CHUNK
    for check in (gathers, broadcasts, mesh_gathers):
        check(SmallMessages(MPI.COMM_WORLD))
