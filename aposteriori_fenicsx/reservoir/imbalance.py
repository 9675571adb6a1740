"""How far the equations of a step are from holding. Collective."""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ..arrays.compiled import Size, tight
from ..arrays.types import FloatArray
from ..parallel.exchange import reduced
from .step import Iterate, Step


class Imbalance(NamedTuple):
    """The size of a residual.

    Attributes:
        worst: The largest of a cell, as a share of its pore volume.
        bulky: The same, with small cells counted as typical ones.
        flushed: The same again, with what flows through a cell in the step added to its pore volume.
        whole: That of the whole reservoir.
        lost: The same as a volume a second.
        norm: In the unit of the estimators.
    """

    worst: float
    bulky: float
    flushed: float
    whole: float
    lost: float
    norm: float


def measure(step: Step, at: Iterate) -> Imbalance:
    """At an iterate."""
    network, sums = step.network, np.zeros(len(step.scales) + 2)
    volumes, comm = network.pore_volumes[: network.owned_count], network.layout.comm
    size = step.fluid.mixture.sizes[0]
    limits = (step.length, step.typical_volume, step.low_pressure)
    cells = (volumes, network.weights, at.states, at.terms.residual)
    own = _imbalance(size, step.scales, limits, cells, (*network.incidence, at.terms.flows), sums)
    largest, sums = reduced(comm, own, MPI.MAX), reduced(comm, sums)
    if not np.isfinite(sums).all():
        return Imbalance(*[np.inf] * 6)
    lost = np.abs(sums[:-2]).max()
    return Imbalance._make([*largest, step.length * lost / sums[-2], lost, np.sqrt(sums[-1])])


@tight
def _imbalance(
    size: Size,
    scales: FloatArray,
    limits: tuple[float, float, float],
    cells: tuple[FloatArray, FloatArray, FloatArray, FloatArray],
    connections: tuple[np.ndarray, np.ndarray, FloatArray],
    sums: FloatArray,
) -> tuple[float, float, float]:
    (length, typical, low_pressure), (volumes, weights, states, residual) = limits, cells
    offsets, links, flows = connections
    worst, bulky, flushed, volume, square = 0.0, 0.0, 0.0, 0.0, 0.0
    for cell in range(len(volumes)):
        most, room = 0.0, max(volumes[cell], typical)
        for c in range(len(size)):
            own = scales[c] * residual[cell, c]
            sums[c] += own
            most, square = max(most, abs(own)), square + (weights[cell] * own) ** 2
        # Far below the pressure of the scales, the same amount of gas fills more of a cell.
        most *= length * max(low_pressure / states[cell, 0], 1.0)
        worst, bulky, volume = max(worst, most / volumes[cell]), max(bulky, most / room), volume + volumes[cell]
        if most > flushed * room:
            for k in range(offsets[cell], offsets[cell + 1]):
                for c in range(len(size)):
                    room += 0.5 * length * scales[c] * abs(flows[links[k], c])
            flushed = max(flushed, most / room)
    sums[len(size)], sums[len(size) + 1] = volume, square
    return worst, bulky, flushed
