"""A public function that is given an object of the wrong kind says what to call."""

import inspect
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

import aposteriori_fenicsx as ap

FUNCTIONS = [name for name in ap.__all__ if inspect.isfunction(getattr(ap, name))]


def test_dolfinx_objects_are_pointed_to_their_conversions():
    import dolfinx

    domain = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 1, 1)
    flux = dolfinx.fem.Function(dolfinx.fem.functionspace(domain, ("RT", 1)))
    with pytest.raises(TypeError, match=r"solve: mesh must be a Mesh, not dolfinx's Mesh; .* from_dolfinx\(domain\)"):
        ap.solve(domain, ap.Darcy())
    for field in (flux, -flux):
        with pytest.raises(ap.InputError, match=r"estimate: solution must be a Solution, .* dolfinx_solution\("):
            ap.estimate(field)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_function_refuses_strange_objects(name):
    function = getattr(ap, name)
    required = [each for each in inspect.signature(function).parameters.values() if each.default is each.empty]
    strangers = [object() for each in required if each.kind is not each.VAR_KEYWORD]
    with pytest.raises(ap.InputError):
        function(*strangers or [object()])


def test_mistakes_within_a_problem_or_a_list_are_named():
    mesh, problem = ap.generate_mesh("cartesian", [2, 2]), ap.Darcy(source=1.0)
    solution = ap.solve(mesh, problem)
    for call, message in [
        (lambda: ap.solve(mesh, replace(problem, law="forchheimer")), r"problem\.law .* use Forchheimer"),
        (lambda: ap.solve(mesh, replace(problem, boundaries=[{}])), r"problem\.boundaries: each must be a Boundary"),
        (lambda: ap.adapt(mesh, problem, tolerance="0.1"), "tolerance must be a number, not str"),
        (lambda: ap.plot(solution), r"estimate\(solution\)"),
        (lambda: ap.plot_convergence([solution]), "levels: each must be a Bound"),
        (lambda: ap.write_mesh(mesh, "mesh.vtu"), "path must be a path, not Mesh"),
        (lambda: ap.run_deck("CASE.DATA"), "read_deck gives one"),
    ]:
        with pytest.raises(ap.InputError, match=message):
            call()


def test_whatever_behaves_as_a_number_a_list_or_a_table_is_still_taken(tmp_path):
    class Table:
        def items(self):
            return [("ones", np.ones(4))]

    mesh, problem = ap.generate_mesh("cartesian", [2, 2]), ap.Darcy(source=1.0)
    bound = next(ap.adapt(mesh, problem, np.array(0.9), max_cells=1e4, methods={"sharp": 1}.keys()))
    assert bound.upper > 0
    ap.write_vtu(Path(tmp_path, "ones.vtu"), mesh, Table())
    assert "ones" in ap.describe(ap.read_mesh(str(tmp_path / "ones.vtu"))).cell_arrays


def test_a_checked_function_keeps_its_help_and_can_be_sent_to_another_process():
    assert pickle.loads(pickle.dumps(ap.solve)) is ap.solve
    assert "Collective" in ap.solve.__doc__
