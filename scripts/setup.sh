#!/usr/bin/env bash
# Make .venv in the checkout, install the package with DOLFINx into it, and compile its kernels.
#   PYTHON   the interpreter; by default the first of 3.12 or later on PATH, in pyenv or in uv
#   EXTRAS   by default dolfinx, test and, where the package has them, decks and modflow
set -euo pipefail
cd "$(dirname "$0")/.."

fail() {
    printf 'setup: %s\n' "$@" >&2
    exit 1
}

recent() { "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; }

complete() {
    "$1" -c '
import ensurepip, os, sys, sysconfig, venv
sys.exit(not os.path.exists(os.path.join(sysconfig.get_path("include"), "Python.h")))' 2>/dev/null
}

# Older versions come first, because compiled packages are late to support new ones.
candidates() {
    local folder pyenv=${PYENV_ROOT:-${HOME:-}/.pyenv}
    type -aP python3.12 python3.13 python3.14 python3 python || true
    if command -v pyenv >/dev/null; then pyenv=$(pyenv root); fi
    for folder in "$pyenv"/versions/3.*; do echo "$folder/bin/python"; done
    if command -v uv >/dev/null; then uv python find --system '>=3.12' 2>/dev/null || true; fi
}

find_python() {
    local python partial=
    while read -r python; do
        recent "$python" || continue
        if complete "$python"; then
            echo "$python"
            return
        fi
        partial=$python
    done < <(if [ -n "${PYTHON:-}" ]; then echo "$PYTHON"; else candidates; fi)
    [ -z "$partial" ] || fail "$partial lacks its venv module or its C headers." \
        "On Debian or Ubuntu: sudo apt install python3-venv python3-dev"
    fail "Python 3.12 or later is needed, and ${PYTHON:-no interpreter on PATH, in pyenv or in uv} is ${PYTHON:+not }one." \
        "Get it with 'uv python install 3.12' or 'pyenv install 3.12'," \
        "or on Debian 13 and Ubuntu 24.04 with 'sudo apt install python3-venv python3-dev'."
}

[ "$(uname -sm)" = "Linux x86_64" ] || fail "DOLFINx comes as a wheel only for Linux on x86-64, and this is $(uname -sm)." \
    "Use conda instead: conda env create -f environment.yml (see docs/installing.md)."

if [ ! -e .venv ]; then
    python=$(find_python)
    echo "setup: making .venv with $python"
    "$python" -m venv .venv
fi
recent .venv/bin/python || fail ".venv holds no working Python 3.12 or later. Remove it, and run this again."
.venv/bin/python -m pip --version >/dev/null 2>&1 || .venv/bin/python -m ensurepip >/dev/null

compiler=$(.venv/bin/python -c 'import os, sysconfig; print((os.getenv("CC") or sysconfig.get_config_var("CC")).split()[0])')
command -v "$compiler" >/dev/null || fail "FFCx needs the C compiler $compiler, which is missing." \
    "On Debian or Ubuntu: sudo apt install gcc libc6-dev. Or name another one in CC."

extras=${EXTRAS:-dolfinx,test$(grep -q '^decks = ' pyproject.toml && echo ,decks || true)$(grep -q '^modflow = ' pyproject.toml && echo ,modflow || true)}
echo "setup: installing .[$extras]"
.venv/bin/python -m pip install --quiet --disable-pip-version-check --editable ".[$extras]" ||
    fail "pip could not install the packages with $(.venv/bin/python --version); its reason is above." \
        "To try another Python, remove .venv and run: make setup PYTHON=python3.12"

if ! .venv/bin/python -c 'import gmsh' 2>/dev/null; then
    echo "setup: Gmsh cannot start. Generated agglomerated meshes and some tests need it; all else works." >&2
    echo "setup: On Debian or Ubuntu: sudo apt install $(bash scripts/system-packages.sh --list gmsh)" >&2
fi

echo "setup: compiling the kernels, once; this takes a minute or two"
.venv/bin/python -m compileall -q aposteriori_fenicsx
.venv/bin/aposteriori demo --json --quiet >/dev/null
.venv/bin/aposteriori demo smooth --json --quiet >/dev/null
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
.venv/bin/aposteriori solve meshes/aquifer.toml --quiet --output "$scratch"
echo "setup: done. The command is .venv/bin/aposteriori, and the launcher .venv/bin/mpirun."
