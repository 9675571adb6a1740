"""Backward Euler steps of any scheme.

A step of length τ is the steady problem with the data at its end, and with one more leak in each cell, whose
conductance is ∫ S/τ and whose outer pressure is the cell's last one. The wet part of one-sided leaks is found by
Newton's method, from that of the step before.
"""

from dataclasses import replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ..errors import ComputationError
from ..kernels.block_diagonal import BlockDiagonal
from ..kernels.types import FloatArray
from ..parallel.exchange import anywhere, largest
from ..problems.cell_data import CellData, Leakance, Wetness
from ..problems.data import Data
from ..reconstruction.operators import Operators
from ..schemes.cell_centred import CellCentredSystem
from ..schemes.leak_drives import MOST_PASSES, all_wet, has_settled, is_same_wetness, wetness_of
from ..schemes.linear_solve import LinearSolveResult, solve_system
from ..schemes.linked import with_links
from ..schemes.registry import SCHEMES
from ..schemes.system import System
from ..solvers.settings import Settings
from .frame import Frame, one_sided
from .modes import Mode, Piece, weighted_sum

# Steps whose lengths differ by less than this share, as equal steps do by rounding, share a matrix and its solver.
_SAME_LENGTH = 1e-9
_NOT_SETTLED = "The wet part of a one-sided leak had not settled in some step."


class StepSolution(NamedTuple):
    """What a scheme, or another program, gives for one step.

    Attributes:
        face_flux: By local face.
        head: p - G·x by local cell, at the step's end.
        line_flow: As in `Solution`.
        conductance: Likewise.
        iterations: Of the linear solver.
        failed: Whether that missed its tolerance, other than by the user's limit.
        warnings: Sentences.
        vertical_flow: As in `Solution`.
    """

    face_flux: FloatArray
    head: FloatArray
    line_flow: FloatArray | None = None
    conductance: BlockDiagonal | None = None
    iterations: int = 0
    failed: bool = False
    warnings: tuple[str, ...] = ()
    vertical_flow: FloatArray | None = None


