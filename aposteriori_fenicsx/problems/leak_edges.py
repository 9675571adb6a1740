"""Cut the submesh along the edges of the leaks in cells. The cells stay, and so do a scheme's unknowns.

No bound needs this, so the cuts need not be exact. But a leak's flow jumps at its edge. Where that is inside a
simplex, no flux or potential on the submesh can follow it, and the bounds from above and from below lie far apart.
"""

import numpy as np

from ..kernels.types import FloatArray, IntArray
from ..mesh.mesh import Mesh
from ..mesh.splitting import Splits, split_edges
from ..mesh.submesh import EDGE_VERTICES
from ..parallel.exchange import anywhere, largest
from ..parallel.failure import failing_together
from .exchanges import subject_of
from .fields import indicator
from .formulas.expression import Expression, apply
from .formulas.program import Program
from .inner_faces import surface_of_leak
from .problem import Darcy, Leak, named
from .regions.planes import planes_of
from .regions.predicate import Predicate, values_at

# An edge is not split within this share of its length from an end. That would make a flat simplex, to gain little.
_NEAREST_END = 0.06
# Each plane takes a pass over the mesh. With more in all, the leaks' edges are followed as curved ones are.
_MOST_PLANES = 24
# One pass makes at most six simplices of each, and a cell must stay within the limit of its local problems.
_MOST_SIMPLICES_IN_CELL = 900


def fit_to_leaks(mesh: Mesh, problem: Darcy) -> Mesh:
    """The same cells, over a submesh that nearly follows each `where`. Collective, also in failure.

    Planes are cut first, since they find a strip that is narrower than a simplex.
    """
    planes_left = _MOST_PLANES
    for name, leak in named(problem.leaks, "leak").items():
        subject = subject_of("cells", name)
        if leak.where is None or surface_of_leak(mesh, leak, subject):
            continue
        planes = _planes(mesh, indicator(mesh, leak.group, leak.where, subject))
        if len(planes) <= planes_left:
            planes_left -= len(planes)
            for plane in planes:
                mesh = _cut(mesh, leak, subject, apply("less", plane, 0.0))
        mesh = _cut(mesh, leak, subject, None)
    return mesh


def _planes(mesh: Mesh, test: Expression) -> list[Expression]:
    """Those that depend on position alone, and so are the same on every mesh and rank."""
    box = np.stack(np.meshgrid(*mesh.bounds.T), axis=-1).reshape(1, -1, mesh.dimension)

    def on_box(function: Expression) -> FloatArray:
        return values_at(Program([function]), box, np.zeros(1, np.int64))

    if any(step.node.operation == "table" for step in Program([test]).steps):
        return []
    return planes_of(test, on_box)


def _cut(mesh: Mesh, leak: Leak, subject: str, half_space: Expression | None) -> Mesh:
    """Split the edges at whose ends a test differs, in the simplices that the leak may cover in part.

    The test is that of the half-space, or else the leak's own.
    """
    if largest(mesh.comm, np.diff(mesh.simplex_offsets)) > _MOST_SIMPLICES_IN_CELL:
        return mesh
    inside = indicator(mesh, leak.group, leak.where, subject)
    test = Predicate(inside if half_space is None else half_space, np.zeros(mesh.dimension))
    with failing_together(mesh.comm):
        edges, points = _crossings(mesh, test, _partly_covered(mesh, inside))
    return split_edges(mesh, Splits.of_edges(mesh, edges, points)) if anywhere(mesh.comm, len(edges)) else mesh


def _partly_covered(mesh: Mesh, inside: Expression) -> IntArray:
    """The owned simplices on which the indicator may have both its values."""
    submesh = mesh.submesh
    simplices = np.arange(submesh.owned_count)
    corners = np.ascontiguousarray(submesh.points[submesh.simplices[simplices]].T)
    least, greatest = Program([inside]).enclosure(corners, simplices).ranges[:, 0]
    return simplices[least != greatest]


def _crossings(mesh: Mesh, test: Predicate, simplices: IntArray) -> tuple[IntArray, FloatArray]:
    """The edges of these simplices on which the test changes, well away from the ends; and the points where it does."""
    submesh = mesh.submesh
    pairs = EDGE_VERTICES[mesh.dimension]
    edges, first = np.unique(submesh.simplices[simplices][:, pairs].reshape(-1, 2), axis=0, return_index=True)
    rows = simplices[first // len(pairs)]
    shortening = np.array([[1 - _NEAREST_END, _NEAREST_END], [_NEAREST_END, 1 - _NEAREST_END]])
    segments = shortening @ submesh.points[edges]
    holds = test.holds(segments, rows)
    changes = holds[:, 0] != holds[:, 1]
    return edges[changes], test.bisected(segments[changes], rows[changes])
