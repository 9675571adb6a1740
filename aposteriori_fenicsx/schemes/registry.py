"""The table of the schemes, by the names that users give."""

from collections.abc import Callable
from dataclasses import dataclass

from ..kernels.ragged import sum_by
from ..mesh.mesh import Mesh
from ..problems.cell_data import CellData
from ..problems.data import Data
from . import hfv, hho, mimetic, mixed, mpfa, tpfa, vem
from .solution import Solution
from .system import System


@dataclass(frozen=True)
class Scheme:
    """One row of `SCHEMES`.

    Attributes:
        discretise: Makes the linear system from the mesh, the data by simplex, and the data by cell and face.
        on_simplices: Whether it is given the submesh, with each simplex as a cell, in place of the polytopes.
    """

    discretise: Callable[[Mesh, Data, CellData], System]
    on_simplices: bool = False


SCHEMES = {
    "hfv": Scheme(hfv.discretise),
    "tpfa": Scheme(tpfa.discretise),
    "mpfa": Scheme(mpfa.discretise),
    "mimetic": Scheme(mimetic.discretise),
    "vem": Scheme(vem.discretise),
    "hho": Scheme(hho.discretise),
    "mixed": Scheme(mixed.discretise, on_simplices=True),
}


def on_polytopes(mesh: Mesh, fine: Solution) -> Solution:
    """Restate a solution on `mesh.as_simplices()` on the polytopes: sum its fluxes, and average its pressures.

    The result keeps the fine solution as `on_simplices`, since the estimators bound the error of that.
    """
    faces = mesh.faces
    side_slots = faces.side_slots.ravel()
    on_a_face = side_slots >= 0
    side_outflow = fine.mesh.faces.outflow(fine.face_flux)
    outflow = sum_by(side_slots[on_a_face], side_outflow[on_a_face], len(faces.signs))
    line_flow = None
    if fine.line_flow is not None:
        by_side = fine.line_flow[fine.mesh.faces.of_cells.values]
        by_slot = sum_by(side_slots[on_a_face], by_side[on_a_face], len(faces.signs))
        line_flow = faces.slot_sums(by_slot) / faces.slot_sums(faces.signs**2)
    return Solution(
        mesh=mesh,
        data=fine.data,
        scheme=fine.scheme,
        face_flux=faces.slot_sums(faces.signs * outflow) / faces.slot_sums(faces.signs**2),
        pressure=mesh.cell_means(fine.pressure),
        on_simplices=fine,
        vertical_flow=None if fine.vertical_flow is None else mesh.cell_sums(fine.vertical_flow),
        line_flow=line_flow,
    )
