"""The kernels as Triton's compiler and NVIDIA's assembler see them. Neither needs a GPU."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.kernels.devices import needs_triton
from tests.kernels.sweeps import DEFAULT_RANKS

pytestmark = [pytest.mark.slow, needs_triton]
ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def compiled():
    done = subprocess.run(
        [sys.executable, "-m", "tests.kernels.compile_triton", "--quick"],
        cwd=ROOT,
        env=os.environ | {"TRITON_INTERPRET": "0"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    return [json.loads(line) for line in done.stdout.splitlines()]


@pytest.mark.parametrize("architecture", [80, 90])
def test_every_kernel_compiles_and_the_rows_do_at_each_default_rank(compiled, architecture):
    source = "".join(file.read_text() for file in ROOT.glob("nrr_torch/kernels/triton/*.py"))
    here = [each for each in compiled if each["sm"] == architecture]
    assert {each["kernel"] for each in here} == set(re.findall(r"@kernel\ndef (\w+)", source))
    assert {each["rank"] for each in here if each["kernel"] == "draw_rows"} >= DEFAULT_RANKS


def test_no_register_spills(compiled):
    assert not [each for each in compiled if each["spilled"]]


def test_no_product_is_rounded_to_tf32(compiled):
    assert not [each for each in compiled if each["tf32"]]


def test_the_shared_memory_is_within_what_every_gpu_gives(compiled):
    assert max(each["shared"] for each in compiled) <= 48 * 1024
