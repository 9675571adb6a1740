"""Every file, function and test that the pages on the paper and on the architecture name exists."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "aposteriori_fenicsx"
PAPER = (ROOT / "docs" / "paper-to-code.md").read_text()
ARCHITECTURE = (ROOT / "docs" / "architecture.md").read_text()


def exists(path, dotted_name):
    """Whether the file is there, and defines this function, class or method if one is named."""
    files = [folder / path for folder in (PACKAGE, ROOT) if (folder / path).is_file()]
    if not files:
        return False
    node = ast.parse(files[0].read_text())
    for name in filter(None, dotted_name.split(".")):
        node = next((child for child in node.body if getattr(child, "name", None) == name), None)
        if node is None:
            return False
    return True


@pytest.mark.parametrize("page", [PAPER, ARCHITECTURE], ids=["paper-to-code", "architecture"])
def test_the_code_that_a_page_names_exists(page):
    named = re.findall(r"`([\w/]+\.py)(?:: ([\w.]+))?`", page)
    assert len(named) == len(re.findall(r"\.py\b", page)), "a file is named in a form that this test cannot check"
    assert [place for place in named if not exists(*place)] == []


def test_the_tests_that_the_page_names_exist():
    sources = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    named = set(re.findall(r"`(test_\w+)`", PAPER))
    assert named and named - set(re.findall(r"^def (test_\w+)", sources, re.MULTILINE)) == set()


def test_the_table_of_layers_is_the_contract_of_the_imports():
    contract = re.search(r"^layers = \[(.*?)\]", (ROOT / "pyproject.toml").read_text(), re.DOTALL | re.MULTILINE)[1]
    folders = [name for name in re.findall(r'"(\w+)"', contract) if (PACKAGE / name).is_dir()]
    assert re.findall(r"^\| `(\w+)/` \|", ARCHITECTURE, re.MULTILINE) == folders[::-1]
