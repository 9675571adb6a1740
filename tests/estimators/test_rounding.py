"""The bound where a cell's stiffness matrix loses most of its digits."""

from dataclasses import replace

import numpy as np
import pytest
from known_problems import mesh

import aposteriori_fenicsx as ap
from aposteriori_fenicsx.elements.simplex_roots import mismatch_squares
from aposteriori_fenicsx.estimators.nonconformity import Reconstructions
from aposteriori_fenicsx.estimators.polygonal import cover_rounding, polygonal_squares
from aposteriori_fenicsx.reconstruction.operators import operators_of
from aposteriori_fenicsx.reconstruction.point_values import DiscreteSolution

ACROSS = [ap.Boundary(group=name, flux=flux) for name, flux in {"xmin": -1, "xmax": 1, "ymin": 0, "ymax": 0}.items()]


def layers(contrast, **problem):
    """One cell of four layers, across which the flux (1, 0) has the energy (1 + 1/contrast)/2."""
    cell = ap.agglomerate(ap.generate_mesh("cartesian", [16, 16]), 1)
    return ap.solve(cell, ap.Darcy(permeability=f"where(sin(4*pi*x) < 0, {contrast}, 1)", **problem))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("contrast", [1e4, 1e7, 1e10, 1e12, 1e18])
@pytest.mark.parametrize("wrong", ["potential", "balance"])
def test_contrast_within_a_cell_does_not_lower_the_bound(wrong, contrast):
    """The true flux is 0 and the given one (1, 0), or the reverse."""
    solution = layers(contrast, boundaries=ACROSS * (wrong == "balance"))
    flux = solution.mesh.faces.normals[:, 0] * (wrong == "potential")
    bound = ap.estimate(
        replace(solution, face_flux=flux, pressure=np.zeros(1)), "polygonal", point_values="cell-average"
    )
    assert 1 - 1e-13 <= bound.upper / np.sqrt((1 + 1 / contrast) / 2) <= 1 + 1e-4


@pytest.mark.parametrize("ratio", [1e4, 1e9])
def test_the_allowance_covers_what_the_factor_lacks(ratio):
    cells, turn = mesh("voronoi", 400), np.array([[0.8, -0.6], [0.6, 0.8]])
    solution = ap.solve(cells, ap.Darcy(permeability=turn @ np.diag([1, 1 / ratio]) @ turn.T))
    solution = replace(solution, face_flux=cells.faces.normals @ turn[:, 1])
    operators, potential = operators_of(solution), cells.submesh.points @ turn[:, 1] * ratio
    outflows = Reconstructions(operators, solution).flux.outflows
    expected = cells.cell_sums(mismatch_squares(operators.kernels, outflows, potential))
    assert expected == pytest.approx(4 * ratio * cells.volumes, rel=1e-15 * ratio)
    squares = polygonal_squares(DiscreteSolution(operators, solution.face_flux, solution.pressure), potential)
    cover_rounding(operators.matrices().rounding, squares)
    assert np.all(squares[0] >= expected)
