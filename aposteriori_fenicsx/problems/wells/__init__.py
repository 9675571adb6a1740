"""Wells: sources on discs and cylinders that the mesh knows nothing of. `docs/wells.md` has the proofs.

| Module | Job |
|---|---|
| `cylinders` | checks the statements, and gives each well a frame |
| `pairs` | finds the simplices near each well |
| `angles`, `sections` | integrate over a simplex in polar coordinates about a well's axis |
| `radial_flux` | the flux that carries a well's source through the simplices around it |
| `choice` | tries several such fluxes, and keeps the best for each well |
| `unit_wells` | each well's terms at the rate 1, and their sums at any rates |
"""

from .cylinders import steady_rates
from .radial_flux import Obstacles
from .unit_wells import UnitWells, WellSource, sample_wells

__all__ = ["Obstacles", "UnitWells", "WellSource", "sample_wells", "steady_rates"]
