#!/usr/bin/env bash
# Turn a bare Debian 13 that holds this checkout into the image. Run it as root.
set -euo pipefail
cd "$(dirname "$0")/.."

bash scripts/system-packages.sh build python gmsh
apt-get clean
rm -rf /var/lib/apt/lists/*

useradd --create-home --uid 1000 --shell /bin/bash flow
install -d -o flow -g flow /data
chown -R flow:flow .
runuser -u flow -- env PIP_CONSTRAINT="$PWD/docker/constraints.txt" PIP_NO_CACHE_DIR=1 make setup
