"""One run on one mesh: take each step, bound its error, and sum up."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..elements.lifting import check_cell_sizes
from ..errors import ComputationError, InputError
from ..estimators.bound import BoundaryFlux, ProbePressure
from ..estimators.quantities import flow_values, probe_values
from ..kernels.types import FloatArray
from ..parallel.exchange import anywhere
from ..problems.cell_data import CellData, Wetness
from ..problems.formulas.in_time import at_time
from ..reconstruction.exchange_fluxes import DiscreteFlux, discrete_flux, leak_losses
from ..reconstruction.flux import mean_flux
from ..reconstruction.operators import Operators
from ..schemes.registry import on_polytopes
from ..schemes.solution import Solution
from .exact_solution import ExactSolution
from .frame import Carried, Frame
from .interval_terms import PieceFlux
from .method_run import MethodRun
from .modes import Modes, Piece, operators_at
from .potentials import OwnSteps, PointValues, StepFlux
from .stepping import StepSolution, less_storage
from .time_step import COMPONENTS, TimeStep

METHODS = ("polygonal", "sharp")

# From the last piece of a step, the data at its end, the heads at its start and its length, to its solution.
type Stepper = Callable[[Piece, Operators, FloatArray, float], StepSolution]

_NOT_THE_SOLUTION = (
    "The distance to `exact` is above the proven bound, so `exact` does not solve this problem: check it against the "
    "storage, the initial pressure, the source and the boundary conditions."
)
_ROUGH_EXACT = "The exact flux is too rough to integrate well on this mesh, so `error` is approximate."
# The true error is integrated to about this share.
_ERROR_ACCURACY = 1e-3
# The forest will carry an imbalance below this share of the flux. No mesh that fits in memory has an error near it.
_NEGLIGIBLE_IMBALANCE = 1e-6


class March:
    """The state of a run between its steps. Making one is collective, and so are its methods."""

    def __init__(self, frame: Frame, scheme: str, methods: Sequence[str], rule: str) -> None:
        self._frame = frame
        self._scheme = scheme
        if methods:
            check_cell_sizes(frame.cells)
        # A method's bound is the least of its runs', and its components are those of the first.
        self._runs = {method: _runs_of(method, frame, rule) for method in methods}
        self._modes: Modes | None = None
        self._exact: ExactSolution | None = None
        self._head = frame.storage.mean_by_group(frame.cells, frame.storage.outer)
        count = frame.cells.owned_count
        self._causes = {method: {cause: np.zeros(count) for cause in COMPONENTS} for method in methods}
        self._errors = np.zeros(count) if methods and frame.timeline.problem.exact is not None else None
        self._squared_norm = 0.0
        self._warnings = dict.fromkeys(frame.mesh.fragment.catalogue.warnings)
        self._iterations = 0
        self._failed = False
        self._seconds = {"solve": 0.0, "estimate": 0.0}

    def steps(self, stepper: Stepper, ends: FloatArray, started: float) -> Iterator[TimeStep]:
        """Take the steps that end at these times. `started` is when the work for them began."""
        frame = self._frame
        for number, end in enumerate(ends.tolist(), 1):
            start = float(ends[number - 2]) if number > 1 else 0.0
            pieces = self._pieces(start, end)
            at_end = operators_at(frame, pieces[-1].terms, pieces[-1].end)
            solution = stepper(pieces[-1], at_end, self._head, end - start)
            step = self._flux_of(solution, pieces[-1], at_end, end - start)
            self._head = solution.head
            self._iterations += solution.iterations
            self._failed |= solution.failed
            self._warnings |= dict.fromkeys(solution.warnings)
            solved = time.perf_counter()
            if self._runs:
                self._estimate(step, pieces, at_end.cell_data)
            self._seconds["solve"] += solved - started
            self._seconds["estimate"] += time.perf_counter() - solved
            yield self._result(step, pieces[-1], number, (start, end), float(ends[-1]))
            started = time.perf_counter()

    def _pieces(self, start: float, end: float) -> list[Piece]:
        """Another program's step may reach over a change of the data."""
        borders = self._frame.timeline.borders
        first = int(np.searchsorted(borders, start, "right")) - 1
        pieces = []
        for number in range(first, int(np.searchsorted(borders, end))):
            if self._modes is None or self._modes.period.start != borders[number]:
                self._modes = Modes(self._frame, self._frame.timeline.period(number))
            pieces.append(self._modes.piece(max(start, self._modes.period.start), min(end, self._modes.period.end)))
        for piece in pieces[:-1]:
            for leak, later in zip(piece.one_sided, pieces[-1].one_sided, strict=True):
                if anywhere(self._frame.mesh.comm, leak.least_drive != later.least_drive):
                    raise InputError(
                        f"the step from t = {start:g} to {end:g} reaches over a change of {leak.subject}, which has a "
                        "floor; a step must end where its pressure changes against that floor"
                    )
        return pieces

    def _flux_of(self, solution: StepSolution, piece: Piece, at_end: Operators, length: float) -> StepFlux:
        frame = self._frame
        head_rate = np.where(frame.capacities > 0, solution.head - self._head, 0.0) / length
        flux = DiscreteFlux(solution.face_flux, {})
        wetness: Wetness = {}
        if frame.data.exchanges:
            operators = frame.operators_with(less_storage(frame, at_end, head_rate), at_end.cell_data)
            flux, wetness = discrete_flux(
                operators, solution.face_flux, solution.head, solution.line_flow, solution.vertical_flow
            )
        return StepFlux(frame, solution, flux, head_rate, wetness)

    def _estimate(self, step: StepFlux, pieces: list[Piece], given: CellData) -> None:
        frame = self._frame
        flux = step.flux
        size = frame.norm(step.norms)
        kept = leak_losses(frame.cells, frame.data, flux.drives) + frame.capacities * step.head_rate
        imbalance = frame.carry(
            given.source - kept - frame.cells.faces.divergence(flux.face_flux),
            np.where(given.is_neumann, given.neumann_flux - flux.face_flux, 0.0),
            _NEGLIGIBLE_IMBALANCE * size,
        )
        runs = [run for own in self._runs.values() for run in own]
        for run in runs:
            run.begin_step()
        for piece in pieces:
            offset = None if piece is pieces[-1] else self._offset(piece, given)
            piece_flux = PieceFlux(piece, step, imbalance, offset)
            for run in runs:
                run.advance(piece_flux)
            self._add_true_error(step, piece, size)
            self._squared_norm += (piece.end - piece.start) * size**2
        for method, own in self._runs.items():
            for cause, squares in own[0].bound.causes.items():
                self._causes[method][cause] += squares

    def _offset(self, piece: Piece, given: CellData) -> Carried:
        own = operators_at(self._frame, piece.terms, piece.end).cell_data
        return self._frame.carry(own.source - given.source, own.neumann_flux - given.neumann_flux, 0.0)

    def _check_exact(self, piece: Piece) -> None:
        """Look for what the source that is derived from `exact` lacks. The first fault that is found is reported."""
        frame = self._frame
        if piece.period.exact is None:
            return
        if self._exact is None or piece.start == piece.period.start:
            earlier = self._exact
            self._exact = ExactSolution(frame, piece.period)
            if earlier is not None and not frame.unproven_reasons:
                frame.unproven_reasons |= dict.fromkeys(self._exact.jump_from(earlier))
        if self._errors is None:
            return
        for check in self._exact.checks(piece.start, piece.end):
            if not (frame.unproven_reasons and check.in_h1):
                frame.unproven_reasons |= dict.fromkeys(check.unproven_reasons)
            self._warnings |= dict.fromkeys(check.warnings)
            if not check.in_h1:
                self._errors = None
                break

    def _add_true_error(self, step: StepFlux, piece: Piece, size: float) -> None:
        frame = self._frame
        self._check_exact(piece)
        if self._errors is not None and self._exact is not None:
            squares = self._exact.squared_error((piece.start, piece.end), step.lifted.outflows, step.flux.drives, size)
            self._errors += frame.by_cell(squares) ** 2
            self._warnings |= dict.fromkeys([_ROUGH_EXACT] * self._exact.is_rough)

    def _on_polytopes(self, squares: FloatArray) -> FloatArray:
        """From squares on the cells that the solution lives on, to norms on the owned polytopes."""
        mesh = self._frame.mesh
        return np.sqrt(squares if self._frame.cells is mesh else mesh.cell_sums(squares)[: mesh.owned_count])

    def _result(self, step: StepFlux, piece: Piece, number: int, span: tuple[float, float], last: float) -> TimeStep:
        frame = self._frame
        mesh = self._frame.mesh
        pressure = step.solution.head + frame.cells.centroids @ frame.gravity
        fine = Solution(
            frame.cells, replace(frame.data, probes=frame.probes), self._scheme, step.flux.face_flux, pressure
        )
        whole = fine if frame.cells is mesh else on_polytopes(mesh, fine)
        velocity = mean_flux(fine, frame.line_flow(step.flux))
        flows = flow_values(fine, step.flux.drives)
        for datum, rate in piece.period.values.items():
            if datum.role == "well":
                flows[datum.name] = 0.0 - float(at_time(rate, piece.end).leaf)

        estimate_cells = {
            method: min((self._on_polytopes(run.bound.least()) for run in own), key=frame.norm)
            for method, own in self._runs.items()
        }
        estimates = {method: frame.norm(cells) for method, cells in estimate_cells.items()}
        if not np.isfinite([self._squared_norm, *estimates.values()]).all():
            raise ComputationError(f"the estimate overflowed at t = {span[1]:g}; scale the data towards 1")
        best = min(estimates, key=estimates.__getitem__, default=None)
        component_cells = {}
        step_cells = {}
        if best is not None:
            causes = self._runs[best][0].bound.causes
            component_cells = {cause: self._on_polytopes(squares) for cause, squares in self._causes[best].items()}
            step_cells = {cause: self._on_polytopes(causes.get(cause, 0 * step.norms)) for cause in COMPONENTS}
        upper = None if best is None or frame.unproven_reasons else estimates[best]
        flux_norm = math.sqrt(self._squared_norm)
        error_cells = None if self._errors is None else self._on_polytopes(self._errors)
        error = None if error_cells is None else frame.norm(error_cells)
        if upper is not None and error is not None and (1 - _ERROR_ACCURACY) * error > upper + 1e-9 * flux_norm:
            self._warnings[_NOT_THE_SOLUTION] = None
        unproven = [*frame.unproven_reasons, "No estimate of this run is guaranteed."] * bool(best and upper is None)
        return TimeStep(
            mesh=mesh,
            scheme=self._scheme,
            number=number,
            time=span[1],
            length=span[1] - span[0],
            end=last,
            pressure=whole.pressure,
            face_flux=whole.face_flux,
            velocity=(velocity if fine is whole else mesh.cell_means(velocity))[: mesh.owned_count],
            boundary_flux={name: BoundaryFlux(flows[name]) for name in frame.data.flow_names},
            probes={name: ProbePressure(value) for name, value in probe_values(fine).items()},
            upper=upper,
            error=error,
            flux_norm=flux_norm if best else None,
            method=best,
            estimates=estimates,
            components={cause: frame.norm(cells) for cause, cells in component_cells.items()},
            step_components={cause: frame.norm(cells) for cause, cells in step_cells.items()},
            estimate_cells=estimate_cells,
            component_cells=component_cells,
            step_component_cells=step_cells,
            error_cells=error_cells,
            assumes=tuple(frame.assumes),
            warnings=(*self._warnings, *unproven),
            iterations=self._iterations,
            failed=self._failed,
            seconds=dict(self._seconds),
        )


def _runs_of(method: str, frame: Frame, rule: str) -> list[MethodRun]:
    if method == "polygonal":
        return [MethodRun(PointValues(frame, rule))]
    leader = MethodRun(OwnSteps(frame))
    return [leader, MethodRun(OwnSteps(frame), leader)]
