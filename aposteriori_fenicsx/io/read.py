"""Read a mesh of any known format."""

from pathlib import Path

import numpy as np
from mpi4py import MPI

from ..errors import InputError
from ..mesh.distribution import build_on_root
from ..mesh.fragment import Fragment
from ..mesh.generation import MOST_SIMPLICES
from ..mesh.mesh import Mesh
from ..mesh.polytopes import Polytopes
from ..mesh.repair import repair
from ..mesh.subdivision import subdivide
from .formats.known import read_any
from .text import FilePath, naming


def read_mesh(path: FilePath, comm: MPI.Comm | None = None) -> Mesh:
    """Read, repair and check a mesh on rank 0, and share it among the ranks, by default all. Collective.

    Cells keep the order of the file. What was repaired or left out is in `mesh.fragment.catalogue.warnings`.

    Raises:
        InputError: On every rank, naming the file.
    """

    def build() -> Fragment:
        with naming(Path(path)):
            found = read_any(Path(path))
            return found if isinstance(found, Fragment) else subdivide(repair(within_limit(found)))

    return build_on_root(MPI.COMM_WORLD if comm is None else comm, build)


def within_limit(polytopes: Polytopes) -> Polytopes:
    """The same polytopes, if coning each over its fanned faces gives no more simplices than a mesh may have."""
    sizes, corners = polytopes.faces.sizes, polytopes.points.shape[1] + 1
    walls = np.bincount(polytopes.face_cells.ravel() + 1, np.repeat(np.where(sizes > 3, sizes, 1), 2))[1:]
    count = np.where(walls == corners, 1, walls).sum()
    if count > MOST_SIMPLICES:
        raise InputError(f"its cells would be cut into {count:,.0f} simplices, and the limit is {MOST_SIMPLICES:,}")
    return polytopes
