"""The flows, the water balance and the pressures at the probes, in words."""

from ..adaptivity.refining import relative_bound
from ..estimators.bound import Bound, BoundaryFlux, ProbePressure
from ..estimators.quantities import WaterBalance, water_balance
from ..problems.problem import named
from .wording import flow, interval, nearest, rounded_up

# A balance that misses by less than this share of the flow is closed, to the default tolerance of the solver.
_CLOSED = 1e-6


def quantity_rows(bound: Bound, most_wells: int) -> list[tuple[str, str]]:
    """A label and a text for each flow and probe; and the balance, if there are leaks or wells. Collective."""
    problem = bound.solution.data.problem
    leaks = named(problem.leaks, "leak")
    wells = named(problem.wells, "well")
    rows = [
        (f"flow {'into' if name in leaks else 'out of'} {name}", flow(flux, bound.assumes))
        for name, flux in bound.boundary_flux.items()
        if name not in wells
    ]
    rates = {name: bound.boundary_flux[name].value for name in wells}
    if len(rates) > most_wells:
        rates = {f"{len(rates):,} wells": sum(rates.values())}
    rows += [(f"flow into {name}", f"{nearest(rate, 5)}, as given") for name, rate in rates.items()]
    if leaks or wells:
        rows.append(("water balance", balance_text(water_balance(bound))))
    return rows + [(f"pressure at {name}", pressure_text(bound, name)) for name in bound.probes]


def balance_text(balance: WaterBalance) -> str:
    """What enters and what leaves, and whether those agree."""
    flows = f"{nearest(balance.inflow, 5)} in and {nearest(balance.outflow, 5)} out"
    difference = abs(balance.inflow - balance.outflow)
    size = max(balance.inflow, balance.outflow)
    return (
        flows if difference <= _CLOSED * size else f"{flows}, which differ by {nearest(100 * difference / size, 2)} %"
    )


def pressure_text(bound: Bound, name: str) -> str:
    """The mean pressure at a probe, with its bracket if it has one."""
    pressure = bound.probes[name]
    if pressure.lower is None:
        return f"{nearest(pressure.value, 6)} computed, with no bracket"
    truth = "under the assumptions, the true mean" if bound.assumes else "the true mean"
    return f"{nearest(pressure.value, 6)} computed; {truth} is {limits(pressure)}"


def limits(quantity: BoundaryFlux | ProbePressure) -> str:
    """As in "between 1.2 and 1.3"; empty if there is no bracket."""
    return "" if quantity.lower is None or quantity.upper is None else interval(quantity.lower, quantity.upper)


def goal_width(bound: Bound, goal: str) -> str:
    """What the tolerance of a run towards this goal is held against. Collective."""
    width = relative_bound(bound, goal)
    return f"{goal} has no bracket" if width is None else f"the bracket for {goal} is {rounded_up(100 * width)} % wide"
