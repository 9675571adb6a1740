"""How far the equations of a step are from holding."""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ...kernels.compiled import Size, njit_inline
from ...kernels.types import FloatArray
from ...parallel.exchange import reduced
from ..discretisation.network import Incidence
from ..discretisation.time_step import StepIterate, TimeStep


class Imbalance(NamedTuple):
    """Measures of a residual, with the components counted in their scales.

    Attributes:
        worst: The largest defect of a cell over the step, as a share of its pore volume.
        worst_of_typical: The same, with small cells counted as if they had the typical pore volume.
        worst_of_throughput: The same again, with what flows through a cell in the step added to its pore volume.
        reservoir: The defect of the whole reservoir, as a share of its pore volume.
        reservoir_rate: The same as a volume a second.
        norm: The residual's norm, with the weights of the paper's algebraic remainder estimator.
    """

    worst: float
    worst_of_typical: float
    worst_of_throughput: float
    reservoir: float
    reservoir_rate: float
    norm: float


class _Balances(NamedTuple):
    """What `_measure` reads of a `TimeStep` and its iterate."""

    scales: FloatArray
    length: float
    typical_volume: float
    low_pressure: float
    pore_volumes: FloatArray
    weights: FloatArray
    incidence: Incidence
    states: FloatArray
    residual: FloatArray
    flows: FloatArray


def imbalance_of(step: TimeStep, iterate: StepIterate) -> Imbalance:
    """All measures are infinite if the residual is not finite. Collective."""
    network = step.network
    balances = _Balances(
        scales=step.scales,
        length=step.length,
        typical_volume=step.typical_volume,
        low_pressure=step.low_pressure,
        pore_volumes=network.pore_volumes[: network.owned_count],
        weights=network.weights,
        incidence=network.incidence,
        states=iterate.states,
        residual=iterate.terms.residual,
        flows=iterate.terms.flows,
    )
    sums = np.zeros(len(step.scales) + 2)
    maxima = reduced(network.layout.comm, _measure(step.size, balances, sums), MPI.MAX)
    sums = reduced(network.layout.comm, sums)
    if not np.isfinite(sums).all():
        return Imbalance._make([np.inf] * len(Imbalance._fields))
    rate = np.abs(sums[:-2]).max()
    pore_volume, square = sums[-2:]
    return Imbalance._make([*maxima, step.length * rate / pore_volume, rate, np.sqrt(square)])


@njit_inline
def _measure(size: Size, balances: _Balances, sums: FloatArray) -> tuple[float, float, float]:
    """The first three measures of the owned cells. `sums` gets each component's defect, the pore volume and norm²."""
    scales = balances.scales
    volumes = balances.pore_volumes
    offsets, links = balances.incidence
    worst = of_typical = of_throughput = pore_volume = square = 0.0
    for cell in range(len(volumes)):
        defect = 0.0
        for c in range(len(size)):
            rate = scales[c] * balances.residual[cell, c]
            sums[c] += rate
            defect = max(defect, abs(rate))
            square += (balances.weights[cell] * rate) ** 2
        # Far below the pressure of the scales, the same amount of gas fills more of a cell.
        defect *= balances.length * max(balances.low_pressure / balances.states[cell, 0], 1.0)
        volume = max(volumes[cell], balances.typical_volume)
        worst = max(worst, defect / volumes[cell])
        of_typical = max(of_typical, defect / volume)
        pore_volume += volumes[cell]
        if defect > of_throughput * volume:
            for k in range(offsets[cell], offsets[cell + 1]):
                for c in range(len(size)):
                    volume += 0.5 * balances.length * scales[c] * abs(balances.flows[links[k], c])
            of_throughput = max(of_throughput, defect / volume)
    sums[len(size)] = pore_volume
    sums[len(size) + 1] = square
    return worst, of_typical, of_throughput
