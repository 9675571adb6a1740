"""Generated meshes."""

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from ..errors import ComputationError, InputError
from ..kernels.types import IntArray
from ..parallel.exchange import anywhere
from ..parallel.failure import failing_together
from .agglomeration import agglomerate
from .distribution import balanced, build_on_root, with_ghosts
from .generators.domains import Domain, parse_domain
from .generators.structured import cartesian, even_shape, simplex
from .generators.unstructured import unstructured
from .generators.voronoi import voronoi
from .mesh import Mesh
from .subdivision import subdivide

# About how many simplices a cell of each kind has, by dimension.
SIMPLICES_PER_CELL = {
    "voronoi": {2: 6, 3: 80},
    "cartesian": {2: 4, 3: 24},
    "simplex": {2: 1, 3: 1},
    "agglomerated": {2: 8, 3: 20},
}
# The most simplices that one rank may generate. A larger request is refused at once, before it exhausts the memory.
MOST_SIMPLICES = 60_000_000
# The shares' volumes must sum to the domain's within this. It is loose, as a thin box far from the origin loses digits.
_VOLUME_TOLERANCE = 1e-3


def generate_mesh(
    kind: str = "voronoi",
    cells: int | Sequence[int] = 1600,
    domain: str | ArrayLike = "unit-square",
    comm: MPI.Comm | None = None,
) -> Mesh:
    """Generate a mesh, the same in every run and on any number of ranks. Collective.

    Each rank makes only its own share, except of an agglomerated mesh, whose simplices Gmsh makes on rank 0.

    Args:
        kind: voronoi, cartesian, simplex or agglomerated.
        cells: About how many. For cartesian also the numbers along the axes; x runs fastest.
        domain: unit-square, unit-cube, l-shape, fichera, or the lowest and the highest corner of a box.
        comm: The ranks that share the mesh; all by default.

    Examples:
        The L-shape is three of the four unit squares in (-1, 1)².

        >>> import aposteriori_fenicsx as ap
        >>> mesh = ap.generate_mesh("cartesian", [4, 4], "l-shape")
        >>> mesh.cell_count, round(mesh.volume, 9)
        (12, 3.0)
    """
    if not isinstance(kind, str) or kind not in SIMPLICES_PER_CELL:
        raise InputError(f"the kind of mesh must be one of {', '.join(SIMPLICES_PER_CELL)}, not {kind!r:.80}")
    region = parse_domain(domain)
    comm = MPI.COMM_WORLD if comm is None else comm
    counts = _counts(kind, cells, region, 1 if kind == "agglomerated" else comm.size)
    count = int(counts[0])
    if kind == "agglomerated":
        simplices = count * SIMPLICES_PER_CELL[kind][region.dimension]
        mesh = build_on_root(comm, lambda: subdivide(unstructured(region, simplices)))
        return agglomerate(mesh, min(count, mesh.cell_count))
    if kind == "cartesian":
        share = cartesian(comm, region, counts if len(counts) > 1 else even_shape(region, count))
    else:
        share = {"voronoi": voronoi, "simplex": simplex}[kind](comm, region, count)
    with failing_together(comm):
        fragment = subdivide(share)
    del share
    # A rank's mirror images lie apart from each other.
    if kind == "voronoi" and region.notched:
        fragment = balanced(comm, fragment)
    mesh = with_ghosts(comm, fragment)
    del fragment
    if comm.size > 1:
        _check_seams(mesh, region)
    return mesh


def _check_seams(mesh: Mesh, domain: Domain) -> None:
    """Raise unless the ranks' shares lie side by side and meet face to face. Collective.

    `subdivide` has only checked each share alone.
    """
    submesh = mesh.submesh
    corners = mesh.dimension + 1
    facing = submesh.neighbours[: submesh.owned_count].ravel()
    seams = np.flatnonzero(facing >= corners * submesh.owned_count)
    folded = np.sum(submesh.side_normals(seams) * submesh.side_normals(facing[seams]), axis=1) >= 0
    on_boundary = domain.has_on_boundary(submesh.points[submesh.side_vertices(np.flatnonzero(facing < 0))])
    filled = math.isclose(mesh.volume, domain.volume, rel_tol=_VOLUME_TOLERANCE)
    if anywhere(mesh.comm, folded.any() or not on_boundary.all() or not filled):
        raise ComputationError("the ranks' shares of the mesh do not fit together: ask for another number of cells")


def _counts(kind: str, cells: Any, domain: Domain, ranks: int) -> IntArray:
    """The number of cells, or their numbers along the axes, of a mesh that so many ranks make."""
    listed = cells.tolist() if isinstance(cells, np.ndarray) else cells
    counts = list(listed) if isinstance(listed, list | tuple) else [listed]
    whole = [isinstance(count, Integral) or (isinstance(count, float) and count.is_integer()) for count in counts]
    if not all(whole) or any(isinstance(count, bool) or count < 1 for count in counts):
        raise InputError(f"cells must be a whole number from 1 up, or a list of such, not {cells!r:.80}")
    if isinstance(listed, list | tuple):
        if kind != "cartesian":
            raise InputError(f"cells must be one number for a {kind} mesh; only a cartesian one takes a list")
        if len(counts) != domain.dimension:
            raise InputError(f"cells lists {len(counts)} numbers, but the domain has {domain.dimension} dimensions")
        if domain.notched and any(count % 2 for count in counts):
            raise InputError(f"cells must be even along each axis, so that the grid meets the inner corner: {counts}")
    limit = MOST_SIMPLICES // SIMPLICES_PER_CELL[kind][domain.dimension]
    if math.prod(map(int, counts)) > limit * ranks:
        each = "" if kind == "agglomerated" else " a rank"
        raise InputError(f"cells is past the limit of {limit}{each} for a generated {kind} mesh in {domain.dimension}D")
    return np.array(counts, np.int64)
