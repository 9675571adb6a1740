"""Potentials on a stack, where a leakance holds the values at twin nodes together.

Two things go wrong if each layer is treated by itself. Where ℓ h² is far above a layer's transmissivity, an error of
O(h) between twins costs far more than the whole estimate. And Gauss-Seidel cannot move twins that are held tightly.
Both are cured by solving for each column of nodes at once. Where a link is stiffer than solvers take it
(`Links.limited`), its twins are made equal to the last bit, so that ℓ multiplies no rounding error.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array

from ..kernels.graphs import components
from ..kernels.ragged import sum_by
from ..kernels.types import BoolArray, FloatArray, IntArray
from ..linalg.krylov import Preconditioner
from ..parallel.exchange import anywhere
from ..parallel.layout import Layout
from ..problems.exchanges import Exchange
from ..problems.leakance import simplex_links
from ..problems.moments import quadratic_mass
from ..problems.permeability import Permeability

# Gauss-Seidel is slow for twins whose link weighs so many times more than all else at either node.
_TIGHT = 3.0


def limited_exchanges(exchanges: tuple[Exchange, ...], permeability: Permeability) -> tuple[Exchange, ...]:
    """The exchanges as a matrix takes them, with the leakance limited. Not collective."""

    def limited(leakance: Exchange) -> Exchange:
        # In 2D, the entries of a simplex's stiffness matrix are of the size of K.
        grounding = np.einsum("nii->n", permeability.mean)[permeability.rows]
        for other in (other for other in exchanges if other is not leakance):
            grounding = grounding + sum_by(other.sites.simplices, other.conductance.totals, len(grounding))
        conductance = leakance.conductance
        totals = simplex_links(leakance).limited(grounding).conductance
        masses = conductance.masses
        masses = None if masses is None else masses * (totals / conductance.totals)[:, None, None]
        return replace(leakance, conductance=replace(conductance, totals=totals, masses=masses))

    return tuple(limited(exchange) if exchange.kind == "leakance" else exchange for exchange in exchanges)


class TwinNodes:
    """The P2 matrix without its entries between nodes of different columns. Making one is collective, as its methods.

    Args:
        layout: Of the P2 unknowns.
        unknowns: Shape (local simplices, nodes).
        fixed: The unknowns that never move.
        weights: The diagonal of the matrix without the leakance, by local unknown.
        stated: The leakance.
        limited: The same from `limited_exchanges`.
    """

    def __init__(
        self,
        *,
        layout: Layout,
        unknowns: IntArray,
        fixed: BoolArray,
        weights: FloatArray,
        stated: Exchange,
        limited: Exchange,
    ) -> None:
        # Only stacks need this, and it is slow to import.
        from scipy.sparse.linalg import splu

        self._layout = layout
        self._fixed = fixed
        self._upper = unknowns.take(limited.sites.places).ravel()
        self._lower = unknowns.take(limited.facing_places).ravel()
        self._masses = np.outer(limited.conductance.totals, np.diag(quadratic_mass(2))).ravel()
        size = len(fixed)

        is_tied = (limited.conductance.totals < stated.conductance.totals).repeat(unknowns.shape[1])
        self._clusters = None
        if anywhere(layout.comm, is_tied):
            self._clusters = components(np.column_stack([self._upper, self._lower])[is_tied], size)

        is_tight = self._masses > _TIGHT * np.maximum(weights[self._upper], weights[self._lower])
        self._is_tight = np.zeros(size, bool)
        self._is_tight[self._upper[is_tight]] = True
        self._is_tight[self._lower[is_tight]] = True
        self._is_tight = layout.update(self._is_tight) & ~fixed

        diagonal = weights + sum_by(self._upper, self._masses, size) + sum_by(self._lower, self._masses, size)
        is_free = ~(fixed[self._upper] | fixed[self._lower])
        above = coo_array((-self._masses * is_free, (self._upper, self._lower)), shape=(size, size)).tocsc()
        matrix = above + above.T + coo_array((diagonal, (np.arange(size), np.arange(size))), shape=(size, size))
        # Columns are chains, which fill in nothing when they are eliminated from the top.
        self._factors = splu(matrix.tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0.0, relax=1, panel_size=1)

    def pulled(self, potential: FloatArray, target: FloatArray) -> FloatArray:
        """The potential with its differences between twins drawn to a target, of shape (sites, nodes), as pays."""
        size = len(potential)
        pulls = self._masses * (target.ravel() - (potential[self._upper] - potential[self._lower]))
        loads = sum_by(self._upper, pulls, size) - sum_by(self._lower, pulls, size)
        return self.tied(self._layout.update(potential + self._factors.solve(np.where(self._fixed, 0.0, loads))))

    def tied(self, potential: FloatArray) -> FloatArray:
        """The potential with one value, a fixed one if there is any, on all twins that stiff links join."""
        if self._clusters is None:
            return potential
        clusters = self._clusters
        of_all, of_fixed = np.full((2, len(potential)), -np.inf)
        np.maximum.at(of_all, clusters, potential)
        np.maximum.at(of_fixed, clusters[self._fixed], potential[self._fixed])
        common = np.where(of_fixed > -np.inf, of_fixed, of_all)[clusters]
        return self._layout.update(np.where(self._fixed, potential, common))

    def added_to(self, cycle: Preconditioner) -> Preconditioner:
        """A preconditioner plus the solves for the columns that are held tightly; both by owned unknown."""
        if not anywhere(self._layout.comm, self._is_tight):
            return cycle

        def precondition(residual: FloatArray) -> FloatArray:
            solved = self._is_tight * self._factors.solve(self._is_tight * self._layout.spread(residual))
            return cycle(residual) + solved[self._layout.owned]

        return precondition
