"""What follows from a known pressure: the source, and the true error in space and time."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from ..estimators.true_error import squared_error_of_exchange, squared_error_of_flux
from ..kernels.ragged import sum_by
from ..kernels.types import FloatArray
from ..mesh.mesh import Mesh
from ..parallel.exchange import anywhere, largest
from ..problems.data import DIFFERENCE_STEP
from ..problems.exact import ExactCheck, check_exact
from ..problems.exchanges import Drives, Exchange
from ..problems.formulas.calculus import divergence
from ..problems.formulas.expression import Expression, apply, summed
from ..problems.formulas.in_time import TIME_AXIS, at_time, partial_derivative
from ..problems.formulas.program import Program
from ..problems.formulas.separation import Separator
from ..problems.moments import barycentric_rule
from ..problems.quadrature import at_samples, corners_of
from ..problems.transient.timeline import SOURCE, Datum, Period
from .frame import Frame

# The rule in time is Gauss's of this degree, on panels that are halved until a cheap sample of the error settles.
_DEGREE = 5
_TOLERANCE = 1e-3
_MOST_HALVINGS = 6
_SAMPLED_SIMPLICES = 2000
# After an abrupt change the flux's energy may go as 1/√t. The first step is integrated in √t, from these panels.
_FIRST_PANELS = ((0.0, 1 / 16), (1 / 16, 1 / 4), (1 / 4, 1.0))
# A smaller share of the pressure's range is no jump in time. Where it starts as √t, a time's rounding gives 10⁻⁷.
_LEAST_JUMP = 1e-6
_JUMPS_IN_TIME = (
    "`exact` jumps at t = {:g}, where there is storage. That is a source at one instant, which the source derived from "
    "`exact` lacks."
)


def difference_step(mesh: Mesh) -> float:
    """That of the difference quotients in space of a function that cannot be traced."""
    return DIFFERENCE_STEP * float(np.ptp(mesh.bounds, axis=0).min())


def _flux_of(frame: Frame, head: Expression) -> list[Expression]:
    slopes = [partial_derivative(head, axis, difference_step(frame.mesh)) for axis in range(frame.mesh.dimension)]
    rows = frame.data.permeability.expressions
    return [-summed(k * slope for k, slope in zip(row, slopes, strict=True)) for row in rows]


def _pressures(period: Period, exchange: Exchange) -> list[Expression]:
    """The outer pressure and, if there is one, the floor."""
    floor = [] if exchange.floor is None else [period.values[Datum("floor", exchange.name)]]
    return [period.values[Datum("leak" if exchange.is_leak else "robin", exchange.name)], *floor]


def _leak_flow(period: Period, leak: Exchange, pressure: Expression) -> Expression:
    outer, *floor = _pressures(period, leak)
    return leak.formulas[0] * ((apply("max", pressure, *floor) if floor else pressure) - outer)


def derived_source(frame: Frame, period: Period, separator: Separator) -> Expression:
    """f = S ∂p/∂t + div u + s. Where p is a sum of products, f is kept as one."""
    assert period.exact is not None
    head = period.exact - frame.elevation
    step = 10 * difference_step(frame.mesh)
    leaks = [leak for leak in frame.data.exchanges if leak.kind == "cells"]
    parts = [_leak_flow(period, leak, period.exact) for leak in leaks]
    if (wells := frame.data.unit_wells) is not None:
        # What `exact` gives is the whole source, so f is what the wells leave of it.
        rates = [rate for datum, rate in period.values.items() if datum.role == "well"]
        parts += [-rate * wells.expression(unit) for rate, unit in zip(rates, np.eye(len(rates)), strict=True)]
    if (terms := separator.terms(head)) is None:
        parts.append(frame.timeline.storage * partial_derivative(head, TIME_AXIS, step))
        parts += [partial_derivative(component, axis, step) for axis, component in enumerate(_flux_of(frame, head))]
        return apply("denoise", summed(parts), summed(apply("abs", part) for part in parts))
    length = float(np.ptp(frame.mesh.bounds, axis=0).max())
    for product, place in terms.items():
        factor = separator.factor(product)
        parts.append(partial_derivative(factor, TIME_AXIS, step) * (frame.timeline.storage * place))
        parts.append(factor * divergence(_flux_of(frame, place), step, length))
    return summed(parts)


class ExactSolution:
    """The true pressure in one period. Its methods are collective.

    Attributes:
        is_rough: Whether quadrature in space has fallen short in some step.
    """

    def __init__(self, frame: Frame, period: Period) -> None:
        assert period.exact is not None
        self._frame = frame
        self._period = period
        self._head = period.exact - frame.elevation
        self._flux = _flux_of(frame, self._head)
        self.is_rough = False
        self._derives_source = SOURCE not in period.values
        # In a sum of products a(t) F(x), the kinks and the singularities stay where they are.
        self._may_move = Separator(period.start, period.end).terms(self._head) is None

    def checks(self, start: float, end: float) -> Iterator[ExactCheck]:
        """What is wrong with it in a step: once a period, and in every step if its features may move."""
        period = self._period
        times = [start + (end - start) / np.e, end - (end - start) / np.e**4] if self._may_move else []
        if start == period.start:
            times.append(period.start + (period.end - period.start) / np.e)
        inner = [own.sites.sides for own in self._frame.data.exchanges if own.kind in ("barrier", "line")]
        exempt = np.concatenate([np.arange(0), *inner])
        for time in times:
            head = at_time(self._head, time)
            yield check_exact(self._frame.mesh, head, self._flux_at(time), self._derives_source, exempt)

    def jump_from(self, earlier: "ExactSolution") -> tuple[str, ...]:
        """Why no bound is proven, if the source is derived and the pressure jumps from that of the period before."""
        if not self._derives_source:
            return ()
        submesh = self._frame.mesh.submesh
        period = self._period
        simplices = self._frame.storage.sites.simplices
        corners = corners_of(submesh.points, submesh.simplices)(simplices)
        points = at_samples(corners, barycentric_rule(submesh.dimension, _DEGREE)[0])
        inside = period.start + (period.end - period.start) / np.e
        heads = [at_time(earlier._head, period.start), at_time(self._head, period.start), at_time(self._head, inside)]
        with np.errstate(all="ignore"):
            values = Program(heads)(points, simplices)
            changes = np.abs(values[1] - values[0])
        finite = values[np.isfinite(values)]
        spread = largest(submesh.comm, finite) + largest(submesh.comm, -finite)
        # A pressure's level is arbitrary, and counts only through its rounding.
        jumps = changes > _LEAST_JUMP * spread + 1e-13 * np.abs(values[0])
        return (_JUMPS_IN_TIME.format(period.start),) if anywhere(submesh.comm, jumps) else ()

    def _flux_at(self, time: float) -> list[Expression]:
        return [at_time(component, time) for component in self._flux]

    def squared_error(self, span: tuple[float, float], outflows: FloatArray, drives: Drives, size: float) -> FloatArray:
        """∫ ‖U - U_h‖² dt on each owned simplex, for the U_h with these outflows, these drives and this norm."""
        frame = self._frame
        submesh = self._frame.mesh.submesh
        squares = np.zeros(submesh.owned_count)
        for time, weight in self._rule(*span):
            data = replace(frame.data, exact_flux=self._flux_at(time))
            errors = squared_error_of_flux(submesh, data, outflows, size)
            self.is_rough |= bool(errors.shortfall[0] > 1e-2)
            squares += weight * errors.values[:, 0]
            for exchange in data.exchanges:
                if not exchange.is_jump:
                    heads = [at_time(own, time) - frame.elevation for own in _pressures(self._period, exchange)]
                    exchange = replace(exchange, formulas=(exchange.formulas[0], *heads))
                by_site = squared_error_of_exchange(exchange, drives[exchange.subject], at_time(self._head, time), size)
                squares += weight * sum_by(exchange.sites.simplices[: len(by_site)], by_site, len(squares))
        return squares

    def _rule(self, start: float, end: float) -> Iterator[tuple[float, float]]:
        """The times and the weights of the quadrature over a step."""
        submesh = self._frame.mesh.submesh
        points, weights = barycentric_rule(1, _DEGREE)
        power = 2 if start == self._period.start else 1
        sample = np.arange(0, submesh.owned_count, 1 + submesh.owned_count // _SAMPLED_SIMPLICES)

        def flux(time: float) -> FloatArray:
            return np.nan_to_num(Program(self._flux_at(time))(submesh.centroids[sample].T[:, None], sample)[:, 0])

        def rule(low: float, high: float) -> list[tuple[float, float]]:
            shares = low + (high - low) * points[:, 1]
            lengths = (end - start) * (high - low) * weights * power * shares ** (power - 1)
            return list(zip((start + (end - start) * shares**power).tolist(), lengths.tolist(), strict=True))

        last = flux(end)

        @cache
        def sampled(low: float, high: float) -> float:
            changes = (weight * ((flux(time) - last) ** 2).sum(axis=0) for time, weight in rule(low, high))
            return float(submesh.comm.allreduce(sum(changes) @ submesh.volumes[sample]))

        pending = [(*panel, 0) for panel in (_FIRST_PANELS if power == 2 else [(0.0, 1.0)])]
        size = submesh.comm.allreduce((last**2).sum(axis=0) @ submesh.volumes[sample]) * (end - start)
        allowed = _TOLERANCE * sum(sampled(low, high) for low, high, _ in pending) + 1e-20 * size
        while pending:
            low, high, depth = pending.pop()
            middle = (low + high) / 2
            if (
                depth < _MOST_HALVINGS
                and abs(sampled(low, middle) + sampled(middle, high) - sampled(low, high)) > allowed
            ):
                pending += [(low, middle, depth + 1), (middle, high, depth + 1)]
            else:
                yield from rule(low, high)
