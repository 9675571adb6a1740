"""The data of a period as Σ aₖ(t) Dₖ, where each *mode* Dₖ is the data of a steady problem.

A mode is integrated once, with all the care that a steady run takes, and so is what the bound needs of it. Data that
are no such sum are *entangled*. Each step takes for them the two modes at its ends, joined by a straight line in time,
and `entangled` bounds the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..estimators.exchange_residual import exchange_residual
from ..kernels.types import FloatArray
from ..parallel.exchange import anywhere
from ..problems.assumptions import sampled_assumptions
from ..problems.cell_data import CellData, Leakance, cell_data
from ..problems.data import Data, sample
from ..problems.exchanges import Drives, Exchange
from ..problems.formulas.changes import FIRST_INSTANT
from ..problems.formulas.in_time import TIME, at_time, has_time
from ..problems.formulas.separation import Product, Separator
from ..problems.transient.factors import Factor
from ..problems.transient.timeline import SOURCE, Period, Values
from ..reconstruction.curls import CurlSpace
from ..reconstruction.extension_integrals import ExtensionIntegrals, integrate_extension
from ..reconstruction.operators import Operators
from ..reconstruction.quadratic_potential import QuadraticSpace
from .exact_solution import derived_source
from .frame import Carried, Frame, one_sided


class Extension(NamedTuple):
    """By owned cell, the norms of what a mode's pressures have beyond their interpolants.

    Attributes:
        energy: In the energy norm, with the exchanges.
        stored: Of the boundary extension, in the norm of S.
    """

    energy: FloatArray
    stored: FloatArray


@dataclass(eq=False)
class Mode:
    """The data of a steady problem. Attributes are collective on first use, and so are the methods."""

    frame: Frame
    data: Data

    def __post_init__(self) -> None:
        self.cell_data = cell_data(self.frame.cells, self.data)
        self._extensions: dict[bool, Extension] = {}
        self._shortened: FloatArray | None = None

    @property
    def operators(self) -> Operators:
        """Of these data."""
        return self.frame.operators_with(self.data, self.cell_data)

    @cached_property
    def has_dirichlet_data(self) -> bool:
        """Whether g is anywhere other than zero."""
        boundary = self.data.boundary
        return anywhere(self.frame.mesh.comm, (np.abs(boundary.means) + boundary.deviations)[boundary.is_dirichlet])

    @cached_property
    def has_pressures(self) -> bool:
        """Whether g or an outer pressure is."""
        outer = [exchange.outer.any() for exchange in self.data.exchanges]
        return self.has_dirichlet_data or anywhere(self.frame.mesh.comm, outer)

    @cached_property
    def carrier(self) -> tuple[Carried, FloatArray] | None:
        """The flux that balances f and g_N in each cell and face, and the term for what it leaves. None for no data."""
        source = self.cell_data.source
        neumann_flux = self.cell_data.neumann_flux
        if not anywhere(self.frame.mesh.comm, [source.any(), neumann_flux.any()]):
            return None
        carried = self.frame.carry(source, neumann_flux, 0.0)
        return carried, self.frame.whole_residual(carried)

    @cached_property
    def _extension_integrals(self) -> ExtensionIntegrals:
        data = replace(self.data, exchanges=(*self.data.exchanges, self.frame.storage))
        integrals = integrate_extension(data.potential_submesh, data)
        self.frame.unproven_reasons |= dict.fromkeys(integrals.unproven_reasons)
        return integrals

    def extension(self, is_linear: bool) -> Extension:
        """For a potential in P1, or else in P2."""
        if is_linear not in self._extensions:
            frame = self.frame
            integrals = self._extension_integrals
            squares = np.zeros(frame.mesh.submesh.owned_count)
            squares[integrals.simplices] = (integrals.linear if is_linear else integrals.quadratic) ** 2
            for exchange in self.data.exchanges:
                squares += exchange.by_simplex((exchange.misfit + integrals.on_sites(exchange, is_linear)) ** 2)
            stored = frame.on_cells(frame.storage, integrals.on_sites(frame.storage, is_linear))
            self._extensions[is_linear] = Extension(frame.by_cell(squares), stored)
        return self._extensions[is_linear]

    @property
    def _idle_drives(self) -> Drives:
        """Zero on the one-sided leaks. Of their flows that leaves what the quadratics miss of their data, a source."""
        return {leak.subject: 0 * leak.outer for leak in one_sided(self.data)}

    @cached_property
    def level_uncertainty(self) -> FloatArray:
        """As `Frame.level_uncertainty`."""
        return self.frame.level_uncertainty(self.data, self._idle_drives)

    @cached_property
    def oscillation(self) -> FloatArray:
        """By owned cell, the term of R for what f and g_N have beyond their means in the cells and faces."""
        return self.frame.residual_norms(self.operators, self._idle_drives)

    def shortened_oscillation(self, space: QuadraticSpace) -> FloatArray:
        """The same after `shortened`, which costs a solve."""
        if self._shortened is None:
            frame = self.frame
            shorter = exchange_residual(self.operators, self._idle_drives).shortened(CurlSpace(space))
            unknown = frame.unknown_levels(self.data, self._idle_drives)
            self._shortened = min(shorter.by_cell(frame.cells) + unknown, self.oscillation, key=frame.norm)
        return self._shortened


class Term(NamedTuple):
    """aₖ and Dₖ."""

    factor: Factor
    mode: Mode


@dataclass(frozen=True, eq=False)
class Piece:
    """A step, or the part of it that lies in one period.

    Attributes:
        period: Its data are smooth in time there, but for switches that could not be followed.
        start: The first time.
        end: The last.
        terms: Their sum is the data at those two times; and in between, but for what the entangled data add.
        entangled: Those data.
    """

    period: Period
    start: float
    end: float
    terms: tuple[Term, ...]
    entangled: Values

    @property
    def one_sided(self) -> list[Exchange]:
        """The leaks that have a floor. Their data are constant in a period, and so are those of the first term."""
        return one_sided(self.terms[0].mode.data)


class Modes:
    """The modes of one period. Making them is collective, and so is `piece`."""

    def __init__(self, frame: Frame, period: Period) -> None:
        self._frame = frame
        self.period = period
        self._separator = Separator(period.start, period.end)
        self._values = dict(period.values)
        if SOURCE not in self._values:
            self._values[SOURCE] = derived_source(frame, period, self._separator)
        frame.assumes |= dict.fromkeys(sampled_assumptions({d.subject: [value] for d, value in self._values.items()}))
        self._last: tuple[float, Mode] | None = None
        self._separate(dirichlet=True)
        # The sum of the modes may be continuous along the boundary although they are not.
        if self._has_jump():
            self._separator = Separator(period.start, period.end, splits_sums=True)
            self._separate(dirichlet=True)
        if self._has_jump():
            self._separate(dirichlet=False)
        for term in self._terms:
            self._note(term.mode)

    def _has_jump(self) -> bool:
        return len(self._terms) > 1 and any(term.mode.data.dirichlet.unproven_reasons for term in self._terms)

    def _separate(self, dirichlet: bool) -> None:
        sums = {datum: self._separator.terms(value) for datum, value in self._values.items()}
        pressures = [datum for datum in sums if datum.role == "dirichlet"]
        if any(has_time(self._values[datum]) and (sums[datum] is None or not dirichlet) for datum in pressures):
            sums |= dict.fromkeys(pressures)
        self._entangled = {datum: self._values[datum] for datum, terms in sums.items() if terms is None}
        by_product: dict[Product, Values] = {(): {}}
        for datum, terms in sums.items():
            for product, place in (terms or {}).items():
                by_product.setdefault(product, {})[datum] = place
        self._terms = []
        for product, values in by_product.items():
            factor = Factor(self._separator.factor(product), next(iter(values), SOURCE).subject)
            self._terms.append(Term(factor, self._mode(values, with_gravity=not product)))

    def _mode(self, values: Values, with_gravity: bool = False) -> Mode:
        frame = self._frame
        problem = frame.timeline.steady(values, with_gravity)
        return Mode(frame, sample(frame.mesh, problem, has_storage=True, like=frame.data))

    def _note(self, mode: Mode) -> Mode:
        self._frame.unproven_reasons |= dict.fromkeys(mode.data.unproven_reasons)
        self._frame.assumes |= dict.fromkeys(mode.data.assumes)
        return mode

    def piece(self, start: float, end: float) -> Piece:
        """The data between two times of the period."""
        terms = list(self._terms)
        if self._entangled:
            first = (
                self._last[1] if self._last and self._last[0] == start else self._at(max(start, FIRST_INSTANT * end))
            )
            self._last = end, self._at(end)
            subject = next(iter(self._entangled)).subject
            terms.append(Term(Factor((end - TIME) / (end - start), subject), first))
            terms.append(Term(Factor((TIME - start) / (end - start), subject), self._last[1]))
        return Piece(self.period, start, end, tuple(terms), self._entangled)

    def _at(self, time: float) -> Mode:
        return self._note(self._mode({datum: at_time(value, time) for datum, value in self._entangled.items()}))


def weighted_sum(weights: Sequence[float], arrays: Sequence[Any]) -> Any:
    """Σ aₖ xₖ."""
    return sum((weight * array for weight, array in zip(weights[1:], arrays[1:], strict=True)), weights[0] * arrays[0])


def operators_at(frame: Frame, terms: Sequence[Term], time: float) -> Operators:
    """Operators whose `cell_data`, nodal Dirichlet data and outer pressures are those of a time. Not collective."""
    if len(terms) == 1:
        return terms[0].mode.operators
    weights = [term.factor(time) for term in terms]

    def summed[T](parts: Sequence[T], *names: str) -> T:
        sums = {name: weighted_sum(weights, [getattr(part, name) for part in parts]) for name in names}
        return replace(parts[0], **sums)  # type: ignore[type-var]

    def leaks(parts: list[Any]) -> Leakance | None:
        return parts[0] and summed(parts, "offset")

    by_cell = [term.mode.cell_data for term in terms]
    given: CellData = replace(
        summed(by_cell, "source", "reference_pressure", "dirichlet_pressure", "neumann_flux"),
        cell_leaks=leaks([own.cell_leaks for own in by_cell]),
        line_leaks=leaks([own.line_leaks for own in by_cell]),
    )
    by_simplex = [term.mode.data for term in terms]
    data = replace(
        frame.data,
        dirichlet=summed([own.dirichlet for own in by_simplex], "at_vertices", "edge_values"),
        exchanges=tuple(summed(same, "outer") for same in zip(*(own.exchanges for own in by_simplex), strict=True)),
    )
    return frame.operators_with(data, given)
