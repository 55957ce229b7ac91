#!/usr/bin/env bash
# Sets up, runs the paper's dynamics on the main job, and then brackets its true cost.
# Further flags go to `torch-mcot solve`.
source "$(dirname "$0")/environment.sh" plots
echo "The paper's dynamics, under 27 moments. Their cost is a lower value." >&2
torch-mcot solve gaussian-3d -M 10 -K 1000 --degree 6 --method langevin --steps 1000 \
    --logdir runs/demo --out plan.npz "$@"
echo "The true transport cost:" >&2
torch-mcot bracket gaussian-3d -M 10 --logdir runs/bracket --out bracket.npz
