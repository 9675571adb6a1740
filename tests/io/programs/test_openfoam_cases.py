import gzip
import shutil

import numpy as np
import pytest

import aposteriori_fenicsx as ap

HEADER = "FoamFile {{ version 2.0; format {}; class {}; }}\n"
# The flow of p = 3 - x through three unit cubes in a row: two inner faces, the inlet, the outlet and twelve walls.
THROUGH = ap.Darcy(boundaries=[ap.Boundary(group="inlet", pressure=3), ap.Boundary(group="outlet", pressure=0)])
PRESSURES = [2.5, 1.5, 0.5]


def listed(values, is_binary):
    values = np.array(values, float)
    kind = {1: "scalar", 3: "vector", 6: "symmTensor"}[values[0].size]
    rows = (f"({' '.join(map(str, row))})" if values.ndim > 1 else str(row) for row in values)
    body = values.tobytes() if is_binary else "\n".join(rows).encode()
    return f"nonuniform List<{kind}> \n{len(values)}\n(".encode() + body + b")"


def write_field(case, name, kind, inside, patches, *, is_binary=False, dimensions="[0 3 -1 0 0 0 0]"):
    """A patch is its type, or the values of a fixed one."""
    content = HEADER.format("binary" if is_binary else "ascii", kind).encode()
    content += f"dimensions {dimensions};\n// a comment\ninternalField ".encode() + listed(inside, is_binary)
    content += b";\nboundaryField\n{\n"
    for patch, given in patches.items():
        entry = given.encode() if isinstance(given, str) else b"fixedValue; value " + listed(given, is_binary)
        content += patch.encode() + b" { type " + entry + b"; }\n"
    (case / name).parent.mkdir(exist_ok=True)
    (case / name).write_bytes(content + b"}\n")


def write_pressure(case, name="1/p", values=PRESSURES, **options):
    write_field(case, name, "volScalarField", values, {"inlet": [3], "outlet": [0], "walls": "empty"}, **options)


def write_flux(case, name="1/phi", inside=(1, 1), outlet=(1,), **options):
    patches = {"inlet": [-1], "outlet": outlet, "walls": "empty; value nonuniform 0()"}
    write_field(case, name, "surfaceScalarField", inside, patches, **options)


@pytest.fixture
def case(tmp_path):
    ends = np.arange(16).reshape(4, 4)
    walls = [[ends[i, k], ends[i, k - 1], ends[i + 1, k - 1], ends[i + 1, k]] for i in range(3) for k in range(4)]
    patches = {"inlet": (2, 1), "outlet": (3, 1), "walls": (4, 12)}
    files = {
        "points": [f"({x} {y} {z})" for x in range(4) for y, z in [(0, 0), (1, 0), (1, 1), (0, 1)]],
        "faces": [f"4({' '.join(map(str, face))})" for face in [*ends[[1, 2, 0, 3]], *walls]],
        "owner": [0, 1, 0, 2, *np.repeat([0, 1, 2], 4)],
        "neighbour": [1, 2],
        "boundary": [f"{name} {{ type patch; startFace {a}; nFaces {n}; }}" for name, (a, n) in patches.items()],
    }
    (tmp_path / "constant/polyMesh").mkdir(parents=True)
    for name, rows in files.items():
        text = HEADER.format("ascii", "list") + f"{len(rows)}\n(\n" + "\n".join(map(str, rows)) + "\n)\n"
        (tmp_path / "constant/polyMesh" / name).write_text(text)
    write_pressure(tmp_path)
    write_flux(tmp_path)
    return tmp_path


def assert_exact(solution, rate=1.0):
    bound = ap.estimate(solution)
    assert bound.upper < 1e-9
    assert bound.boundary_flux["outlet"].value == pytest.approx(rate)
    return bound


@pytest.mark.parametrize("is_binary", [False, True])
def test_gzipped_fields_of_the_last_time_with_their_own_conditions(case, is_binary):
    write_pressure(case, "0.5/p", [7, 8, 9])
    for name, write in {"10/p": write_pressure, "10/phi": write_flux}.items():
        write(case, name, is_binary=is_binary)
        (case / f"{name}.gz").write_bytes(gzip.compress((case / name).read_bytes()))
        (case / name).unlink()
    write_flux(case, inside=(5, 5))
    solution = ap.read_solution(case, ap.Darcy())
    assert not assert_exact(solution).assumes
    assert solution.mesh.gather(solution.pressure).tolist() == PRESSURES


