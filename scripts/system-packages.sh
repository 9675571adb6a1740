#!/usr/bin/env bash
# Install the missing Debian or Ubuntu packages of these groups, as root; with --list, only name them all.
# Usage: system-packages.sh [--list] GROUP...
set -euo pipefail

list=
if [ "${1:-}" = --list ]; then list=yes && shift; fi

packages=()
for group in "$@"; do
    case $group in
    build) packages+=(ca-certificates gcc libc6-dev make) ;;
    python) packages+=(python3-dev python3-venv) ;;
    gmsh) packages+=(libgl1 libglu1-mesa libgomp1 libfontconfig1 libxcursor1 libxft2 libxinerama1 libxrender1) ;;
    browser) packages+=(chromium fonts-dejavu-core) ;;
    *) echo "unknown group $group; the groups are build, python, gmsh and browser" >&2 && exit 2 ;;
    esac
done
if [ -n "$list" ]; then echo "${packages[*]}" && exit; fi

missing=()
for package in "${packages[@]}"; do
    [ "$(dpkg-query -W -f '${db:Status-Status}\n' "$package" 2>/dev/null | head -1)" = installed ] || missing+=("$package")
done
[ ${#missing[@]} -gt 0 ] || exit 0
apt-get update -qq
DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}"
