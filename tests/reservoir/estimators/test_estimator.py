from dataclasses import replace

import numpy as np
import pytest
import ufl
from reservoir_cases import DARCY, DAY, box, buckley_leverett, flood, run
from scipy.sparse.linalg import splu

from aposteriori_fenicsx.mesh.to_dolfinx import whole_domain
from aposteriori_fenicsx.problems.fields import tensor_field
from aposteriori_fenicsx.problems.varying_permeability import sample_permeability
from aposteriori_fenicsx.reference.lifting import LocalNeumannProblems
from aposteriori_fenicsx.reference.spaces import Spaces, fem
from aposteriori_fenicsx.reservoir import Connections, Options
from aposteriori_fenicsx.reservoir.model import GRAVITY
from aposteriori_fenicsx.reservoir.solvers.stopping import ReferenceErrors
from aposteriori_fenicsx.reservoir.time_stepping.loop import TimeLoop


def matrix_of(form):
    return fem.assemble_matrix(fem.form(form)).to_scipy().copy()


def shared_out(merging, flows):
    """Flows between merged cells on the model's connections: inside each, those of a two-point problem."""
    fine, inner = merging.fine, merging.links < 0
    found, cells = merging.link_shares[:, None] * flows[merging.links], np.eye(len(merging.parents))
    gradient = cells[fine.pairs[:, 0]] - cells[fine.pairs[:, 1]]
    net, inside = gradient.T @ found, fine.conductances[inner, None] * gradient[inner]
    sources = merging.shared(merging.summed(net)) - net
    found[inner] = inside @ np.linalg.lstsq(gradient[inner].T @ inside, sources)[0]
    return found


class SecondStep:
    """Of black oil in a vertical section, with the estimators' fields as DOLFINx functions on the submesh."""

    def __init__(self, **options):
        self.mesh = mesh = box(24, [100.0, 60.0], "voronoi")
        model = flood("black oil", mesh, down=[0.0, 1.0])
        loop = TimeLoop(model, Options(**options))
        period, wells = model.schedule[0], loop.wells[0]
        self.reservoir = loop.reservoir
        self.first = loop.attempt(period, wells, 4 * DAY, ReferenceErrors())[1]
        loop.accept(self.first, wells)
        if "adapt" in options:
            assert loop.regridder.regrid(period, 0.0, loop.estimator.cell_squares)
        self.newton, solved = loop.attempt(period, wells, 4 * DAY, ReferenceErrors())
        self.second, self.step, self.estimate = solved.end, solved.step, solved.estimate
        permeability = sample_permeability(mesh, tensor_field(mesh, model.grid.permeability, "K"))
        self.spaces = Spaces(whole_domain(mesh.submesh), permeability)
        self.problems = LocalNeumannProblems(mesh, permeability)
        self.permeability = self.by_cell(model.grid.permeability)

    def by_cell(self, values):
        return self.spaces.function(self.spaces.constants, values[self.mesh.simplex_cells])

    def lifted(self, flows):
        cells, faces = self.reservoir.fine, self.mesh.faces
        face_flux = np.zeros(len(faces))
        face_flux[faces.of_cells.values] = faces.signs * cells.slot_shares * flows[cells.slot_links]
        return self.spaces.flux(self.problems.lift(faces.outflow(face_flux)).outflows)

    def component_flux(self, iterate, c, merging=None):
        """With each cell's own mobilities."""
        mixture, values, velocities = self.step.fluid.mixture, iterate.properties.values, iterate.velocities
        if merging:
            values, velocities = merging.copied(values), shared_out(merging, velocities)
        pairs = [(p, k) for p in range(3) for k in range(*mixture.starts[p : p + 2]) if mixture.members[k] == c]
        return sum(self.by_cell(values[:, 10 + k]) * self.lifted(velocities[:, p]) for p, k in pairs)

    def norms(self, flux):
        form = ufl.inner(flux, flux) / self.permeability * ufl.TestFunction(self.spaces.constants) * ufl.dx
        return np.sqrt(self.mesh.cell_sums(self.spaces.by_simplex(form)))


LOOSE = {"newton_tolerance": 1.0, "linear_tolerance": 0.1}


@pytest.fixture(scope="module")
def loose():
    return SecondStep(**LOOSE)


def test_flux_estimators_equal_their_integrals_in_dolfinx(loose):
    made, end, weights = loose.newton.last, loose.second, loose.step.network.weights
    start, later, earlier, squares = made.start.terms, made.since_start(), made.since_iterate(), np.zeros((4, 24))
    for c, scale in enumerate(loose.step.scales):
        own = loose.component_flux(end, c)
        upwinding = loose.norms(loose.lifted(end.terms.flows[:, c]) - own)
        temporal = loose.norms(own - loose.component_flux(loose.first.end, c)) / np.sqrt(3)
        linearization = loose.norms(loose.lifted((start.flows + later.flows - end.terms.flows)[:, c]))
        linearization += weights * np.abs(start.sinks + later.sinks - end.terms.sinks)[:, c]
        algebraic = loose.norms(loose.lifted(earlier.flows[:, c]))
        algebraic += weights * np.abs(earlier.sinks)[:, c]
        squares += (scale * np.array([upwinding, temporal, linearization, algebraic])) ** 2
    assert loose.estimate.cells[:, [5, 1, 2, 3]] == pytest.approx(squares.T, rel=1e-8)