def test_without_a_flux_the_potential_gives_the_harmonic_mean_of_a_tensor_field(case):
    """K_xx = 1, 2, 1 has the resistance 2.5, so the rate is 1.2."""
    (case / "1/phi").unlink()
    write_pressure(case, values=[2.4, 1.5, 0.6])
    write_field(case, "constant/K", "volSymmTensorField", [[k, 0, 0, 5, 1, 7] for k in (1, 2, 1)], {})
    (case / "system").mkdir()
    (case / "system/fvSchemes").write_text(
        "gradSchemes { default leastSquares; }\n"
        "laplacianSchemes { default none; laplacian(K,p) Gauss harmonic limited corrected 0.5; }"
    )
    bound = assert_exact(ap.read_solution(case, ap.Darcy(permeability=ap.CellArray("K"))), rate=1.2)
    assert "Laplacian scheme gives for 1/p" in bound.warnings[0]


def test_a_velocity_alone_is_bounded_as_it_is(case):
    shutil.rmtree(case / "1")
    write_field(case, "0/U", "volVectorField", [[1, 0.5, 0]] * 3, {})
    assert ap.estimate(ap.read_solution(case, THROUGH)).upper == pytest.approx(0.5 * np.sqrt(3))


def test_mesh_of_a_time_folder_takes_the_place_of_the_first(case):
    (case / "1/polyMesh").mkdir()
    points = (case / "constant/polyMesh/points").read_text()
    (case / "1/polyMesh/points").write_text(points.replace(" 1)", " 2)"))
    assert ap.read_solution(case / "1", THROUGH).mesh.volume == pytest.approx(6)


def test_the_p_of_potential_foam_is_not_its_potential(case):
    (case / "system").mkdir()
    (case / "system/controlDict").write_text("#ifeq ${A} 1\napplication potentialFoam;\n#endif\nendTime #eval{ 2 }")
    assert "wrote no potential" in assert_exact(ap.read_solution(case, THROUGH)).warnings[0]


def cut(path, count):
    path.write_bytes(path.read_bytes()[:-count])


FAULTS = {
    "3 values for the 2 inner faces": lambda case: write_flux(case, inside=(1, 1, 1)),
    "2 values for the 1 faces of the patch 'outlet'": lambda case: write_flux(case, outlet=(1, 1)),
    "2 values for the 3 cells": lambda case: write_pressure(case, values=[1, 2]),
    "another mesh or numbering": lambda case: write_flux(case, inside=(-1, 3)),
    "not finite": lambda case: write_flux(case, inside=(1, np.nan)),
    "flow of mass": lambda case: write_flux(case, dimensions="[1 0 -1 0 0 0 0]"),
    "1/phi: it is cut off": lambda case: cut(case / "1/phi", 3),
    "1/p: it is cut off": lambda case: cut(case / "1/p", 200),
    "no time folder": lambda case: shutil.rmtree(case / "1"),
    "was not run": lambda case: (case / "2").mkdir(),
    "reconstructPar": lambda case: (case / "processor0/2").mkdir(parents=True),
    "its run failed": lambda case: (case / "log").write_text("Exec : aFoam\n--> FOAM FATAL ERROR:\n"),
    "has no End": lambda case: (case / "log").write_text("Exec : aFoam\nTime = 2\n"),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_results_that_do_not_belong_to_the_case_are_refused(case, cause):
    FAULTS[cause](case)
    with pytest.raises(ap.InputError, match=cause):
        ap.read_solution(case, THROUGH)


def test_case_file_names_the_time_and_a_table_of_cells(case):
    (case / "2").mkdir()
    (case / "k.csv").write_text("k\n1\n1\n1\n")
    (case / "case.toml").write_text('[problem]\npermeability = {file = "k.csv"}\n[solution]\ntime = 1\n')
    assert_exact(ap.read_case(case / "case.toml", solution=case).solution)


def test_stored_run_is_bounded_closely_and_its_flux_is_rebuilt_from_its_potential(public_data):
    conditions = [ap.Boundary(group="inlet", flux=-1), ap.Boundary(group="outlet", pressure=0)]
    problem = ap.Darcy(exact="1 - x", boundaries=conditions)
    for name, digits in {"polyhedra": 5e-3, "skewed2d": 1e-4}.items():
        stored, rebuilt = (
            ap.read_solution(public_data / "programs/openfoam" / name, problem, flux=flux) for flux in (None, "none")
        )
        assert np.linalg.norm(stored.face_flux - rebuilt.face_flux) < digits * np.linalg.norm(stored.face_flux)
    bound = ap.estimate(stored)
    assert bound.error <= bound.upper <= 1.1 * bound.error
    assert bound.error / bound.flux_norm == pytest.approx(0.126, abs=1e-3)
