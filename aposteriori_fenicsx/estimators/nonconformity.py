"""Estimates of N, the distance from u_h to the fluxes -K∇ζ of the potentials with the given boundary pressure.

By the paper's corollary "Prager–Synge (in)equality" (Section 4.5), any such ζ gives N ≤ ‖u_h + K∇ζ‖. The methods differ
in their ζ, and in how they evaluate that norm. All are collective.

| Method | ζ | The norm |
|---|---|---|
| "polygonal" | P1, from point values | by the element matrices of Section 5.9 |
| "polygonal-scheme" | the same | with the scheme's own matrices for A_MFE, as in the corollaries there |
| "triangular" | P2, by averaging (Section 4.9) | integrated on the simplices (Section 4.10), in `reference/` |
| "sharp" | P2, nearly the best one | integrated on the simplices |
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..elements.simplex_roots import mismatch_squares
from ..errors import InputError
from ..kernels.types import FloatArray
from ..parallel.exchange import anywhere, reduced, total
from ..problems.cell_data import Wetness
from ..reconstruction.equilibration import equilibrate_along_forest
from ..reconstruction.exchange_fluxes import DiscreteFlux, discrete_flux, energies_of
from ..reconstruction.flux import LiftedFlux, lift_flux
from ..reconstruction.one_sided import drain_correction
from ..reconstruction.operators import Operators
from ..reconstruction.point_values import DiscreteSolution, point_values
from ..reconstruction.quadratic_potential import CG_STOPPING_GAIN, QuadraticSpace, linearised_exchanges
from ..schemes.leak_drives import line_flows
from ..schemes.solution import Solution
from .polygonal import cover_rounding, polygonal_squares

# The allowance for the matrices' rounding does not show in an estimate below these shares of η and of ‖u_h‖.
_UNSEEN_OF_MISMATCH = 1e-5
_UNSEEN_OF_FLUX = 1e-12
# A scheme's energy within this share of A_MFE's is the same but for rounding.
_SAME_ENERGY = 1e-12


class ExchangeFlux(NamedTuple):
    """U_h of a solution with exchanges.

    Attributes:
        admissible: The solution's, but for `drain_correction`.
        moved: The norm of that correction; infinite if there is none.
        wetness: Of the one-sided leaks.
        line_flow: Of `admissible`; None if there are no leaks on faces.
    """

    admissible: DiscreteFlux
    moved: float
    wetness: Wetness
    line_flow: FloatArray | None


@dataclass(frozen=True, eq=False)
class Reconstructions:
    """One solution's reconstructions, each made on first use.

    Attributes:
        operators: Of its mesh and data.
        solution: Its face fluxes and cell pressures.
        rule: How the polygonal methods get their point values; one of `POINT_VALUE_RULES`.
        gain: As `QuadraticSpace.gain`, which tells how far `potential` is improved.
    """

    operators: Operators
    solution: Solution
    rule: str = "corrected"
    gain: float = CG_STOPPING_GAIN

    @cached_property
    def exchange_flux(self) -> ExchangeFlux:
        """s_h, with the face fluxes. Collective."""
        operators = self.operators
        solution = self.solution
        if not operators.data.exchanges:
            return ExchangeFlux(DiscreteFlux(solution.face_flux, {}), 0.0, {}, None)
        flux, wetness = discrete_flux(
            operators, solution.face_flux, solution.head, solution.line_flow, solution.vertical_flow
        )
        correction = drain_correction(operators, flux)
        moved = math.inf
        if correction is not None:
            flux += correction
            moved = (
                math.sqrt(total(operators.mesh.comm, energies_of(operators, correction))) if correction.drives else 0.0
            )
        has_lines = any(exchange.kind == "line" for exchange in operators.data.exchanges)
        line_flow = line_flows(operators.mesh, operators.data, flux.drives) if has_lines else None
        return ExchangeFlux(flux, moved, wetness, line_flow)

    @cached_property
    def flux(self) -> LiftedFlux:
        """u_h: the paper's "Flux reconstruction on polytopal meshes" (Section 5.6)."""
        return lift_flux(self.operators, self.solution.face_flux, self.solution.head, self.exchange_flux.line_flow)

    def driving_flux(self, stiffness: FloatArray | None) -> LiftedFlux:
        """`LiftedFlux.driving`, or u_h itself under Darcy's law."""
        if stiffness is None:
            return self.flux
        return self.flux.driving(self.operators.mesh, stiffness, self.solution.head)

    @cached_property
    def forest_correction(self) -> FloatArray:
        """The forest's face fluxes that make the solution's balance. Collective."""
        return equilibrate_along_forest(self.operators, self.operators.cell_data, self.solution.face_flux)

    @cached_property
    def space(self) -> QuadraticSpace:
        """The continuous P2 potentials."""
        data = self.operators.data
        exchanges = linearised_exchanges(self.operators.mesh, data, self.exchange_flux.wetness)
        return QuadraticSpace(data.potential_submesh, data, self.gain, exchanges)

    @cached_property
    def potential(self) -> FloatArray:
        """ζ in P2, by local unknown: the averaged one, with ‖u_h + K∇ζ‖ lowered by CG steps. Collective."""
        averaged = self.space.averaged(self.flux, self.space.dirichlet_values)
        drives = self.exchange_flux.admissible.drives
        targets = {own.subject: drives[own.subject] + own.outer for own in self.space.exchanges}
        return self.space.improved(self.flux.outflows, averaged, self.operators.extension(), targets)


