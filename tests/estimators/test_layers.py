"""Stacked aquifers: the bounds hold and are close, for any leakance, any fluxes and any active cells."""

import math
from dataclasses import replace
from functools import cache

import meshio
import numpy as np
import pytest
from exchange_problems import assert_all_hold
from layer_problems import one_mode, two_aquifers

import aposteriori_fenicsx as ap
from aposteriori_fenicsx.mesh.refinement import refine
from aposteriori_fenicsx.problems.problem import FaceArray
from aposteriori_fenicsx.schemes.stacked_foreign import stacked_solution


@cache
def voronoi(layers):
    return ap.stack_layers(ap.generate_mesh("voronoi", 40), layers)


def bounded(solution, known):
    return ap.estimate(solution, lower=True, flow_rate=list(known.flows))


@pytest.mark.parametrize("scheme", ["hfv", "tpfa", "mpfa", "mimetic", "vem", "hho", "mixed"])
def test_every_scheme_is_bounded_closely(scheme):
    known = two_aquifers()
    bound = bounded(ap.solve(voronoi(2), known.problem, scheme), known)
    assert_all_hold(bound, known)
    assert bound.error < 0.15 * bound.flux_norm
    assert bound.upper < 1.05 * bound.lower
    assert bound.solution.vertical_flow.sum() == pytest.approx(bound.boundary_flux["lower"].value)


@pytest.mark.parametrize("scheme", ["hfv", "tpfa"])
@pytest.mark.parametrize(
    ("transmissivities", "leakances"),
    [([1, 1e-13, 12], [3, 3]), ([1, 3], [1e4]), ([1, 3], [1e20]), ([1, 1e-13, 1e-13, 2], [1, 1e20, 1])],
)
def test_any_contrast_keeps_the_bounds_close(scheme, transmissivities, leakances):
    known = one_mode(transmissivities, leakances)
    bound = bounded(ap.solve(voronoi(len(transmissivities)), known.problem, scheme), known)
    assert_all_hold(bound, known)
    assert bound.error < 0.2 * bound.flux_norm
    assert bound.upper < 1.1 * bound.lower
    assert bound.estimates["polygonal"] < 2.5 * bound.error


@pytest.mark.parametrize("spoiled", ["face_flux", "vertical_flow", "pressure"])
@pytest.mark.parametrize("known", [two_aquifers(), one_mode([1, 3], [50])], ids=["open", "leaky"])
def test_bounds_hold_for_flows_that_do_not_balance(known, spoiled):
    solution = ap.solve(voronoi(2), known.problem)
    values = getattr(solution, spoiled)
    noise = 0.3 * values.std() * np.random.default_rng(1).standard_normal(len(values))
    bound = bounded(replace(solution, **{spoiled: values + noise}), known)
    assert_all_hold(bound, known)
    assert bound.upper < 2 * bound.error


def test_a_leakance_that_varies_within_cells():
    # p = 1 - x below 2 - x, so the leakance passes ℓ, which the sources make up for.
    leakance = "where(x + 0.3*y < 0.47, 1 + y, 4)"
    heads = ap.ByLayer(["2 - x", "1 - x"])
    problem = ap.Darcy(leakance=leakance, source=ap.ByLayer([leakance, f"-{leakance}"]), exact=heads)
    bound = ap.estimate(ap.solve(voronoi(2), problem), ["triangular", "polygonal", "sharp"], lower=True)
    assert bound.guarantee == "proven"
    assert bound.lower <= bound.error <= min(bound.estimates.values()) < 0.02 * bound.flux_norm


def test_water_passes_inactive_cells_and_a_lens_drains_by_leakance():
    """Columns in series: the recharge 1 leaves through the leak 4 at the bottom, and nothing flows sideways."""
    plan = ap.generate_mesh("cartesian", [3, 3])
    middle = np.arange(9) % 2 == 0
    mesh = ap.stack_layers(plan, np.array([np.ones(9, bool), middle, np.ones(9, bool)]))
    problem = ap.Darcy(
        leakance=ap.ByLayer([np.where(middle, 2.0, 1.0), 2.0]),
        source=ap.ByLayer([1.0, 0.0, 0.0]),
        boundaries=[ap.Boundary(flux=0.0)],
        leaks=[ap.Leak(layer=2, conductance=4.0, pressure=0.0)],
    )
    solution = ap.solve(mesh, problem)
    expected = [np.full(9, 1.25), np.where(middle, 0.75, np.nan), np.full(9, 0.25)]
    np.testing.assert_allclose(ap.gather_layers(mesh, solution.pressure), expected)
    assert ap.estimate(solution).upper < 1e-8


def test_cells_that_touch_at_a_corner_have_their_own_pressures():
    mesh = ap.stack_layers(ap.generate_mesh("cartesian", [2, 2]), [[True, False, False, True]])
    leak = ap.Leak(conductance=1.0, pressure=np.arange(4.0))
    solution = ap.solve(mesh, ap.Darcy(source=1.0, boundaries=[ap.Boundary(flux=0.0)], leaks=[leak]))
    assert solution.pressure == pytest.approx([1, 4])
    assert max(ap.estimate(solution).estimates.values()) < 1e-8


