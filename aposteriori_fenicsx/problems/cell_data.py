"""The data as a finite volume scheme sees them: by cell and by face."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..kernels.ragged import sum_by
from ..kernels.types import BoolArray, FloatArray
from ..mesh.mesh import Mesh
from ..parallel.exchange import largest
from .data import Data
from .leakance import Links, cell_links

# By `Exchange.subject`, for each one-sided leak: whether the pressure of each cell or face is above its floor.
type Wetness = Mapping[str, BoolArray]


@dataclass(frozen=True, eq=False)
class Leakance:
    """What each local cell, or each local face, loses to leaks: `conductance * (p - reference) - offset`."""

    conductance: FloatArray
    offset: FloatArray

    def flow(self, pressure: FloatArray) -> FloatArray:
        """For pressures that count from the reference."""
        return self.conductance * pressure - self.offset


@dataclass(frozen=True, eq=False)
class CellData:
    """On the local cells and faces. With gravity, every pressure here is a head p - G·x.

    To a scheme, a face with a Robin condition is a Dirichlet face behind a resistance.

    Attributes:
        source: The integral of f over each cell.
        is_dirichlet: Whether each face has a pressure condition.
        is_neumann: Whether each face has a flux condition or is a wall.
        pressure_is_fixed: Whether solvers hold each face's pressure: on a Dirichlet face, and at the anchor of a piece
            of the domain whose pressure nothing else fixes.
        reference_pressure: The middle of the given pressures. Solvers work with differences from it, to keep digits.
        dirichlet_pressure: The mean of g on each face, less the reference; zero where none is given.
        neumann_flux: The given flow out through each face; zero where none is given.
        resistance: Of each face: the drop of pressure across a barrier or a Robin face for a unit flow. Or None.
        cell_leaks: By cell; None if the problem has no leak in cells.
        line_leaks: By face; None if it has none on faces.
        links: Between the cells of a stack; None without a leakance. `with_links` adds them to a scheme's system.
    """

    source: FloatArray
    is_dirichlet: BoolArray
    is_neumann: BoolArray
    pressure_is_fixed: BoolArray
    reference_pressure: float
    dirichlet_pressure: FloatArray
    neumann_flux: FloatArray
    resistance: FloatArray | None = None
    cell_leaks: Leakance | None = None
    line_leaks: Leakance | None = None
    links: Links | None = None


def cell_data(mesh: Mesh, data: Data, wetness: Wetness | None = None) -> CellData:
    """Sum the data over the mesh's cells and faces. Collective.

    One-sided leaks are linearised at the given wetness. Without one they are left out, as estimators need it: no
    correction of a flux may rely on a leak that might be dry.
    """
    faces = mesh.faces
    boundary = data.boundary
    reference = _reference_pressure(mesh, data)
    of_sides = faces.of_sides(boundary.sides)
    is_dirichlet = sum_by(of_sides, boundary.is_dirichlet, len(faces)) > 0
    differences = np.where(boundary.is_dirichlet, boundary.means - reference, 0.0)
    pressures = sum_by(of_sides, faces.side_shares.ravel()[boundary.sides] * differences, len(faces))

    resistance = None
    leaks: dict[str, Leakance] = {}
    links = None
    for exchange in data.exchanges:
        if exchange.kind == "leakance":
            links = cell_links(mesh, exchange)
            continue
        conductance = exchange.by_group(mesh, exchange.conductance.totals)
        outer = exchange.mean_by_group(mesh, exchange.outer_above(reference))
        if exchange.is_leak:
            leak = leaks.setdefault(exchange.kind, Leakance(*np.zeros((2, len(conductance)))))
            if exchange.floor is None or wetness is not None:
                wet = True if wetness is None or exchange.floor is None else wetness[exchange.subject]
                dry = 0.0 if exchange.floor is None else -exchange.mean_by_group(mesh, exchange.least_drive)
                leak.conductance[:] += conductance * wet
                leak.offset[:] += conductance * np.where(wet, outer, dry)
            continue
        conducts = conductance > 0
        resistance = np.zeros(len(faces)) if resistance is None else resistance
        resistance[conducts] = 1 / conductance[conducts]
        if exchange.kind == "boundary":
            is_dirichlet |= conducts
            pressures[conducts] = outer[conducts]

    anchors = data.floating.anchors if wetness is not None else data.floating.anchors_without_drains
    return CellData(
        source=mesh.cell_sums(data.source_integrals),
        is_dirichlet=is_dirichlet,
        is_neumann=faces.on_boundary & ~is_dirichlet,
        pressure_is_fixed=is_dirichlet | (sum_by(of_sides, anchors, len(faces)) > 0),
        reference_pressure=reference,
        dirichlet_pressure=pressures,
        neumann_flux=sum_by(of_sides, boundary.flux, len(faces)),
        resistance=resistance,
        cell_leaks=leaks.get("cells"),
        line_leaks=leaks.get("line"),
        links=links,
    )


def _reference_pressure(mesh: Mesh, data: Data) -> float:
    outer = [exchange.outer.ravel() for exchange in data.exchanges if not exchange.is_jump]
    given = np.concatenate([data.boundary.means[data.boundary.is_dirichlet], *outer])
    return 0.0 if data.floating.floats.all() else (largest(mesh.comm, given) - largest(mesh.comm, -given)) / 2
