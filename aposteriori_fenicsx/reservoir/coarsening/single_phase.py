"""The steady flow of one fluid between the wells, on the model's own cells. Collective.

Upscaled transmissibilities are fitted to it, and its times of flight tell which cells a front will reach next.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.sparse import coo_array

from ...kernels.compiled import njit_cached
from ...kernels.ragged import sum_by
from ...kernels.types import BoolArray, FloatArray, IntArray
from ...linalg.distributed_csr import DistributedCSR
from ...linalg.krylov import set_tolerances, with_multigrid
from ...linalg.options import LOOKAHEAD
from ...linalg.petsc_arrays import to_vector
from ...parallel.exchange import total
from ..discretisation.network import Network

# The flow is solved again when those of the wells have changed by this share.
_DRIFT = 0.1
# A trace of storage makes the matrix regular, also where parts of the grid are cut off.
_STORAGE = 1e-9


@dataclass(frozen=True, eq=False)
class SinglePhaseFlow:
    """The two-point flow at unit mobility. The fluid expands alike everywhere to make up for what the wells take.

    Attributes:
        network: The cells.
        solver: PETSc's, for their pressures.
        sinks: The volume that leaves each local cell through wells in a second.
        pressure: By local cell.
    """

    network: Network
    solver: Any
    sinks: FloatArray
    pressure: FloatArray

    @classmethod
    def at_rest(cls, network: Network) -> Self:
        """The flow with no wells, and the solver for later ones."""
        layout = network.layout
        count = network.local_count
        owned = slice(network.owned_count)
        a, b = network.pairs.T
        conductances = network.conductances
        volumes = network.pore_volumes
        storage = _STORAGE * volumes * total(layout.comm, conductances) / total(layout.comm, volumes[owned])
        diagonal = sum_by(a, conductances, count) + sum_by(b, conductances, count) + (storage if storage.any() else 1.0)
        rows = np.concatenate([a, b, np.arange(count)])
        columns = np.concatenate([b, a, np.arange(count)])
        entries = np.concatenate([-conductances, -conductances, diagonal])
        matrix = coo_array((entries, (rows, columns)), (count, count)).tocsr()[owned]
        distributed = DistributedCSR.of_compressed(layout, matrix.indptr, matrix.indices.astype(np.uint32), matrix.data)
        solver = with_multigrid(distributed, False, LOOKAHEAD)
        set_tolerances(solver, rtol=1e-5, max_it=200)
        return cls(network, solver, np.zeros(count), np.zeros(count))

    def following(self, sinks: FloatArray) -> Self:
        """The flow for these sinks; itself, if they are near its own."""
        layout = self.network.layout
        volumes = self.network.pore_volumes
        if not layout.comm.bcast(np.abs(sinks - self.sinks).sum() > _DRIFT * np.abs(sinks).sum()):
            return self
        right = to_vector(layout, volumes * sinks.sum() / total(layout.comm, volumes[layout.owned]) - sinks)
        pressure = right.duplicate()
        self.solver.solve(right, pressure)
        return replace(self, sinks=sinks, pressure=layout.spread(np.nan_to_num(pressure.array_r, posinf=0, neginf=0)))

    def arrivals(self, seeds: BoolArray) -> FloatArray:
        """When the fluid of these owned cells reaches each owned cell. It crosses from rank to rank once at most."""
        layout = self.network.layout
        times = layout.spread(np.where(seeds, 0.0, np.inf))
        for _ in range(min(layout.comm.size, 2)):
            _travel(*self._paths, times)
            layout.update(times)
        return times[: len(seeds)]

    @cached_property
    def _paths(self) -> tuple[IntArray, FloatArray]:
        """The connections from the higher pressure to the lower, the highest first, and the time to fill the lower."""
        network = self.network
        a, b = network.pairs.T
        flows = network.conductances * (self.pressure[a] - self.pressure[b])
        pairs = np.where(flows[:, None] > 0, network.pairs, network.pairs[:, ::-1])
        order = np.argsort(-self.pressure[pairs[:, 0]])
        return pairs[order], (network.pore_volumes[pairs[:, 1]] / np.maximum(np.abs(flows), 1e-200))[order]


@njit_cached
def _travel(pairs: IntArray, delays: FloatArray, times: FloatArray) -> None:
    """Shortest paths in one sweep, since the connections come in the order of the flow."""
    for link in range(len(pairs)):
        times[pairs[link, 1]] = min(times[pairs[link, 1]], times[pairs[link, 0]] + delays[link])