def test_nonconformity_is_above_that_of_the_best_potential_and_near_it(loose):
    spaces, values = loose.spaces, loose.second.properties.values
    space = fem.functionspace(spaces.domain, ("Lagrange", 2))
    trial, test, potential = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Function(space)
    solver = splu(matrix_of(loose.permeability * ufl.inner(ufl.grad(trial), ufl.grad(test)) * ufl.dx).tocsc()[1:, 1:])
    for p in range(3):
        weight = loose.permeability * loose.by_cell(GRAVITY * values[:, 6 + p]) * ufl.as_vector([0.0, 1.0])
        flux = loose.lifted(loose.second.velocities[:, p]) - weight
        potential.x.array[1:] = -solver.solve(
            fem.assemble_vector(fem.form(ufl.inner(flux, ufl.grad(test)) * ufl.dx)).array[1:]
        )
        least = np.linalg.norm(loose.norms(flux + loose.permeability * ufl.grad(potential)))
        assert least <= np.linalg.norm(loose.estimate.end.mismatches[:, p]) <= 2.5 * least


@pytest.mark.parametrize("options", [{}, LOOSE, {"adapt": "mesh", "refine": 2.0, "coarsen": 1.5}])
def test_residual_bound_is_above_the_dual_norm_on_a_finer_space(options):
    case = SecondStep(**options)
    mesh, step, merging, fine = case.mesh, case.step, case.reservoir.merging, case.reservoir.fine.network
    space = fem.functionspace(case.spaces.domain, ("Lagrange", 3))
    trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
    product = case.permeability * ufl.inner(ufl.grad(trial), ufl.grad(test))
    product += case.by_cell(1 / (fine.weights**2 * mesh.volumes)) * trial * test
    solver = splu(matrix_of(product * ufl.dx).tocsc())
    now, before = merging.copied(case.second.properties.values[:, :3]), case.first.end.properties.values[:, :3]
    sources = -fine.pore_volumes[:, None] * (now - before) / step.length
    np.subtract.at(
        sources,
        [np.flatnonzero(merging.parents == cell)[0] for cell in step.wells.cells.values],
        case.second.wells.outflows,
    )
    square = 0.0
    for c, scale in enumerate(step.scales):
        ends = [
            fem.assemble_vector(
                fem.form((case.by_cell(sources[:, c] / mesh.volumes) * test + ufl.inner(flux, ufl.grad(test))) * ufl.dx)
            ).array
            for flux in (case.component_flux(case.first.end, c), case.component_flux(case.second, c, merging))
        ]
        square += scale**2 * sum(ends[i] @ solver.solve(ends[j]) for i, j in ((0, 0), (0, 1), (1, 1))) / 3
    assert square <= case.estimate.residual <= 10**2 * square


def test_spatial_estimator_follows_the_front():
    for volumes in (0.2, 0.5):
        model, exact = buckley_leverett(100, volumes)
        spatial = run(model)[-1].cells.estimators["spatial"]
        assert abs(5 + np.argmax(spatial[5:-5]) - np.argmin(exact > 0)) <= 8


def test_each_component_falls_with_its_cause():
    def components(cells=50, longest=0.01, **options):
        model = buckley_leverett(cells)[0]
        period = model.schedule[0]
        period = replace(period, limits=replace(period.limits, longest=longest * DAY))
        return run(replace(model, schedule=[period]), adapt="none", **options)[-1].components

    base = components()
    assert components(longest=0.0025)["temporal"] < base["temporal"] / 1.8
    assert components(cells=200)["spatial"] < base["spatial"] / 1.5
    assert components(newton_tolerance=1e-7)["linearization"] < base["linearization"] / 100
    loose, tight = (run(flood(), adapt="none", linear_tolerance=factor)[-1].components for factor in (0.1, 1e-9))
    assert tight["algebraic"] < loose["algebraic"] / 100


def test_estimate_is_indicative_where_a_connection_has_no_face():
    mesh = box([3, 1], [100.0, 100.0])
    for pairs, guaranteed in (([[0, 1], [1, 2]], True), ([[0, 1], [1, 2], [2, 0]], False)):
        report = run(flood(mesh=mesh, count=1, connections=Connections(pairs, DARCY)))[0]
        assert report.guaranteed == guaranteed
        assert any("indicative" in warning for warning in report.warnings) != guaranteed


@pytest.mark.parametrize(("thickness", "guaranteed"), [(1e-2, True), (1e-7, False)])
def test_cells_too_thin_for_their_matrices_make_the_estimate_indicative(thickness, guaranteed):
    model = flood("black oil", box([3, 3], [100.0, thickness]))
    assert (TimeLoop(model, Options()).estimator.unproven_reasons == ()) == guaranteed
