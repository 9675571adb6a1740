"""Generated meshes."""

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from ..arrays.types import IntArray
from ..errors import InputError
from .agglomeration import agglomerate
from .distribution import build_on_root
from .generators.domains import Domain, parse_domain
from .generators.structured import cartesian, even_shape, simplex
from .generators.unstructured import unstructured
from .generators.voronoi import voronoi
from .mesh import Mesh
from .polytopes import Polytopes
from .subdivision import subdivide

# About how many simplices a cell of each kind has, by dimension.
SIMPLICES_PER_CELL = {
    "voronoi": {2: 6, 3: 80},
    "cartesian": {2: 4, 3: 24},
    "simplex": {2: 1, 3: 1},
    "agglomerated": {2: 8, 3: 20},
}
MOST_SIMPLICES = 60_000_000


def generate_mesh(
    kind: str = "voronoi",
    cells: int | Sequence[int] = 1600,
    domain: str | ArrayLike = "unit-square",
    comm: MPI.Comm | None = None,
) -> Mesh:
    """Generate a mesh, the same in every run and on any number of ranks. Collective.

    Args:
        kind: voronoi, cartesian, simplex or agglomerated.
        cells: About how many. For cartesian also the numbers along the axes; x runs fastest.
        domain: unit-square, unit-cube, l-shape, fichera, or the lowest and the highest corner of a box.
        comm: The ranks that share the mesh; all by default.
    """
    if not isinstance(kind, str) or kind not in SIMPLICES_PER_CELL:
        raise InputError(f"the kind of mesh must be one of {', '.join(SIMPLICES_PER_CELL)}, not {kind!r:.80}")
    region = parse_domain(domain)
    counts = _counts(kind, cells, region)
    mesh = build_on_root(MPI.COMM_WORLD if comm is None else comm, lambda: subdivide(_polytopes(kind, counts, region)))
    return agglomerate(mesh, min(int(counts[0]), mesh.cell_count)) if kind == "agglomerated" else mesh


def _counts(kind: str, cells: Any, domain: Domain) -> IntArray:
    """The number of cells, or their numbers along the axes."""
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
    if math.prod(map(int, counts)) > limit:
        raise InputError(f"cells is past the limit of {limit} for a generated {kind} mesh in {domain.dimension}D")
    return np.array(counts, np.int64)


def _polytopes(kind: str, counts: IntArray, domain: Domain) -> Polytopes:
    count = int(counts[0])
    if kind == "cartesian":
        return cartesian(domain, counts if len(counts) > 1 else even_shape(domain, count))
    if kind == "agglomerated":
        return unstructured(domain, count * SIMPLICES_PER_CELL[kind][domain.dimension])
    return {"voronoi": voronoi, "simplex": simplex}[kind](domain, count)
