"""The schemes by name."""

from collections.abc import Callable
from dataclasses import dataclass

from ..arrays.ragged import sum_by
from ..mesh.mesh import Mesh
from ..problems.data import CellData, Data
from . import hfv, hho, mimetic, mixed, mpfa, tpfa, vem
from .solution import Solution
from .system import System


@dataclass(frozen=True)
class Scheme:
    """One row of `SCHEMES`: how to discretise, and whether to do so on the submesh."""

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
    """A solution on `mesh.as_simplices()` as one on the mesh, which keeps it for the estimators."""
    faces, slots = mesh.faces, mesh.faces.side_slots.ravel()
    outflow = sum_by(slots[slots >= 0], fine.mesh.faces.outflow(fine.face_flux)[slots >= 0], len(faces.signs))
    flux = faces.slot_sums(faces.signs * outflow) / faces.slot_sums(faces.signs**2)
    return Solution(mesh, fine.data, fine.scheme, flux, mesh.cell_means(fine.pressure), on_simplices=fine)
