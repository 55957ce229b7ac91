#!/usr/bin/env bash
# Sets up, and runs the main job. Further flags go to `torch-mcot solve`.
source "$(dirname "$0")/environment.sh" plots
torch-mcot solve gaussian-3d -M 10 -K 1000 --degree 6 --method langevin --steps 1000 \
    --logdir runs/demo --out plan.npz "$@"
