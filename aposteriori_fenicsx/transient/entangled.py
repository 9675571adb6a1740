"""The terms for data that are no sum of products a(t) F(x): what they differ by from a straight line within a step.

That remainder is enclosed on each simplex. For the source and the Neumann data it is a residual of unknown sign, and
for an outer pressure a mismatch. For the Dirichlet data, ζ gains χ times the remainder of g's own formula, where χ is
the P1 function that is 1 at the vertices of that boundary and 0 at all others.
"""

from typing import NamedTuple

import numpy as np

from ..kernels.ragged import sum_by
from ..kernels.types import BoolArray, FloatArray, IntArray
from ..parallel.exchange import anywhere, largest
from ..problems.formulas.expression import Expression, in_order
from ..problems.formulas.in_time import has_time, partial_derivative
from ..problems.formulas.separation import Separator
from ..problems.moments import hat_gradients
from ..problems.transient.remainders import Remainder, remainder_of
from ..problems.transient.timeline import Datum
from .exact_solution import difference_step
from .frame import Frame
from .modes import Piece

_SAMPLED = "Samples of {} within the steps miss nothing between them: no finite range of its change could be proven."
_NOT_EXTENDED = (
    "The change of {} within a step can be extended into the domain by its formula, although that may jump near the "
    "boundary, or meets another. A sum of products of a function of t and one of position gives a proven bound."
)


class EntangledTerms(NamedTuple):
    """Bounds by owned cell that hold at every time of a piece.

    Attributes:
        mismatch: What adds to η.
        residual: What adds to the terms of R.
        stored_rate: The norm, weighted by S, of what adds to ρ.
    """

    mismatch: FloatArray
    residual: FloatArray
    stored_rate: FloatArray


def entangled_terms(frame: Frame, piece: Piece) -> EntangledTerms | None:
    """None if the piece has no such data. Collective."""
    varying = {datum: value for datum, value in piece.entangled.items() if has_time(value)}
    if not varying:
        return None
    boundary = frame.data.boundary
    corner_count = frame.mesh.dimension + 1
    names = [condition.name for condition in boundary.conditions]
    terms = EntangledTerms(*np.zeros((3, frame.cells.owned_count)))
    in_simplices = np.zeros(len(frame.mesh.submesh.simplices))
    on_sides = np.zeros(len(boundary.sides))
    separator = Separator(piece.start, piece.end)
    by_formula: dict[int, list[Datum]] = {}
    for datum, value in varying.items():
        if datum.role == "source":
            in_simplices = _remainder(frame, piece, datum, np.arange(len(in_simplices))).size
        elif datum.role == "neumann":
            rows = np.flatnonzero(boundary.chosen == names.index(datum.name))
            on_sides[rows] = _remainder(frame, piece, datum, boundary.sides[rows] // corner_count).size
        elif datum.role == "dirichlet":
            by_formula.setdefault(separator.number(value), []).append(datum)
        else:
            [exchange] = (own for own in frame.data.exchanges if own.name == datum.name and not own.is_jump)
            sizes = _remainder(frame, piece, datum, exchange.sites.simplices).size
            terms.mismatch[:] += frame.on_cells(exchange, np.sqrt(exchange.conductance.totals) * sizes)
    for same in by_formula.values():
        is_chosen = np.isin(boundary.chosen, [names.index(datum.name) for datum in same])
        mismatch, stored_rate = _of_dirichlet_data(frame, piece, same[0], is_chosen)
        terms.mismatch[:] += mismatch
        terms.stored_rate[:] += stored_rate
    if anywhere(frame.mesh.comm, [in_simplices.any(), on_sides.any()]):
        terms.residual[:], drift = frame.of_unknown_sign(in_simplices, on_sides)
        terms.stored_rate[:] += drift
    return terms


def _remainder(
    frame: Frame, piece: Piece, datum: Datum, simplices: IntArray, expression: Expression | None = None
) -> Remainder:
    """Of a datum, or of a derivative of it."""
    found = remainder_of(expression or piece.entangled[datum], frame.mesh.submesh, simplices, (piece.start, piece.end))
    needs_rate = datum.role == "dirichlet" and expression is None
    _assume(frame, piece, datum, found.size_is_sampled | (needs_rate & found.rate_is_sampled), _SAMPLED)
    return found


def _assume(frame: Frame, piece: Piece, datum: Datum, flags: BoolArray, sentence: str) -> None:
    """A black box has a sentence of its own already."""
    is_black_box = any(node.operation == "black box" for node in in_order([piece.entangled[datum]]))
    if anywhere(frame.mesh.comm, flags) and not is_black_box:
        frame.assumes[sentence.format(datum.subject)] = None


def _of_dirichlet_data(frame: Frame, piece: Piece, datum: Datum, is_chosen: BoolArray) -> tuple[FloatArray, FloatArray]:
    """The energy norm of χ times the remainder, and the norm in S of its rate, for the flagged boundary sides."""
    data = frame.data
    submesh = frame.data.potential_submesh
    count = len(submesh.simplices)
    cutoff = np.zeros(len(submesh.points))
    cutoff[submesh.side_vertices(data.boundary.sides[is_chosen])] = 1.0
    near = np.flatnonzero(cutoff[submesh.simplices[: submesh.owned_count]].any(axis=1))
    remainder = _remainder(frame, piece, datum, near)
    touches = cutoff[submesh.side_vertices(data.boundary.sides[data.boundary.is_dirichlet & ~is_chosen])] > 0
    _assume(frame, piece, datum, np.append(remainder.may_jump, touches), _NOT_EXTENDED)

    step = difference_step(frame.mesh)
    slopes = [partial_derivative(piece.entangled[datum], axis, step) for axis in range(submesh.dimension)]
    gradient = np.linalg.norm([_remainder(frame, piece, datum, near, slope).size for slope in slopes], axis=0)
    cutoff_slopes = np.einsum("ni,nik->nk", cutoff[submesh.simplices[near]], hat_gradients(submesh, near))
    gradient += np.linalg.norm(cutoff_slopes, axis=1) * remainder.size
    # The trace of K is at least its greatest eigenvalue.
    traces = np.einsum("nii->n", data.permeability.mean[data.permeability.rows[near]])
    squares = sum_by(near, traces * submesh.volumes[near] * gradient**2, submesh.owned_count)
    sizes = sum_by(near, remainder.size, count)
    for exchange in data.exchanges:
        beyond = max(largest(frame.mesh.comm, sizes), 0.0) if exchange.kind == "barrier" else 0.0
        on_sites = sizes[exchange.sites.simplices] + beyond * cutoff[submesh.simplices[exchange.sites.simplices]].any(1)
        if exchange.twins is not None:
            on_sites += sizes[exchange.twins.simplices]
        squares += exchange.by_simplex(exchange.conductance.totals * on_sites**2)
    rates = sum_by(near, remainder.rate, count)[frame.storage.sites.simplices]
    return frame.by_cell(squares), frame.on_cells(frame.storage, np.sqrt(frame.storage.conductance.totals) * rates)
