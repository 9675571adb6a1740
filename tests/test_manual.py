"""The examples of the README and the manual run as they are printed."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from known_problems import DROP, mesh

import aposteriori_fenicsx as ap

ROOT = Path(__file__).parent.parent
PAGES = {page.name: page.read_text() for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page], re.DOTALL | re.MULTILINE)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A working folder with the files that the examples speak of."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "meshes", "meshes")
    shutil.copy(next((ROOT / "aposteriori_fenicsx").rglob("*.DATA")), "CASE.DATA")
    Path("case.toml").write_text(blocks("tutorial.md", "toml")[0])
    ap.write_solution("run.npz", ap.solve(mesh("voronoi", 30), ap.Darcy(boundaries=DROP)))
    return tmp_path


@pytest.mark.parametrize(
    "code",
    [
        pytest.param(code, id=page)
        for page in PAGES
        for code in blocks(page, "python")
        if "import aposteriori_fenicsx as ap" in code
    ],
)
def test_python_example_runs_and_has_an_outcome(code, folder, capsys):
    before = set(folder.iterdir())
    exec(code, {})
    assert capsys.readouterr().out or set(folder.iterdir()) > before or "assert" in code


def test_tutorial_ends_with_a_bound_within_its_tolerance(folder):
    for line in "".join(blocks("tutorial.md", "sh")).splitlines():
        finished = subprocess.run(
            [sys.executable, "-m", "aposteriori_fenicsx", *shlex.split(line)[1:]], capture_output=True, text=True
        )
        assert finished.returncode == 0, finished.stderr
    assert float(re.search(r"at most ([\d.]+) %", finished.stdout)[1]) <= 2
    assert (folder / "first" / "report.html").exists()


def test_every_public_name_is_in_the_reference():
    steady = PAGES["python.md"].split("## Reservoir models")[0]
    assert set(re.findall(r"^::: .*\.(\w+)$", steady, re.MULTILINE)) == set(ap.__all__)
