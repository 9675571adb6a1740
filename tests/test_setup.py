import os
import platform
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


@pytest.fixture
def setup(tmp_path):
    """Run the set-up script in a folder of its own, with these settings."""
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        pytest.skip("the set-up script is for Linux on x86-64")
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    command = ["bash", tmp_path / "scripts" / "setup.sh"]
    return lambda **given: subprocess.run(command, env=os.environ | given, capture_output=True, text=True, timeout=120)


def test_a_missing_python_is_named_and_nothing_is_made(setup, tmp_path):
    done = setup(PYTHON="false")
    assert done.returncode == 1 and "Python 3.12 or later is needed" in done.stderr
    assert not (tmp_path / ".venv").exists()


def test_a_broken_environment_is_reported_and_left_alone(setup, tmp_path):
    (tmp_path / ".venv" / "mine").mkdir(parents=True)
    assert "Remove it" in setup().stderr and (tmp_path / ".venv" / "mine").exists()


def test_the_image_pins_every_dependency():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    needed = [
        *project["dependencies"],
        *(name for extra in project["optional-dependencies"].values() for name in extra),
    ]
    pinned = {line.partition("==")[0].lower() for line in (ROOT / "docker" / "constraints.txt").read_text().split()}
    assert {name.partition(">")[0].lower() for name in needed} <= pinned
