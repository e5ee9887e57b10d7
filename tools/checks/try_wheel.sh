#!/bin/sh
# Build the wheel from an sdist, install it alone outside the checkout, and run the benchmark with it.
set -eu
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
# From a copy, since an editable install's list of files would hide one that the wheel lacks.
mkdir "$scratch/source"
tar -cf - --exclude='./.*' --exclude='./fcuc-*' --exclude=./site --exclude=./build --exclude='*.egg-info' \
    --exclude=__pycache__ . | tar -xf - -C "$scratch/source"
"${PYTHON:-python3}" -m venv "$scratch/venv"
cd "$scratch"
venv/bin/python -m pip install --quiet --constraint source/constraints.txt build setuptools
venv/bin/python -m build --no-isolation --outdir . source > build.log 2>&1 || { cat build.log; exit 1; }
venv/bin/python -m pip install --quiet --constraint source/constraints.txt ./*.whl
export FCUC_HOME="$scratch/home"
venv/bin/fcuc bench --methods standard,tobit-certified,ppo,ppo-fleet,oracle --jobs 2
venv/bin/fcuc report fcuc-results --scenario la-palma/day-200
if grep -E ',(error|timeout),' fcuc-results/results.csv; then exit 1; fi
