"""The geometry of wells: their integrals by simplex, and those of their radial fields."""

import numpy as np
import pytest
from known_problems import mesh
from scipy.stats import qmc

import aposteriori_fenicsx as ap
from aposteriori_fenicsx.problems import inequalities
from aposteriori_fenicsx.problems.data import sample
from aposteriori_fenicsx.problems.moments import (
    barycentric_rule,
    hat_gradients,
    quadratic_means,
    quadratic_nodes,
    quadratic_slopes,
)
from aposteriori_fenicsx.problems.wells import Obstacles, sample_wells
from aposteriori_fenicsx.problems.wells.cylinders import cylinders_of
from aposteriori_fenicsx.problems.wells.pairs import pairs_within
from aposteriori_fenicsx.problems.wells.sections import field_integrals, turning, well_moments
from aposteriori_fenicsx.reconstruction.quadratic_potential import QuadraticSpace

SQUARES = ("cartesian", 16)
CUBES = ("cartesian", 27, "unit-cube")
SHAPES = [
    (("voronoi", 30), {"at": (0.43, 0.56), "radius": 1e-6}),
    (("voronoi", 30), {"at": (0.43, 0.56), "radius": 0.3}),
    (SQUARES, {"at": (0.5, 0.5), "radius": 0.25}),
    (SQUARES, {"at": (0.5 + 1e-9, 0.3), "radius": 1e-3}),
    (SQUARES, {"at": (0.5 + 1e-11, 0.5 - 3e-10), "radius": 1e-3}),
    (CUBES, {"at": (1 / 3, 1 / 3, 0), "to": (1 / 3, 1 / 3, 1), "radius": 1e-4}),
    (CUBES, {"at": (0.2, 0.2, 0.2), "to": (0.8, 0.8, 0.8), "radius": 0.01}),
    (CUBES, {"at": (0.3, 0.4, 0.5), "to": (0.35, 0.42, 0.47), "radius": 0.2}),
    (("voronoi", 20, "unit-cube"), {"at": (0.23, 0.6, 0.2), "to": (0.7, 0.4, 0.8), "radius": 0.1}),
]


def unit_wells(grid, *wells):
    permeability = sample(grid, ap.Darcy()).permeability
    named = {str(number): ap.Well(rate=1.0, **well) for number, well in enumerate(wells)}
    return sample_wells(grid, named, permeability, Obstacles(np.arange(0), np.arange(0)), cubic=False)


def pairs_around(grid, well, reach):
    return pairs_within(grid.submesh, cylinders_of(grid, {"w": ap.Well(rate=1.0, **well)}), np.array([reach]))


def uneven_weights():
    weights = 0.2 + np.random.default_rng(1).random((1, 8))
    return weights / weights.mean()


@pytest.mark.parametrize(("kind", "well"), SHAPES)
def test_a_well_has_the_volume_centroid_and_inertia_of_its_cylinder(kind, well):
    grid, radius = mesh(*kind), well["radius"]
    unit = unit_wells(grid, well)
    source = unit.at(np.array([1.0]))
    start, end = np.array(well["at"]), np.array(well.get("to", well["at"]))
    axis = end - start
    length = np.linalg.norm(axis) or 1.0
    assert unit.volumes[0] == pytest.approx(np.pi * radius**2 * length, rel=1e-9)

    corners = grid.submesh.points[grid.submesh.simplices[source.simplices]]
    nodes = quadratic_nodes(grid.dimension) @ corners - (start + end) / 2
    across = np.eye(grid.dimension) - np.outer(axis, axis) / length**2
    inertia = radius**2 / 4 * across + np.outer(axis, axis) / 12
    assert source.loads.sum() == pytest.approx(1.0, abs=1e-14)
    assert np.einsum("sn,snk->k", source.loads, nodes) == pytest.approx(0.0, abs=1e-10)
    assert np.einsum("sn,snj,snk->jk", source.loads, nodes, nodes) == pytest.approx(inertia, abs=1e-10)


@pytest.mark.parametrize("offset", [0.0, 0.3, 0.999, -0.7])
def test_a_face_cuts_a_circular_segment_from_a_well(offset):
    grid, radius = mesh(*SQUARES), 1e-4
    source = unit_wells(grid, {"at": (0.5 - offset * radius, 0.3), "radius": radius}).at(np.array([1.0]))
    beyond = source.loads[grid.submesh.centroids[source.simplices, 0] > 0.5].sum()
    assert beyond == pytest.approx((np.arccos(offset) - offset * np.sqrt(1 - offset**2)) / np.pi, abs=1e-10)