class BackwardEuler:
    """A scheme on one mesh. Its element matrices are built once, and its solver is kept while the step's length is."""

    def __init__(self, frame: Frame, settings: Settings) -> None:
        self._frame = frame
        self._settings = settings
        self._scheme = SCHEMES[settings.scheme]
        self._system: Any = self._scheme.discretise(frame.cells, frame.data, _unanchored(frame.operators.cell_data))
        self._boundary_fluxes: WeakKeyDictionary[Mode, FloatArray] = WeakKeyDictionary()
        self._solvers: dict[int, Any] = {}
        self._length = 0.0
        self._unknowns: FloatArray | None = None
        self._wetness = all_wet(frame.cells, frame.data)

    def __call__(self, piece: Piece, at: Operators, head: FloatArray, length: float) -> StepSolution:
        """Take a step from these heads, with these data at its end. Collective."""
        frame = self._frame
        settings = self._settings
        given = at.cell_data
        if abs(length - self._length) > _SAME_LENGTH * length:
            self._solvers.clear()
            self._length = length
        reference = given.reference_pressure
        if frame.data.floating.floats.all():
            reference = (largest(frame.mesh.comm, head) - largest(frame.mesh.comm, -head)) / 2
        leaks = Leakance(frame.capacities / length, frame.capacities / length * (head - reference))
        if given.cell_leaks:
            leaks = Leakance(leaks.conductance + given.cell_leaks.conductance, leaks.offset + given.cell_leaks.offset)
        given = replace(_unanchored(given), reference_pressure=reference, cell_leaks=leaks)

        earlier: list[Wetness] = []
        iterations = 0
        is_settled = False
        while not is_settled and len(earlier) < MOST_PASSES:
            linearised = _with_one_sided_leaks(frame, at.data, given, self._wetness)
            system = with_links(self._system_for(piece, at.data, linearised))
            result = self._solve(system, head)
            iterations += result.iterations
            earlier.append(self._wetness)
            wetness = self._wetness
            if wetness:
                wetness = wetness_of(system, less_storage(frame, at, (result.pressure - head) / length), result)
            is_settled = not wetness or has_settled(frame.cells, earlier, wetness)
            if wetness and not is_same_wetness(frame.cells, self._wetness, wetness):
                self._wetness = wetness
                self._solvers.clear()
        head = frame.cells.layout.update(result.pressure)
        if anywhere(frame.mesh.comm, ~np.isfinite(head)):
            raise ComputationError(f"the solution overflowed at t = {piece.end:g}; scale the data towards 1")
        # A flow that has died away is solved only to the rounding of the pressures, which is no failure.
        is_short = not result.converged and result.iterations >= settings.linear_limit
        warning = (
            f"The linear solver stopped after {settings.linear_limit} iteration(s) a step, short of its tolerance."
        )
        return StepSolution(
            face_flux=result.face_flux,
            head=head,
            line_flow=result.line_flow,
            vertical_flow=result.vertical_flow,
            conductance=system.conductance,
            iterations=iterations,
            failed=(is_short or not is_settled) and settings.max_iterations is None,
            warnings=(*system.warnings, *[warning] * is_short, *[_NOT_SETTLED] * (not is_settled)),
        )

    def _solve(self, system: System, head: FloatArray) -> LinearSolveResult:
        """From the last solve's unknowns; or the first time, from these heads."""
        settings = self._settings
        reference = system.cell_data.reference_pressure
        if self._unknowns is None:
            self._unknowns = system.unknowns_of(head, np.zeros((len(head), self._frame.mesh.dimension)))
        result = solve_system(
            system,
            system.start() + system.response(self._unknowns - reference),
            limit=settings.linear_limit,
            linear_solver=settings.linear_solver,
            prefix=settings.prefix,
            solvers=self._solvers,
        )
        self._unknowns = result.state.unknowns + reference
        return result

    def _system_for(self, piece: Piece, data: Data, given: CellData) -> System:
        if not isinstance(self._system, CellCentredSystem):
            return replace(self._system, cell_data=given)
        if given.line_leaks:
            # Such leaks may be part of the stencil.
            return self._scheme.discretise(self._frame.cells, data, given)
        weights = [term.factor(piece.end) for term in piece.terms]
        fluxes = [self._boundary_flux(term.mode) for term in piece.terms]
        return replace(self._system, cell_data=given, boundary_flux=weighted_sum(weights, fluxes))

    def _boundary_flux(self, mode: Mode) -> FloatArray:
        """`CellCentredSystem.boundary_flux`, which is linear in the data."""
        if mode not in self._boundary_fluxes:
            given = _unanchored(mode.cell_data)
            flux = np.zeros(len(given.neumann_flux))
            if mode.has_pressures or anywhere(self._frame.mesh.comm, given.neumann_flux):
                flux = self._scheme.discretise(self._frame.cells, mode.data, given).boundary_flux  # type: ignore[attr-defined]
            self._boundary_fluxes[mode] = flux
        return self._boundary_fluxes[mode]


def less_storage(frame: Frame, at: Operators, head_rate: FloatArray) -> Data:
    """The data with what the storage leaves of each cell's source, which the fluxes and the leaks share."""
    remaining = (at.cell_data.source - frame.capacities * head_rate) / frame.cells.volumes
    return replace(at.data, source_integrals=remaining[frame.cells.simplex_cells] * frame.mesh.submesh.volumes)


def _with_one_sided_leaks(frame: Frame, data: Data, given: CellData, wetness: Wetness) -> CellData:
    """Each is a linear leak where it is wet, and has its least flow elsewhere."""
    for leak in one_sided(data):
        conductance = leak.by_group(frame.cells, leak.conductance.totals)
        outer = leak.mean_by_group(frame.cells, leak.outer_above(given.reference_pressure))
        least = leak.mean_by_group(frame.cells, leak.least_drive)
        wet = wetness[leak.subject]
        others = given.cell_leaks if leak.kind == "cells" else given.line_leaks
        assert others is not None
        leaks = Leakance(
            others.conductance + conductance * wet, others.offset + conductance * np.where(wet, outer, -least)
        )
        given = replace(given, cell_leaks=leaks) if leak.kind == "cells" else replace(given, line_leaks=leaks)
    return given


def _unanchored(given: CellData) -> CellData:
    """Storage fixes the pressure of a piece that has no pressure condition."""
    return replace(given, pressure_is_fixed=given.is_dirichlet)
