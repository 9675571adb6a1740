"""The effective permeability of a block, with proven limits."""

from dataclasses import dataclass

import numpy as np

from ..estimators.findings import outside_brackets
from ..mesh.mesh import Mesh
from ..mesh.stack import refuse_stack
from ..problems.problem import Boundary, Darcy, Field
from .refining import adapt

_OUTSIDE = (
    "The scheme's value lies outside the limits because they hold the true effective permeability, and are narrower "
    "than that value's own error: use the limits."
)


@dataclass(frozen=True)
class EffectivePermeability:
    """The effective permeability along one axis, and limits between which the true one lies.

    Attributes:
        axis: "x", "y" or "z".
        value: What the scheme gives, which need not lie within the limits.
        lower: Proven, unless there are `assumes`; None where the data allow no proof.
        upper: Likewise.
        cells: Of the last mesh.
        warnings: Sentences.
        assumes: Sentences that say on what the limits are conditional. Empty if they are proven.
    """

    axis: str
    value: float
    lower: float | None
    upper: float | None
    cells: int
    warnings: tuple[str, ...]
    assumes: tuple[str, ...] = ()


def effective_permeability(
    mesh: Mesh,
    permeability: Field,
    *,
    tolerance: float | None = None,
    max_cells: int = 1_000_000,
    scheme: str = "hfv",
    petsc: str = "",
) -> list[EffectivePermeability]:
    """Bracket, for each axis, the uniform permeability with which the mesh's bounding box would pass the same flow.

    The flow is that under a pressure drop between the box's two ends, with walls elsewhere. Collective.

    Args:
        mesh: The block.
        permeability: As for `Darcy`.
        tolerance: If given, refine until (upper - lower)/lower is at most this, or up to `max_cells`.
        max_cells: As for `adapt`.
        scheme: As for `solve`.
        petsc: As for `adapt`.

    Examples:
        Layers of K = 1 and 3 have the harmonic mean across them, and the arithmetic mean along them.

        >>> import aposteriori_fenicsx as ap
        >>> mesh = ap.generate_mesh("cartesian", [2, 2])
        >>> for result in ap.effective_permeability(mesh, "where(x < 0.5, 1, 3)"):
        ...     print(result.axis, round(result.lower, 4), round(result.upper, 4))
        x 1.5 1.5
        y 2.0 2.0
    """
    refuse_stack(mesh, "effective_permeability")
    lengths = np.ptp(mesh.bounds, axis=0)
    results = []
    for axis, length in zip("xyz", lengths, strict=False):
        ends = [Boundary(group=f"{axis}min", pressure=1.0), Boundary(group=f"{axis}max", pressure=0.0)]
        problem = Darcy(permeability=permeability, boundaries=ends)
        goal = f"{axis}max"
        # Darcy's law for a unit drop in pressure: K = flow × length / cross-section.
        scale = length**2 / lengths.prod()
        limit = np.inf if tolerance is None else tolerance
        for bound in adapt(
            mesh, problem, limit, goal=goal, max_cells=max_cells, methods=["polygonal"], scheme=scheme, petsc=petsc
        ):
            flow = bound.boundary_flux[goal]
        flow_warnings = outside_brackets(bound.boundary_flux)
        # A pressure drop drives no flow backwards.
        lower = None if flow.lower is None else float(max(flow.lower, 0.0) * scale)
        upper = None if flow.upper is None else float(flow.upper * scale)
        results.append(
            EffectivePermeability(
                axis=axis,
                value=float(flow.value * scale),
                lower=lower,
                upper=upper,
                cells=bound.solution.mesh.cell_count,
                warnings=tuple(_OUTSIDE if text in flow_warnings else text for text in bound.warnings),
                assumes=bound.assumes,
            )
        )
    return results