def test_a_slanted_well_that_ends_on_the_boundary_loses_a_wedge():
    radius, axis = 0.05, np.array([0.3, 0.0, 0.5])
    unit = unit_wells(mesh(*CUBES), {"at": (0.3, 0.4, 0.0), "to": (0.6, 0.4, 0.5), "radius": radius})
    wedge = 2 / 3 * radius**3 * axis[0] / axis[2]
    assert unit.volumes[0] == pytest.approx(np.pi * radius**2 * np.linalg.norm(axis) - wedge, rel=1e-10)


@pytest.mark.parametrize(("kind", "well"), SHAPES)
def test_the_field_has_the_well_as_its_divergence_and_one_flow_through_each_facet(kind, well):
    grid = mesh(*kind)
    pairs = pairs_around(grid, well, 1e9)
    field = field_integrals(pairs, np.broadcast_to(np.eye(2), (len(pairs), 2, 2)), uneven_weights())
    tolerance = 1e-6 * pairs.cylinders.lengths[0]
    assert field.outflows.sum(axis=1) == pytest.approx(well_moments(pairs).sum(axis=(1, 2)), abs=tolerance)

    outflows = np.full(grid.submesh.simplices.shape, np.nan)
    outflows[pairs.simplices] = field.outflows
    inner = grid.submesh.facet_sides[grid.submesh.facet_sides[:, 1] >= 0]
    assert np.nanmax(np.abs(outflows.ravel()[inner].sum(axis=1))) < tolerance


def radial_field(points, weights, length):
    """G as `sections` defines it, at points (..., 3) of the frame."""
    s, angle = np.hypot(points[..., 0], points[..., 1]), np.arctan2(points[..., 1], points[..., 0])
    borders = np.linspace(-np.pi, np.pi, weights.shape[1] + 1)
    share = weights[0, np.searchsorted(borders, angle) - 1]
    around = -s * (s < 1) * np.interp(angle, borders[:-1], turning(weights)[0], period=2 * np.pi)
    field = (share * np.minimum(s, 1 / s) / 2 + 1j * around) * np.exp(1j * angle)
    return np.stack([field.real, field.imag], axis=-1) * ((points[..., 2:] >= 0) & (points[..., 2:] < length))


@pytest.mark.parametrize(("kind", "well"), [SHAPES[1], SHAPES[2], SHAPES[-1]])
def test_the_integrals_of_the_field_are_those_of_dense_sampling(kind, well):
    grid, weights, metric = mesh(*kind), uneven_weights(), np.array([[2.0, 0.5], [0.5, 1.0]])
    d, pairs = grid.dimension, pairs_around(grid, well, 0.0)
    pairs = pairs.take(np.argsort(-well_moments(pairs).sum(axis=(1, 2)))[:6])
    length = pairs.cylinders.lengths[0]
    field = field_integrals(pairs, np.broadcast_to(metric, (len(pairs), 2, 2)), weights)

    def uniform(k):
        return np.diff(np.sort(qmc.Sobol(k, seed=0).random(2**16), axis=1), prepend=0.0, append=1.0, axis=1)

    def is_near(found, sampled):
        return found == pytest.approx(sampled, abs=4e-3 * np.abs(sampled).max())

    values = radial_field(uniform(d) @ pairs.corners, weights, length)
    squares = np.einsum("nqj,jk,nqk->nq", values, metric, values)
    assert is_near(field.energies, pairs.volumes * squares.mean(axis=1))
    assert is_near(field.cubes, pairs.volumes * (squares**1.5).mean(axis=1))
    assert is_near(field.moments, np.einsum("n,qi,nqk->nik", pairs.volumes, uniform(d), values) / 2**16)
    for side in range(d + 1):
        values = radial_field(uniform(d - 1) @ np.delete(pairs.corners, side, axis=1), weights, length)
        flows = -d * np.einsum("n,nqk,nk->nq", pairs.volumes, values, pairs.planes[:, side, :2])
        assert is_near(field.outflows[:, side], flows.mean(axis=1))
        assert is_near(field.squares[:, side], (flows**2).mean(axis=1))


def test_the_energy_of_the_field_in_a_square_grows_as_the_logarithm_of_its_width():
    """Beyond the inscribed circle, ∫ 1/s² over the square is 2π log 2 less four times Catalan's constant."""
    radius = 1e-7
    pairs = pairs_around(mesh("cartesian", 1), {"at": (0.5, 0.5), "radius": radius}, 1e9)
    energy = field_integrals(pairs, np.broadcast_to(np.eye(2), (len(pairs), 2, 2)), np.ones((1, 1))).energies.sum()
    corners = 2 * np.pi * np.log(2) - 4 * 0.915965594177219
    assert energy == pytest.approx((2 * np.pi * (np.log(0.5 / radius) + 0.25) + corners) / 4, rel=1e-10)


