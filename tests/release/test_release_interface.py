"""All that release edaa0d7 offered is still there, as it was. More may be."""

import builtins
import inspect
import json
from importlib.metadata import entry_points

import pytest
from release import surface

import aposteriori_fenicsx as ap

RELEASE = json.loads((surface.STORED / "surface.json").read_text())
CASE_CHOICES = {
    ("solver", "scheme"): "hfv tpfa mpfa mimetic vem hho mixed",
    ("solver", "stop"): "residual adaptive",
    ("solver", "linear_solver"): "auto multigrid direct",
    ("estimate", "point_values"): "corrected cell-average face-average",
    ("adapt", "marking"): "bulk maximum uniform",
    ("adapt", "driver"): "polygonal polygonal-scheme triangular sharp",
}
SIMULATOR_CHOICES = {
    "adapt": "none all solvers time mesh solvers,time",
    "scheme": "tpfa mpfa",
    "linear_solver": "cpr ilu",
    "linearization": "newton blended",
    "marking": "mean maximum",
}
SMALL_MESH = '[mesh]\ngenerate = "cartesian"\ncells = [2, 2]\n'


def same_default(now, then):
    """A default that is a dataclass may have gained fields."""
    if isinstance(then, dict):
        return isinstance(now, dict) and all(key in now and same_default(now[key], then[key]) for key in then)
    if isinstance(then, list):
        return isinstance(now, list) and len(now) == len(then) and all(map(same_default, now, then))
    return now == then


def assert_takes(function, released):
    """Every call that the release took is still taken, and means the same."""
    present = {each["name"]: each for each in surface.parameters(function)}
    names = [each["name"] for each in released]
    assert [name for name in present if name in names] == names
    for place, then in enumerate(released):
        now = present[then["name"]]
        assert now["kind"] == then["kind"], then["name"]
        if then["kind"].startswith("POSITIONAL"):
            assert list(present).index(then["name"]) == place, then["name"]
        if "default" in then:
            assert same_default(now.get("default"), then["default"]), then["name"]
    for name in present.keys() - names:
        assert "default" in present[name] or present[name]["kind"].startswith("VAR_"), name


def assert_has(kind, released):
    fields = surface.field_names(kind)
    assert [name for name in fields if name in released["fields"]] == released["fields"]
    for name in released["attributes"]:
        assert name in fields or hasattr(kind, name), name
    for name, parameters in released["methods"].items():
        assert_takes(getattr(kind, name), parameters)


@pytest.mark.parametrize("path", RELEASE["names"])
def test_a_public_name_keeps_its_parameters_and_members(path):
    prefix, name = path.split(".")
    module, released = surface.MODULES[prefix], RELEASE["names"][path]
    assert name in module.__all__
    value = getattr(module, name)
    if "value" in released:
        assert value == released["value"]
    if "base" in released:
        assert issubclass(value, getattr(builtins, released["base"]))
    if "parameters" in released:
        assert_takes(value, released["parameters"])
    if "members" in released:
        assert inspect.isclass(value)
        assert_has(value, released["members"])


@pytest.mark.parametrize("results", ["steady_results", "reservoir_results"])
def test_returned_objects_keep_their_members(results):
    if results == "reservoir_results":
        pytest.importorskip("opm")
    for name, value in getattr(surface, results)().items():
        assert_has(type(value), RELEASE[results][name])


def test_the_command_is_installed():
    (script,) = {point.value: point for point in entry_points(group="console_scripts", name="aposteriori")}.values()
    assert callable(script.load())


@pytest.mark.parametrize("name", RELEASE["flags"])
def test_a_command_keeps_its_flags(name):
    assert set(surface.flags(*name.split())) >= set(RELEASE["flags"][name])


@pytest.mark.parametrize("name", RELEASE["outputs"])
def test_a_command_keeps_its_json_keys_and_its_files(name, tmp_path):
    if name == "simulate":
        pytest.importorskip("opm")
    now, released = surface.json_keys(name, tmp_path), RELEASE["outputs"][name]
    assert set(now["keys"]) >= set(released["keys"])
    assert set(now["files"]) >= set(released["files"])


def case_of(folder, text):
    (folder / "case.toml").write_text(text)
    return ap.read_case(folder / "case.toml")


@pytest.mark.parametrize(("table", "key"), CASE_CHOICES)
def test_a_case_key_keeps_its_choices(table, key, tmp_path):
    for choice in CASE_CHOICES[table, key].split():
        assert getattr(case_of(tmp_path, f'{SMALL_MESH}[{table}]\n{key} = "{choice}"\n'), table)[key] == choice


def test_a_case_keeps_its_methods_and_linearizations(tmp_path):
    methods = CASE_CHOICES["adapt", "driver"].split()
    assert list(case_of(tmp_path, f"{SMALL_MESH}[estimate]\nmethods = {methods}\n").estimate["methods"]) == methods
    for choice in ("newton", "fixed-point"):
        case = case_of(tmp_path, f'{SMALL_MESH}[nonlinear]\nlaw = "saturating"\nC = 2\nlinearization = "{choice}"\n')
        assert case.solver["linearization"] == choice


@pytest.mark.parametrize(
    ("kind", "domain", "volume"),
    [
        ("voronoi", "unit-square", 1),
        ("simplex", "l-shape", 3),
        ("agglomerated", "unit-square", 1),
        ("cartesian", "unit-cube", 1),
        ("cartesian", "fichera", 7),
    ],
)
def test_a_case_keeps_its_kinds_of_mesh_and_its_domains(kind, domain, volume, tmp_path):
    if kind == "agglomerated":
        pytest.importorskip("gmsh", exc_type=(ImportError, OSError))
    case = case_of(tmp_path, f'[mesh]\ngenerate = "{kind}"\ncells = 24\ndomain = "{domain}"\n')
    assert case.mesh.volume == pytest.approx(volume)


@pytest.mark.parametrize("option", SIMULATOR_CHOICES)
def test_an_option_of_the_simulator_keeps_its_choices(option):
    for choice in SIMULATOR_CHOICES[option].split():
        assert getattr(ap.Options(**{option: choice}), option) == choice
