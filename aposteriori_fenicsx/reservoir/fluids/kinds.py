"""The kinds of fluid."""

from collections.abc import Callable, Sequence

from ...errors import InputError
from ..rock.description import SaturationFunctions
from .black_oil import BlackOilFluid
from .description import BlackOil, Compositional
from .fluid import Fluid
from .k_values import CompositionalFluid

# The class that describes a fluid → the class that computes with it.
_FLUIDS: dict[type, Callable[..., Fluid]] = {
    BlackOil: BlackOilFluid,
    Compositional: CompositionalFluid,
}


def build_fluid(regions: Sequence[object], functions: Sequence[SaturationFunctions]) -> Fluid:
    """Check the descriptions of all fluid and saturation regions, and pack their tables."""
    kinds = {type(region) for region in regions}
    if len(kinds) != 1 or not kinds <= set(_FLUIDS):
        raise InputError(f"the model's fluids must be {' or '.join(f'all {kind.__name__}' for kind in _FLUIDS)}")
    return _FLUIDS[kinds.pop()](regions, functions)
