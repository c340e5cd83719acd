"""scripts/check_gpu, rehearsed on the CPU."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

pytestmark = pytest.mark.slow
SCRIPT = Path(__file__).parents[1] / "scripts/check_gpu"
# A GPU machine has torch, Triton and the usual scientific packages, and may lack all of these.
ABSENT = ["arviz_base", "nilearn", "openpyxl", "polyagamma", "psutil", "ray", "rdata", "xarray"]


def check(folder, *arguments):
    """The status, and the table's rows as lists of cells."""
    (folder / "sitecustomize.py").write_text(
        f"import sys\nsys.modules.update(dict.fromkeys({ABSENT}))"
    )
    environment = os.environ | {"PYTHON": sys.executable, "PYTHONPATH": str(folder)}
    command = [SCRIPT, "--tiny", "--out", folder / "table.md", *arguments]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.stdout == (folder / "table.md").read_text()
    return done.returncode, [line[2:-2].split(" | ") for line in done.stdout.splitlines()[2:]]


def test_every_kind_of_step_passes_with_few_packages(tmp_path):
    steps = ["doctor", "tests", "agreement marginal", "resuming", "speed paper", "large marginal"]
    status, rows = check(tmp_path, "--device", "cpu", *steps)
    assert [row for row in rows if row[1] != "ok"] == [] and status == 0
    seen = " ".join(row[2] for row in rows)
    expected = ["marginal model found", " passed in", "Monte Carlo errors", "differ by 0 "]
    for words in [*expected, "to sweep 60", "times the CPU's speed", "s to its tables"]:
        assert words in seen


@pytest.mark.skipif(torch.cuda.device_count() > 7, reason="cuda:7 is here")
def test_it_goes_on_past_a_failure_and_names_it(tmp_path):
    status, rows = check(tmp_path, "--device", "cuda:7", "doctor", "tests")
    assert status == 1
    assert [row[:2] for row in rows] == [["doctor", "FAILED"], ["tests", "ok"], ["all", "FAILED"]]
    assert "cuda:7" in rows[0][2]


def test_it_keeps_to_its_time(tmp_path):
    status, rows = check(tmp_path, "--device", "cpu", "--seconds", "0.2", "agreement")
    assert status == 1 and {row[1] for row in rows[:-1]} <= {"STOPPED", "NOT RUN"}
