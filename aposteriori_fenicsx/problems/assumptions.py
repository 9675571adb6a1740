"""What a bound assumes of data that could be sampled, but not enclosed."""

from collections.abc import Mapping, Sequence

from ..mesh.mesh import Mesh
from ..parallel.exchange import anywhere
from .boundary import BoundaryData
from .exchanges import Exchange
from .formulas.expression import Expression, in_order
from .formulas.program import Program
from .laws import FlowLaw
from .permeability import Permeability
from .source import Source

_IN_CELLS = ("the permeability", "the source")
_BLACK_BOX = (
    "Samples of {} miss nothing between them, such as a thin well or wall: that Python function cannot be traced, "
    "since {}. A formula, or a function of ordinary NumPy, gives a proven bound."
)
_UNBOUNDED = "Samples of {} near {} miss nothing between them: no finite range of it could be proven there."
_SKIN = (
    "A layer along the boundary in which {} has another value is left out, since it is thinner than a billionth of a "
    "cell. State a skin as a boundary's conductance, and a source in it as a flux."
)
_LAW_ACROSS_JUMP = (
    "The nonlinear law's energy is integrated well by sampling across the jumps of the permeability that cut through "
    "cells. With a mesh that follows them, the bound is proven."
)


def sampled_assumptions(expressions: Mapping[str, Sequence[Expression]]) -> list[str]:
    """A sentence for each subject that has a black box among its expressions."""
    sentences = []
    for subject, roots in expressions.items():
        reasons = [node.leaf.reason for node in in_order(roots) if node.operation == "black box"]
        sentences += [_BLACK_BOX.format(subject, reason) for reason in reasons[:1]]
    return sentences


def data_assumptions(
    mesh: Mesh,
    law: FlowLaw | None,
    permeability: Permeability,
    source: Source,
    boundary: BoundaryData,
    exchanges: Sequence[Exchange],
    probes: Mapping[str, Source],
) -> tuple[str, ...]:
    """The sentences of `Data.assumes`. Collective."""
    expressions: dict[str, Sequence[Expression]] = {
        "the permeability": [entry for row in permeability.expressions for entry in row],
        "the source": [source.expression],
        "the flow law": [] if law is None else [law.expression],
        **{condition.subject: [condition.expression] for condition in boundary.conditions},
        **{exchange.subject: exchange.formulas for exchange in exchanges},
        **{f"the probe {name!r}": [probe.expression] for name, probe in probes.items()},
    }
    sentences = [*boundary.assumes, *sampled_assumptions(expressions)]
    in_cells = [*_IN_CELLS, *(exchange.subject for exchange in exchanges if exchange.sites.sides is None)]
    sentences += [_SKIN.format(subject) for subject in in_cells if _has_skin(mesh, boundary, expressions[subject])]
    for subject, place in (("the source", source.unbounded_at), ("the boundary data", boundary.unbounded_at)):
        if place is not None:
            sentences.append(_UNBOUNDED.format(subject, place))
    if law is not None and permeability.overestimate is not None:
        sentences.append(_LAW_ACROSS_JUMP)
    return tuple(sentences)


def _has_skin(mesh: Mesh, boundary: BoundaryData, expressions: Sequence[Expression]) -> bool:
    program = Program(expressions)
    submesh = mesh.submesh
    if not program.can_be_unresolved:
        return False
    simplices = boundary.sides // (mesh.dimension + 1)
    sides = submesh.points[submesh.side_vertices(boundary.sides)].T
    return anywhere(mesh.comm, program.has_skin(sides, submesh.centroids[simplices].T, simplices))
