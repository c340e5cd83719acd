"""The Slurm example on several nodes, with stand-ins that only note how they were called."""

import os
import subprocess
import sys
from pathlib import Path

from tests.run import runs

SCRIPT = Path(__file__).parents[2] / "examples/clusters/fit.sbatch"


@runs.posix
def test_every_node_gets_one_token_and_slurm_its_own_name_for_the_head(tmp_path):
    note = 'echo "$RAY_AUTH_MODE $RAY_AUTH_TOKEN $(basename "$0") $*"'
    commands = {"srun": note, "nrr": note, "timeout": note, "hostname": "echo n1.invalid"}
    for name, text in commands.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
    (tmp_path / "python").symlink_to(sys.executable)
    job = {"SLURM_JOB_NUM_NODES": "3", "SLURM_JOB_ID": "7", "SLURM_CPUS_PER_TASK": "8"}
    job |= {"SLURMD_NODENAME": "gpu01", "PATH": f"{tmp_path}:{os.defpath}"}
    output = subprocess.check_output(["bash", SCRIPT, tmp_path / "run", "nets"], env=job, text=True)
    modes, tokens, calls = zip(*(line.split(" ", 2) for line in output.splitlines()), strict=True)
    assert set(modes) == {"token"} and len(set(tokens)) == 1 and len(tokens[0]) == 64
    fit, head, others, _ = sorted(calls)
    assert "--nodelist=gpu01 ray start" in head and "--port=20007" in head
    assert "--exclude=gpu01 ray start" in others and "--address=n1.invalid:20007" in others
    assert fit.endswith("--ray n1.invalid:20007")
