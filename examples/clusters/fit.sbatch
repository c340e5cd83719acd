#!/bin/bash
# A fit on Slurm that goes on after pre-emption, or when it is submitted again:
#
#   sbatch examples/clusters/fit.sbatch runs/age connectomes/ --traits participants.tsv --trait age
#
# It uses every GPU of the job. With sbatch --nodes=N it starts a Ray cluster across the nodes.
# Submit it with the environment that holds nrr-torch active, and a run folder on shared storage.
#
#SBATCH --job-name=nrr
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=1
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --mem=32G
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:TERM@120
set -euo pipefail

run=$1
shift
address=local

if ((SLURM_JOB_NUM_NODES > 1)); then
    # See "The network" in docs/clusters.md first.
    export RAY_USAGE_STATS_ENABLED=0
    # `ray start` makes no token. This one is the job's own, and srun takes it to every node.
    RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
    export RAY_AUTH_TOKEN RAY_AUTH_MODE=token
    # Slurm's name for a node need not be its name on the network.
    head=$SLURMD_NODENAME
    port=$((20000 + SLURM_JOB_ID % 10000))
    address=$(hostname):$port
    step=(srun --export=ALL --cpus-per-task="$SLURM_CPUS_PER_TASK")
    start=(ray start --block --num-cpus="$SLURM_CPUS_PER_TASK")
    others=$((SLURM_JOB_NUM_NODES - 1))
    "${step[@]}" --nodes=1 --ntasks=1 --nodelist="$head" \
        "${start[@]}" --head --port="$port" --include-dashboard=false &
    "${step[@]}" --nodes="$others" --ntasks="$others" --exclude="$head" \
        "${start[@]}" --address="$address" &
    # A fit divides its chains among the machines that have joined when it starts.
    timeout 600 python - "$address" "$SLURM_JOB_NUM_NODES" <<'PYTHON'
import sys
import time

import ray

ray.init(sys.argv[1])
while sum(node["Alive"] for node in ray.nodes()) < int(sys.argv[2]):
    time.sleep(1)
PYTHON
fi

# With exec, Slurm's SIGTERM reaches the fit, which saves and exits with status 143.
if grep -Eqs '"stage": "(sampling|finished)"' "$run/config.json"; then
    exec nrr resume "$run" --ray "$address"
fi
exec nrr fit "$@" --out "$run" --ray "$address"
