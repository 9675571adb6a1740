"""What the bound leaves out, in sentences for `Report.assumes`.

The estimate is for Darcy's law with the permeability and the geometry of the mesh, and for sources that are given and
constant over each time step. A model may ask for more than that.
"""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from ...kernels.compiled import njit_cached
from ...kernels.types import FloatArray, IntArray
from ...parallel.exchange import anywhere
from ..discretisation.fine_grid import FineGrid
from ..wells.flows import WellFlows

# Two numbers that differ by less than this share are the same but for rounding, or the digits of a unit's factor.
_SAME = 1e-6
_MOST_NAMES = 5


class WellSource(IntEnum):
    """How far a well has been from a given source, in any time step so far."""

    GIVEN = 0
    SHARED_BY_THE_FLOW = 1
    PRESSURE_CONTROLLED = 2


def grid_assumptions(fine: FineGrid, gravity: float) -> tuple[str, ...]:
    """Where the connections between cells are not those of the mesh and its permeability. Collective."""
    mesh = fine.mesh
    network = fine.network
    on_faces = fine.on_faces
    multipliers = fine.multipliers[on_faces]
    expected = fine.face_transmissibilities[on_faces] * multipliers
    pairs = network.pairs[on_faces]
    centroids = network.layout.spread(mesh.centroids[: mesh.owned_count])
    spans = centroids[pairs[:, 1]] - centroids[pairs[:, 0]]
    drops = network.depths[pairs[:, 1]] - network.depths[pairs[:, 0]]
    departures = {
        "Transmissibilities are multiplied, edited or set to zero at some faces. The bound is for the permeability "
        "alone: it leaves those barriers out, and counts the jump of pressure across them as error.": (
            fine.has_closed_faces or _differ(multipliers, 1.0, 1.0)
        ),
        "Some transmissibilities are not the two-point values of the mesh. The bound is for the mesh's permeability, "
        "and leaves out whatever else they stand for.": (_differ(network.conductances[on_faces], expected, expected)),
        "Gravity acts between depths that are not those of the cells' centroids. The bound is for the depths of the "
        "mesh.": gravity != 0 and _differ(drops, spans @ fine.down, np.linalg.norm(spans, axis=1)),
    }
    return tuple(sentence for sentence, holds in departures.items() if anywhere(mesh.comm, holds))


def _differ(first: FloatArray, second: FloatArray | float, size: FloatArray | float) -> bool:
    return bool(np.any(np.abs(first - second) > _SAME * size))


def well_sources(start: WellFlows, end: WellFlows, scales: FloatArray) -> IntArray:
    """The `WellSource` of each open well in one time step, from its flows at both ends of the step."""
    sources = _shared(end.wells.cells.offsets, start.outflows, end.outflows, scales)
    limits = end.wells.pressure_limits
    sources[(start.pressures == limits) | (end.pressures == limits)] = WellSource.PRESSURE_CONTROLLED
    return sources


@njit_cached
def _shared(offsets: IntArray, start: FloatArray, end: FloatArray, scales: FloatArray) -> IntArray:
    """For each well, 1 (`SHARED_BY_THE_FLOW`) if its perforations' outflows differ at the two ends, and else 0."""
    sources = np.zeros(len(offsets) - 1, np.int64)
    for w in range(len(sources)):
        change = size = 0.0
        for i in range(offsets[w], offsets[w + 1]):
            for c in range(len(scales)):
                change += scales[c] * abs(end[i, c] - start[i, c])
                size += scales[c] * abs(end[i, c])
        sources[w] = change > _SAME * size
    return sources


def well_assumptions(names: Sequence[str], sources: IntArray) -> tuple[str, ...]:
    """From the `WellSource` of each well of the schedule."""
    sentences = {
        WellSource.PRESSURE_CONTROLLED: (
            "Under pressure control ({}), a well's rate depends on the solution. The bound takes the computed rates "
            "as given, and leaves out how they change within a time step."
        ),
        WellSource.SHARED_BY_THE_FLOW: (
            "The solution shares a well's rate among its connections and components ({}). The bound takes the "
            "computed shares as given, and leaves out how they change within a time step."
        ),
    }
    return tuple(
        sentence.format(_listed([names[well] for well in np.flatnonzero(sources == source).tolist()]))
        for source, sentence in sentences.items()
        if np.any(sources == source)
    )


def _listed(names: Sequence[str]) -> str:
    more = len(names) - _MOST_NAMES
    return ", ".join(names[:_MOST_NAMES]) + (f" and {more} more" if more > 0 else "")
