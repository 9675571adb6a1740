"""Read a mesh of any known format."""

from pathlib import Path

from mpi4py import MPI

from ..mesh.distribution import build_on_root
from ..mesh.fragment import Fragment
from ..mesh.mesh import Mesh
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
            return found if isinstance(found, Fragment) else subdivide(repair(found))

    return build_on_root(MPI.COMM_WORLD if comm is None else comm, build)
