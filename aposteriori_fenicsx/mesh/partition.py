"""Share cells among the ranks by recursive coordinate bisection."""

import numpy as np
from mpi4py import MPI

from ..kernels.ragged import sum_by
from ..kernels.types import FloatArray, IntArray
from ..parallel.exchange import reduced

# A cut is placed by histograms of so many bins, each within one bin of the last. 256⁶ = 2⁴⁸ is near a double's
# resolution, so the ranks are balanced on the most strongly graded mesh too.
_BINS = 256
_ZOOMS = 6


def partition(comm: MPI.Comm, points: FloatArray, weights: IntArray) -> IntArray:
    """The rank for each of this rank's weighted points. Collective; only histograms are exchanged.

    Each point carries a range of ranks, which every round halves by a cut across the longest side of their box.
    """
    ranks = np.zeros(len(points), np.int64)
    spans = np.zeros(comm.size, np.int64)
    spans[0] = comm.size
    while spans.max() > 1:
        low = np.full((comm.size, points.shape[1]), np.inf)
        high = -low
        for axis, column in enumerate(points.T):
            np.minimum.at(low[:, axis], ranks, column)
            np.maximum.at(high[:, axis], ranks, column)
        low = reduced(comm, low, MPI.MIN)
        high = reduced(comm, high, MPI.MAX)
        axes = np.argmax(high - low, axis=1)[ranks]
        widths = np.maximum((high - low)[ranks, axes], np.finfo(float).tiny)
        positions = (points[np.arange(len(points)), axes] - low[ranks, axes]) / widths
        lower = (spans + 1) // 2
        cuts = _quantiles(
            comm=comm, groups=ranks, positions=positions, weights=weights, shares=lower / np.maximum(spans, 1)
        )
        ranks += np.where((positions >= cuts[ranks]) & (spans[ranks] > 1), lower[ranks], 0)
        split = np.flatnonzero(spans > 1)
        spans[split + lower[split]] = spans[split] - lower[split]
        spans[split] = lower[split]
    return ranks


def _quantiles(
    comm: MPI.Comm, groups: IntArray, positions: FloatArray, weights: IntArray, shares: FloatArray
) -> FloatArray:
    """For each group, the position in [0, 1] below which the given share of its weight lies."""
    starts = np.zeros(comm.size)
    width = 1.0
    for _ in range(_ZOOMS):
        width /= _BINS
        bins = np.clip((positions - starts[groups]) / width, 0, _BINS - 1).astype(np.int64)
        histogram = reduced(comm, sum_by(groups * _BINS + bins, weights, comm.size * _BINS)).reshape(-1, _BINS)
        below = np.cumsum(histogram, axis=1)
        starts += width * np.minimum((below <= (shares * below[:, -1])[:, None]).sum(axis=1), _BINS - 1)
    return starts
