"""Tell an adaptive run that cannot converge from one that converges slowly.

A bound that does not fall proves nothing: it rises while a run finds a thin well or an inclusion. So a run is given up
only if most of its bound also has a known cause that refining does not remove.
"""

from dataclasses import dataclass, field

from ..estimators.bound import Bound

# Over so many times more cells,
_GROWTH = 4.0
# a bound must fall below this share. The slowest that converges, as h^½ in 3D, falls to 0.79.
_PROGRESS = 0.85
# Below this share of the flux, a bound is at the level of rounding and of the linear solver's tolerance.
_ROUNDING_LEVEL = 1e-8


@dataclass(frozen=True)
class _Mesh:
    cells: int
    relative_bound: float


@dataclass
class StallWatch:
    """Follows the bounds of one run. Not collective; all ranks see the same numbers.

    Attributes:
        tolerance: What the run is to reach.
        obstructed: The latest meshes, on each of which the bound had a cause that refining does not remove.
    """

    tolerance: float
    obstructed: list[_Mesh] = field(default_factory=list)

    def reason(self, bound: Bound) -> str | None:
        """Take note of the next bound. If the run should end with it, a warning that says why."""
        size = bound.estimates[bound.method]
        obstacle = _obstacle(bound) if size > self.tolerance * bound.flux_norm > 0 else None
        if obstacle is None:
            self.obstructed.clear()
            return None
        now = _Mesh(bound.solution.mesh.cell_count, size / bound.flux_norm)
        coarser = [mesh for mesh in self.obstructed if _GROWTH * mesh.cells <= now.cells]
        self.obstructed.append(now)
        if not coarser or now.relative_bound < _PROGRESS * coarser[-1].relative_bound:
            return None
        before = coarser[-1]
        return (
            f"The tolerance of {100 * self.tolerance:g} % was not reached, and refining does not help: the estimate "
            f"went from about {100 * before.relative_bound:.2g} % on {before.cells:,} cells to "
            f"{100 * now.relative_bound:.2g} % on {now.cells:,}. {obstacle}"
        )


def _obstacle(bound: Bound) -> str | None:
    """The main cause of the bound and its remedy, if refining does not remove it."""
    if bound.estimates[bound.method] <= _ROUNDING_LEVEL * bound.flux_norm:
        return "That is the level of rounding and of the linear solver's tolerance. Ask for a larger tolerance."
    components = bound.components
    if components["algebraic"] + components["remainder"] > components["spatial"] + components["data"]:
        return "Most of it comes from the linear solver. Allow it more iterations."
    if bound.diagnosis:
        return f"Most of it comes from {bound.diagnosis.name}. Use a consistent scheme, such as hfv."
    return None