def test_a_closed_stack_floats_as_one_piece():
    problem = ap.Darcy(leakance=2.0, source=ap.ByLayer([1.0, -1.0]), boundaries=[ap.Boundary(flux=0.0)])
    solution = ap.solve(voronoi(2), problem)
    np.testing.assert_allclose(ap.gather_layers(solution.mesh, solution.pressure).T, [[0.25, -0.25]] * 40)
    assert ap.estimate(solution).upper < 1e-8


def test_parts_act_in_their_own_layer():
    """With no leakance, each layer is the plane problem of its own parts."""
    plan = ap.generate_mesh("cartesian", [4, 4])
    ends = [ap.Boundary(group="xmin", pressure=1.0), ap.Boundary(group="xmax", pressure=0.0)]
    parts = [
        {"wells": [ap.Well(at=(0.3, 0.6), radius=0.01, rate=-1.0)]},
        {"barriers": [ap.Barrier(where="x == 0.5 and y > 0.25", resistance=2.0)]},
        {"leaks": [ap.Leak(where="y == 0.5", conductance=3.0, pressure=0.2, floor=0.2)]},
    ]
    alone = [ap.estimate(ap.solve(plan, ap.Darcy(boundaries=ends, **part))) for part in parts]
    layered = {key: [replace(own, layer=k)] for k, part in enumerate(parts) for key, [own] in part.items()}
    bound = ap.estimate(ap.solve(ap.stack_layers(plan, 3), ap.Darcy(boundaries=ends, leakance=0.0, **layered)))
    heads = ap.gather_layers(bound.solution.mesh, bound.solution.pressure)
    np.testing.assert_allclose(heads, [own.solution.pressure for own in alone], atol=1e-8)
    assert bound.upper == pytest.approx(math.hypot(*(own.upper for own in alone)), rel=0.05)


def test_another_programs_exact_flows_with_data_by_face():
    """In the lower layer, the flow 1 passes resistances of 1, 3 and 2 at x = 0, 1/3 and 2/3. The upper one rests."""
    plan = ap.generate_mesh("cartesian", [3, 2])
    labels = plan.fragment.labels
    mesh = ap.stack_layers(plan, np.array([plan.centroids[:, 0] > 0.6, plan.centroids[:, 0] < 0.6]))

    def at_thirds(*values):
        by_face = np.zeros((2, labels.origins.max() + 1))
        for third, value in enumerate(values):
            by_face[1, labels.origins[np.isclose(labels.anchors[:, 0], third / 3)]] = value
        return by_face

    ends = ap.Boundary(conductance=FaceArray(at_thirds(1, 0, 0.5)), pressure=FaceArray(at_thirds(6 + 2 / 3, 0, 0)))
    problem = ap.Darcy(boundaries=[ends], barriers=[ap.Barrier(resistance=FaceArray(at_thirds(0, 3)))], leakance=1.0)
    x = plan.centroids[:, 0]
    heads = np.array([0 * x, np.where(x < 1 / 3, 17 / 3, 8 / 3) - x])
    given = stacked_solution(mesh, problem, flux=at_thirds(-0.5, 0.5, 0.5), vertical_flow=0 * heads, pressure=heads)
    assert ap.estimate(given).upper < 1e-8
    own = ap.solve(refine(given.mesh, np.ones(6, bool))[0], problem)
    assert ap.estimate(own).flux_norm == pytest.approx(math.sqrt(6 + 2 / 3))


def test_adapting_to_a_probe_refines_whole_columns():
    known = one_mode([1, 0.01, 3], [20, 20])
    mesh = ap.stack_layers(ap.generate_mesh("voronoi", 9), 3)
    first, *_, last = ap.adapt(mesh, known.problem, 3e-3, goal="corner")
    assert ap.relative_bound(first, "corner") > 3e-3 >= ap.relative_bound(last, "corner")
    assert_all_hold(last, known._replace(flows={}))
    volumes = ap.gather_layers(last.solution.mesh, last.solution.mesh.volumes)
    assert (volumes == volumes[0]).all()


@pytest.mark.parametrize(("scheme", "aquitard"), [("hfv", 1.0), ("tpfa", 1e-9)])
def test_the_bound_in_time(scheme, aquitard):
    """With S = 1, heads a cos πx decay at an eigenvalue of the layers' matrix, whose eigenvector is a."""
    transmissivities = [1.0, aquitard, 3.0]
    leakances = 3 * np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]])
    rates, vectors = np.linalg.eigh(math.pi**2 * np.diag(transmissivities) + leakances)
    problem = ap.Darcy(
        storage=1.0,
        permeability=ap.ByLayer(transmissivities),
        leakance=3.0,
        source=0.0,
        exact=ap.ByLayer([f"{a}*exp(-{rates[0]}*t)*cos(pi*x)" for a in vectors[:, 0]]),
        boundaries=[ap.Boundary(flux=0.0)],
    )
    *_, last = ap.evolve(voronoi(3), problem, ap.Time(end=0.1, steps=4), scheme=scheme)
    assert last.error <= last.upper < 2 * last.error
    assert last.error < 0.2 * last.flux_norm


