"""The terms of the bound under Darcy's law, cell by cell.

For any u_h in H(div), ‖u - u_h‖² = N² + R², where N is its nonconformity and R the dual norm of its residual. That is
the paper's theorem "Error characterization" (Section 4.6). In a cell, let η = ‖u_h + K∇ζ‖ be the Prager–Synge mismatch,
w the norm of the extension that gives ζ the exact Dirichlet data, and r the sum of the residual's terms: the
oscillation of the data, and the imbalance of the fluxes. Then

    upper² = Σ over the cells of (η + w)² + r².
"""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..elements.lifting import check_cell_sizes
from ..kernels.ragged import sum_by
from ..kernels.types import FloatArray
from ..parallel.exchange import total
from ..problems.exchanges import Drives
from ..reconstruction.curls import CurlSpace
from ..reconstruction.equilibration import Equilibration, equilibrate
from .nonconformity import COMPILED, Method, Nonconformity, Reconstructions
from .residual import data_term, residual_flux, shortened

# A share of the flux's norm that covers the rounding of an estimate's own evaluation.
ROUNDING = 1e-13
# The share of the squared mismatch from which `sharp` works on the data's term too.
WORTH_SHORTENING = 0.2
# The forest's correction of an imbalance will do below this share of the flux's norm, or this one of the mismatch.
# A larger one is replaced by a solve of the mixed method, whose correction has the least energy.
NEGLIGIBLE_IMBALANCE = (2e-9, 1e-4)


@dataclass(frozen=True, eq=False)
class BoundTerms:
    """Norms on each owned cell of the mesh that the solution lives on.

    Attributes:
        sizes: Of u_h.
        permeability_error: What the uncertainty of a varying K may add to, or take from, an error, in the sense of
            squares.
        mismatches: Method → η.
        extensions: Method → w; zero where the method's potential has the extension in it.
        proven: Method → whether its η is proven.
        residuals: Method → r.
        imbalance: The part of r that is due to the fluxes not balancing.
        balancing: What makes the face fluxes balance.
        matrix_seconds: The time for what no solution changes.
        seconds: Method → the time for the rest.
        unproven_reasons: Why no estimate is proven, if so.
        shift: What adds to the whole bound, not to its square: how far U_h was moved to let drains balance.
        balancing_drives: The exchange fluxes that go with `balancing`.
    """

    sizes: FloatArray
    permeability_error: FloatArray
    mismatches: dict[str, FloatArray]
    extensions: dict[str, FloatArray]
    proven: dict[str, bool]
    residuals: dict[str, FloatArray]
    imbalance: FloatArray
    balancing: FloatArray
    matrix_seconds: float
    seconds: dict[str, float]
    unproven_reasons: tuple[str, ...] = ()
    shift: float = 0.0
    balancing_drives: Drives = field(default_factory=dict)

    def data(self, method: str) -> FloatArray:
        """The part of r that is due to f and g_N."""
        return np.maximum(self.residuals[method] - self.imbalance, 0.0)

    def estimate(self, method: str) -> FloatArray:
        """The method's whole estimate in each cell, but for `shift`."""
        nonconformity = self.mismatches[method] + self.extensions[method] + ROUNDING * self.sizes
        return np.hypot(np.hypot(nonconformity, self.permeability_error), self.residuals[method])


def linear_terms(
    reconstructions: Reconstructions, methods: Sequence[str], table: Mapping[str, Method] = COMPILED
) -> BoundTerms:
    """The terms of the bound under Darcy's law, for each of the methods. Collective.

    Args:
        reconstructions: Of the solution.
        methods: Among `METHODS`.
        table: Method → the function that bounds the nonconformity by it.
    """
    operators = reconstructions.operators
    mesh = reconstructions.operators.mesh
    face_flux = reconstructions.solution.face_flux

    def by_cell(norms: FloatArray) -> FloatArray:
        return np.sqrt(sum_by(mesh.simplex_cells[operators.extension().simplices], norms**2, mesh.owned_count))

    def square_sum(norms: FloatArray) -> float:
        return total(mesh.comm, norms**2)

    # The oscillation of the data, which no solution changes.
    started = time.perf_counter()
    check_cell_sizes(mesh)
    # What has large temporaries comes before the matrices, which are the peak of a run's memory.
    carrier = residual_flux(operators)
    operators.prepare(polygonal=any(method.startswith("polygonal") for method in methods))
    data = dict.fromkeys(methods, data_term(operators, carrier.net_norms()))
    matrix_seconds = time.perf_counter() - started

    # The nonconformity, by each method.
    started = time.perf_counter()
    along_forest = reconstructions.forest_correction
    found: dict[str, Nonconformity] = {}
    seconds = dict.fromkeys(methods, time.perf_counter() - started)
    for method in methods:
        started = time.perf_counter()
        found[method] = table[method](reconstructions)
        if method == "sharp" and carrier.is_worth_shortening(
            WORTH_SHORTENING * total(mesh.comm, found[method].squares)
        ):
            shorter = data_term(operators, shortened(carrier, CurlSpace(reconstructions.space)))
            data[method] = min(shorter, data[method], key=square_sum)
        seconds[method] += time.perf_counter() - started

    # The imbalance: the norm of a flux that makes u_h equilibrated.
    started = time.perf_counter()
    known = [part.energies for part in found.values() if part.energies]
    own, carried = known[0] if known else (operators.energies(face_flux), operators.energies(along_forest))
    least = min(np.sqrt(total(mesh.comm, part.squares)) for part in found.values())
    sizes = np.sqrt(own)
    negligible = max(NEGLIGIBLE_IMBALANCE[0] * np.sqrt(total(mesh.comm, own)), NEGLIGIBLE_IMBALANCE[1] * least)
    correction = equilibrate(operators, face_flux, negligible, Equilibration(along_forest, carried))
    imbalance = np.sqrt(correction.energies)
    return BoundTerms(
        sizes=sizes,
        permeability_error=operators.permeability_error() * sizes,
        mismatches={method: np.sqrt(part.squares) for method, part in found.items()},
        extensions={
            method: 0 * sizes if part.extension is None else by_cell(part.extension) for method, part in found.items()
        },
        proven={method: part.proven for method, part in found.items()},
        residuals={method: norms + imbalance for method, norms in data.items()},
        imbalance=imbalance,
        balancing=correction.flux,
        matrix_seconds=matrix_seconds,
        seconds={method: own + time.perf_counter() - started for method, own in seconds.items()},
    )