@dataclass(frozen=True, eq=False)
class Nonconformity:
    """What a method finds.

    Attributes:
        squares: ‖u_h + K∇ζ‖² in each owned cell.
        extension: The norms of the extension that gives ζ the trace g, if it lacks it.
        proven: Whether the squares are.
        energies: Of u_h and of the `carried` flux in each owned cell, if the method has them at no cost.
    """

    squares: FloatArray
    extension: FloatArray | None
    proven: bool = True
    energies: tuple[FloatArray, FloatArray] | None = None


type Method = Callable[[Reconstructions], Nonconformity]


def polygonal(reconstructions: Reconstructions) -> Nonconformity:
    """The paper's main theorem (Section 5.9), as `estimators.polygonal` evaluates it, with an allowance for rounding.

    Where that allowance would show in the estimate, the same mismatch is summed over the simplices instead.
    """
    operators = reconstructions.operators
    solution = reconstructions.solution
    mesh = reconstructions.operators.mesh
    given = DiscreteSolution(operators, solution.face_flux, solution.head, solution.conductance)
    potential = point_values(given, reconstructions.rule)
    squares = polygonal_squares(given, potential, reconstructions.forest_correction)
    mismatch, flux, added = reduced(mesh.comm, cover_rounding(operators.matrices().rounding, squares))
    if added <= _UNSEEN_OF_MISMATCH**2 * mismatch + _UNSEEN_OF_FLUX**2 * flux < np.inf:
        return Nonconformity(squares[0], operators.extension().linear, energies=(squares[1], squares[2]))
    by_simplex = mismatch_squares(operators.kernels, reconstructions.flux.outflows, potential)
    return Nonconformity(mesh.cell_sums(by_simplex)[: mesh.owned_count], operators.extension().linear)


def polygonal_scheme(reconstructions: Reconstructions, with_a_mfe: Method = polygonal) -> Nonconformity:
    """As `polygonal`, or another backend's, with the scheme's own element matrices for the energy of the flux.

    These are the corollaries "A simple (guaranteed) estimate with the given element matrices" (Section 5.9). It bounds
    the error of u_h if in no cell they give less energy than A_MFE does, which is checked for these fluxes.
    """
    operators = reconstructions.operators
    solution = reconstructions.solution
    if solution.conductance is None:
        if solution.mesh.cell_count == solution.mesh.simplex_count:
            return with_a_mfe(reconstructions)
        raise InputError(f"polygonal-scheme needs the scheme's element matrices, and {solution.scheme} has none")
    lifted = operators.energies(solution.face_flux)
    own = solution.conductance.inverse().quadratic(operators.mesh.faces.outflow(solution.face_flux))[: len(lifted)]
    excess = np.where(np.abs(own - lifted) <= _SAME_ENERGY * lifted, 0.0, own - lifted)
    squares = np.maximum(with_a_mfe(reconstructions).squares + excess, 0.0)
    return Nonconformity(squares, operators.extension().linear, proven=not anywhere(operators.mesh.comm, excess < 0))


def sharp(reconstructions: Reconstructions) -> Nonconformity:
    """The averaged P2 potential plus the boundary extension, improved by preconditioned CG."""
    mesh = reconstructions.operators.mesh
    squares = reconstructions.space.extended_mismatch(
        reconstructions.flux.outflows, reconstructions.potential, reconstructions.operators.extension()
    )
    return Nonconformity(mesh.cell_sums(squares)[: mesh.owned_count], None)


METHODS = ("polygonal", "polygonal-scheme", "triangular", "sharp")
# `triangular` is assembled in DOLFINx, so it comes from `reference/`, through a `Backend`.
COMPILED: Mapping[str, Method] = {"polygonal": polygonal, "polygonal-scheme": polygonal_scheme, "sharp": sharp}


@dataclass(frozen=True)
class Backend:
    """Who evaluates the estimates under Darcy's law: a name, and a function for each of `METHODS`."""

    name: str
    methods: Mapping[str, Method]
