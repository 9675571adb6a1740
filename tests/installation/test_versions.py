"""Other versions of the libraries are simulated by their metadata, in a folder that Python searches first."""

import json
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

import aposteriori_fenicsx as ap
from aposteriori_fenicsx.installation import versions


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Make a distribution seem to have a version, here and in new processes."""

    def seem(name, version):
        folder = tmp_path / name / f"{name.replace('-', '_')}-{version}.dist-info"
        folder.mkdir(parents=True)
        (folder / "METADATA").write_text(f"Name: {name}\nVersion: {version}\n")
        monkeypatch.syspath_prepend(folder.parent)
        monkeypatch.setenv("PYTHONPATH", str(folder.parent), prepend=os.pathsep)
        versions.installed_version.cache_clear()

    monkeypatch.setattr(versions, "_warned_of", set())
    yield seem
    versions.installed_version.cache_clear()


def python(*arguments):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True)


def test_an_old_dolfinx_is_refused_in_one_message_by_python_and_the_commands(install):
    install("fenics-dolfinx", "0.9.0")
    message = "DOLFINx 0.9.0 (needed: 0.11): too old"
    script = "import aposteriori_fenicsx as ap\ntry: ap.solve\nexcept ap.ComputationError as error: print(error)"
    assert python("-c", script).stdout.startswith(message)
    demo = python("-m", "aposteriori_fenicsx", "demo", "--json")
    assert (demo.returncode, demo.stdout, demo.stderr.count("\n")) == (1, "", 1) and message in demo.stderr
    doctor = python("-m", "aposteriori_fenicsx", "doctor", "--compile", "--json")
    assert doctor.returncode == 1 and "DOLFINx 0.9.0 is too old" in doctor.stderr
    assert json.loads(doctor.stdout)["compiled"] == []


def test_newer_libraries_are_named_in_one_warning(install):
    install("numba", "0.100.0rc1")
    install("fenics-dolfinx", "0.12.0.dev0")
    with pytest.warns(UserWarning, match=r"DOLFINx 0\.12.*Numba 0\.100.*newer than tested") as caught:
        versions.require_versions(decks=False)
        versions.require_versions(decks=True)
    assert len(caught) == 1
    done = python("-m", "aposteriori_fenicsx", "demo", "--list")
    assert (done.returncode, done.stderr.count("newer than tested")) == (0, 1)


def test_an_old_opm_stops_only_decks(install):
    install("opm", "2025.10")
    versions.require_versions(decks=False)
    with pytest.raises(ap.ComputationError, match=r"opm 2025\.10"):
        versions.require_versions(decks=True)


@pytest.mark.parametrize("scalar", [np.complex128, np.float32])
def test_a_petsc_with_other_scalars_is_refused(scalar):
    script = f"""
import numpy, aposteriori_fenicsx as ap
from petsc4py import PETSc
PETSc.ScalarType = numpy.{scalar.__name__}
ap.solve
"""
    assert f"ComputationError: this PETSc has {scalar.__name__} scalars" in python("-c", script).stderr


def test_pip_installs_only_versions_that_are_accepted():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    stated = {*project["dependencies"], *extras["dolfinx"], *extras["decks"]}
    for library in versions.LIBRARIES:
        if library.name in ("DOLFINx", "Numba", "opm"):
            (oldest_major, oldest_minor), (major, minor) = library.oldest, library.newest
            bounds = f">={oldest_major}.{oldest_minor},<{major}.{minor + 1}"
            assert stated & {name + bounds for name in library.distributions}, library.name
