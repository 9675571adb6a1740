"""Read a mesh of any known format."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from mpi4py import MPI

from ...errors import InputError, one_of
from ...mesh.distribution import build_on_root
from ...mesh.fragment import Fragment
from ...mesh.generation import MOST_SIMPLICES
from ...mesh.mesh import Mesh
from ...mesh.polytopes import Polytopes
from ...mesh.repair import SLITS, is_about_slits, repair
from ...mesh.subdivision import subdivide
from ..parsing.text import FilePath, naming
from .known import read_any
from .tags import with_face_tags, with_groups_from_arrays


def read_mesh(
    path: FilePath,
    comm: MPI.Comm | None = None,
    *,
    slits: str | None = None,
    groups: str | Sequence[str] = (),
    facets: FilePath | None = None,
) -> Mesh:
    """Read, repair and check a mesh on rank 0, and share it among the ranks, by default all. Collective.

    Cells keep the order of the file. What was repaired or left out is in `mesh.fragment.catalogue.warnings`, and where
    the domain had to be guessed or changed, every bound on the mesh says so in its `assumes`.

    Args:
        slits: What becomes of faces that coincide but do not share their vertices: "keep" leaves a wall between them,
            and "close" joins them. By default a slit in an otherwise connected mesh is kept, and pieces are joined.
        groups: Cell arrays of whole numbers, each of whose values becomes a cell group. The group of the value 3 is
            called "3", or "facies:3" if there are several arrays.
        facets: An XDMF file of tagged faces, whose tags become face groups.

    Raises:
        InputError: On every rank, naming the file.

    Examples:
        A right triangle with legs of 3 and 4 has the area 6.

        >>> from pathlib import Path
        >>> import aposteriori_fenicsx as ap
        >>> lines = ["v 0 0 0", "v 3 0 0", "v 0 4 0", "f 1 2 3"]
        >>> _ = Path("triangle.obj").write_text("\\n".join(lines))
        >>> mesh = ap.read_mesh("triangle.obj")
        >>> mesh.cell_count, round(mesh.volume, 9)
        (1, 6.0)
    """
    if slits is not None:
        one_of(slits, SLITS, "treatment of slits")

    def build() -> Fragment:
        with naming(Path(path)):
            content = read_any(Path(path))
            if isinstance(content, Polytopes):
                content = subdivide(repair(with_face_tags(within_limit(content), Path(path), facets), slits))
            elif facets is not None:
                raise InputError("a stored mesh or a reservoir's grid takes no file of facets")
            elif slits == "close" and any(map(is_about_slits, content.catalogue.warnings)):
                raise InputError("its slits were stored with its submesh; close them in the mesh that it was made from")
            return with_groups_from_arrays(content, [groups] if isinstance(groups, str) else groups)

    return build_on_root(MPI.COMM_WORLD if comm is None else comm, build)


def within_limit(polytopes: Polytopes) -> Polytopes:
    """The same polytopes, if coning each over its fanned faces gives no more simplices than a mesh may have."""
    sizes = polytopes.faces.sizes
    corners = polytopes.points.shape[1] + 1
    walls = np.bincount(polytopes.face_cells.ravel() + 1, np.repeat(np.where(sizes > 3, sizes, 1), 2))[1:]
    count = np.where(walls == corners, 1, walls).sum()
    if count > MOST_SIMPLICES:
        raise InputError(f"its cells would be cut into {count:,.0f} simplices, and the limit is {MOST_SIMPLICES:,}")
    return polytopes
