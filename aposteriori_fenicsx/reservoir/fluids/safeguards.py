"""Limits on one Newton update of a cell, beyond which its linearization is not to be trusted."""

from ...kernels.compiled import njit_inline

# The most by which a saturation or a mole fraction changes.
SATURATION_CHANGE = 0.2
# The most by which the pressure changes, as a share of itself. Below 100 bar it may rise as if it were that.
_PRESSURE_CHANGE = 0.3
_LOW_PRESSURE = 1e7
# A fraction below this has reached zero.
_VANISHED = 1e-9


@njit_inline
def next_pressure(pressure: float, change: float) -> float:
    """The pressure after a limited change. It stays positive."""
    most_rise = _PRESSURE_CHANGE * max(pressure, _LOW_PRESSURE)
    return pressure + max(min(change, most_rise), -_PRESSURE_CHANGE * pressure)


@njit_inline
def next_fraction(fraction: float, change: float) -> float:
    """A fraction after a change. It pauses at zero, but may go on from there, to make good a mass defect."""
    return max(fraction + change, 0.0) if fraction > _VANISHED else fraction + change