def test_a_source_that_varies_in_a_tight_layer_leaves_by_the_leakance():
    """The upper layer passes its source on where it arises, but for a part of 10⁻¹²."""
    source = "1 + x*y"
    problem = ap.Darcy(
        permeability=ap.ByLayer([1e-12, 1.0]),
        leakance=5.0,
        source=ap.ByLayer([source, f"-({source})"]),
        exact=ap.ByLayer([f"({source})/5", 0.0]),
    )
    bound = ap.estimate(ap.solve(voronoi(2), problem), lower=True)
    assert bound.lower <= bound.error <= bound.upper < 2.5 * bound.error


def test_results_come_by_layer(tmp_path):
    plan = ap.generate_mesh("cartesian", [2, 2])
    mesh = ap.stack_layers(plan, [[True, True, False, True], [True] * 4])
    sources = ap.ByLayer([np.array([1.0, 2.0, np.nan, 3.0]), 0.0])
    problem = ap.Darcy(leakance=1.0, source=sources, boundaries=[ap.Boundary(pressure=0.0, layer=1)])
    ap.write_results(tmp_path / "results", ap.estimate(ap.solve(mesh, problem)))
    arrays = meshio.read(tmp_path / "results" / "solution.vtu").cell_data
    assert np.concatenate(arrays["layer"]).tolist() == [0, 0, 0, 1, 1, 1, 1]
    assert np.concatenate(arrays["vertical_flow"]).sum() == pytest.approx(6 / 4)
    assert "layer 1" in (tmp_path / "results" / "report.html").read_text()
    with pytest.raises(ap.InputError, match="takes no stack"):
        ap.agglomerate(mesh, 2)


@pytest.mark.parametrize(
    ("layers", "parts", "message"),
    [
        (None, {"leakance": 1.0}, "needs a mesh with layers"),
        (None, {"boundaries": [ap.Boundary(pressure=0.0, layer=0)]}, "needs a mesh with layers"),
        (2, {"leakance": -1.0}, "is negative"),
        (2, {"source": ap.ByLayer([1.0])}, "is given for 1 layers"),
        (2, {"wells": [ap.Well(at=(0.5, 0.5), radius=0.1, rate=1.0)]}, "needs a `layer`"),
        (2, {"leaks": [ap.Leak(conductance=1.0, pressure=0.0, layer=2)]}, "has the layers 0 to 1"),
        (2, {"barriers": [ap.Barrier(where="x == 0.5", layer=0)]}, "needs a resistance"),
        (2, {"leakance": 1.0, "exact": "x"}, "give both"),
    ],
)
def test_refusals(layers, parts, message):
    mesh = voronoi(layers) if layers else voronoi(2).stack.plan
    with pytest.raises(ap.InputError, match=message):
        ap.solve(mesh, ap.Darcy(**parts))


ON_RANKS = """
import numpy as np
import aposteriori_fenicsx as ap

plan = ap.generate_mesh("voronoi", 60)
x, y = plan.gather(plan.centroids).T
problem = ap.Darcy(
    permeability=ap.ByLayer([1.0, 1e-9, 2.0, 3.0]),
    leakance=ap.ByLayer([5.0, 5.0, np.where(y < 0.5, 1e20, 1e4)]),
    boundaries=[ap.Boundary(name="side", group="xmin", where="y < 0.43", pressure=1.0, layer=0)],
    wells=[ap.Well(at=(0.5, 0.5), radius=0.1, rate=-1.0, layer=3)],
    barriers=[ap.Barrier(where="x == 0.7", resistance=1.0, layer=0)],
    probes=[ap.Probe(name="mean", layer=2)],
)
mesh = ap.stack_layers(plan, np.array([x < 0.8, abs(y - 0.5) > 0.2, x > 0.1, x > 0.3]))
for scheme, levels in (("tpfa", 2), ("hfv", 1)):
    *_, bound = ap.adapt(mesh, problem, 0.0, levels=levels, marking="uniform", scheme=scheme, lower=True)
    heads = ap.gather_layers(bound.solution.mesh, bound.solution.pressure)
    if plan.comm.rank == 0:
        print(np.nansum(heads), bound.lower, bound.upper, bound.probes["mean"].lower, bound.probes["mean"].upper)
"""


def test_two_ranks_give_the_same(mpirun, capsys):
    exec(ON_RANKS, {})
    alone = np.array(capsys.readouterr().out.split(), float).reshape(2, 5)
    process = mpirun(2, "-c", ON_RANKS)
    assert process.returncode == 0, process.stderr
    shared = np.array(process.stdout.split(), float).reshape(2, 5)
    np.testing.assert_allclose(shared[:, 0], alone[:, 0], rtol=1e-7)
    np.testing.assert_allclose(shared, alone, rtol=0.02)
