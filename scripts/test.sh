#!/usr/bin/env bash
# Sets up, and runs the tests. Further flags go to pytest.
source "$(dirname "$0")/environment.sh" chem,plots,dev
OMP_NUM_THREADS=1 pytest --quiet --numprocesses auto --maxprocesses 4 --dist worksteal "$@"