@pytest.mark.parametrize("share", [0.1, 1e-4, 1e-12])
def test_the_bound_for_a_concentrated_source_holds_for_a_logarithm_at_a_corner(share):
    """f is a sector of radius r at a corner of the triangle with sides 1 and height R; φ = log(R/s) for r < s < R."""
    area, angle, height = np.sqrt(3) / 4, np.pi / 3, np.sqrt(3) / 2
    radius = np.sqrt(2 * share * area / angle)
    logarithm = np.log(height / radius)
    mean = angle * (height**2 - radius**2) / 4 / area
    least = share * area * (logarithm - mean) / np.sqrt(angle * logarithm)
    bound = inequalities.concentrated(2, np.array([share]), np.array([np.inf]), cubic=False)[0] * np.sqrt(area)
    assert least < bound < 10 * least


def test_the_terms_are_linear_in_the_rates():
    wells = [{"at": (0.43, 0.56), "radius": 1e-3}, {"at": (0.44, 0.57), "radius": 1e-2}]
    unit = unit_wells(mesh(*SQUARES), *wells)
    first, second, both = (unit.at(np.array(rates)) for rates in ([1.0, 0.0], [0.0, 1.0], [2.0, -3.0]))
    assert both.loads == pytest.approx(2 * first.loads - 3 * second.loads)
    assert both.affine == pytest.approx(2 * first.affine - 3 * second.affine)
    assert both.norms == pytest.approx(2 * first.norms + 3 * second.norms)


FLAT = ("cartesian", (3, 3, 2), ((0, 0, 0), (1, 1, 0.05)))
TURNED = [[30.0, 10.0, 1.0], [10.0, 5.0, 0.0], [1.0, 0.0, 1.0]]


@pytest.mark.parametrize(
    ("kind", "permeability", "well"),
    [
        (("voronoi", 30), [[30.0, 10.0], [10.0, 5.0]], {"at": (0.43, 0.56)}),
        (SQUARES, "where(x < 0.5, 1, 1e-4)", {"at": (0.499, 0.56)}),
        (SQUARES, 1.0, {"at": (0.43, 1e-3)}),
        (SQUARES, 1.0, {"at": (0.43, 1e-6)}),
        (CUBES, TURNED, {"at": (0.2, 0.3, 0.1), "to": (0.6, 0.5, 0.8)}),
        (CUBES, [1.0, 1.0, 0.01], {"at": (0.2, 0.3, 0.0), "to": (0.6, 0.5, 1.0)}),
        (FLAT, 1.0, {"at": (0.4, 0.5, 0.0), "to": (0.45, 0.52, 0.05)}),
    ],
)
def test_the_flux_carries_the_well_but_for_the_other_terms(kind, permeability, well):
    """|∫ (f - its means) φ + ∫ w·∇φ| ≤ Σ others ‖K^½∇φ‖ for each P2 basis function φ, whose gradient is affine."""
    grid = mesh(*kind)
    problem = ap.Darcy(
        permeability=permeability,
        boundaries=[ap.Boundary(group="xmin", pressure=0.0)],
        wells=[ap.Well(radius=1e-4, rate=1.0, **well)],
    )
    data, d = sample(grid, problem), grid.dimension
    wells, space = data.source.wells, QuadraticSpace(grid.submesh, data)
    near = wells.simplices
    points, weights = barycentric_rule(d, 2)
    gradients = np.einsum("aqi,nik->naqk", quadratic_slopes(points), hat_gradients(grid.submesh, near))
    carried = np.einsum("n,q,naqk,nqk->na", grid.submesh.volumes[near], weights, gradients, points @ wells.affine)
    residuals = wells.loads - np.outer(wells.loads.sum(axis=1), quadratic_means(d)) + carried
    norms = np.sqrt(np.einsum("naa->na", space.kernels.quadratic_stiffness(slice(None))[near]))

    def assembled(values):
        return np.bincount(space.unknowns[near].ravel(), values.ravel(), len(space.fixed))[~space.fixed]

    assert np.abs(carried).max() > 1e-3
    assert np.all(np.abs(assembled(residuals)) <= assembled(wells.others[:, None] * norms) + 1e-9)
