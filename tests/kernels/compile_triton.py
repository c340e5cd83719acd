"""Compile the Triton kernels for a GPU that is not there, and print what each one uses.

    python -m tests.kernels.compile_triton [--quick]

The backend itself makes the launches, so the arguments and options are those of a fit. This needs
a process of its own, in which Triton is not interpreting.
"""

import json
import re
import subprocess
import sys
import tempfile
from dataclasses import replace
from types import SimpleNamespace

import torch
import triton
from triton.backends.compiler import GPUTarget

from nrr_torch.cohort.pairs import pair_count
from nrr_torch.kernels.triton.backend import TritonKernels
from nrr_torch.model.link import GroupTerm, Link, Noise

# Regions, rank, subjects, features, cells. Sizes of 1 and multiples of 16 are compiled apart.
PAPER, DEFAULT, WEIGHTED = (68, 5, 114, 1, 1), (33, 6, 32, 5, 16), (68, 12, 114, 5, 10)


def resources(compiled):
    """Registers are counted for each thread. Any that spill do so to its stack."""
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(compiled.asm["cubin"])
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", file.name]
        text = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    found = {name: int(count) for name, count in re.findall(r"(REG|STACK|LOCAL):(\d+)", text)}
    return {
        "registers": found["REG"],
        "spilled": found["STACK"] + found["LOCAL"],
        "shared": compiled.metadata.shared,
        "tf32": bool(re.search(r"mma\S*tf32", compiled.asm["ptx"])),
    }


def launch_all(size):
    regions, rank, subjects, features, cells = size
    kernels, pairs = TritonKernels(torch.device("cpu")), pair_count(regions)
    rows, effects = torch.zeros(2, regions, rank, subjects), torch.zeros(2, features, pairs)
    by_cell, cell = torch.zeros(2, cells, subjects), torch.zeros(pairs, dtype=torch.long)
    link = Link(rows, effects, torch.zeros(features, subjects), by_cell, cell)
    kernels.observe(torch.ones(pairs, subjects, dtype=torch.int8))
    rng, each = kernels.stream(0, range(2), 0), rows[..., 0, 0]
    augmented = kernels.augment(link, rng)
    kernels.draw_rows(augmented, link, rows, each, rows, -0.8)
    kernels.pair_sums(augmented, link)
    kernels.cell_sums(augmented, link)
    kernels.score(link, torch.zeros(pairs, subjects, dtype=torch.float64))
    kernels.score_shifted(link, effects[:, 0])
    kernels.flip_switches(each, torch.zeros(2, regions, regions), each)
    rng.normal(5), rng.uniform(5), rng.gamma(each, each), kernels.polya_gamma(each, rng)

    grouped = GroupTerm(torch.zeros(2, 3, pairs), torch.zeros(subjects, dtype=torch.long))
    link = replace(link, noise=Noise(effects[:, 0], counted=False), grouped=grouped)
    kernels.observe(torch.ones(pairs, subjects))
    kernels.cell_sums(kernels.weigh(kernels.impute(link, rng)[0], effects[:, 0]), link)


def main(quick):
    """Only `draw_rows` is compiled for its rank. `quick` takes the others at one size a target."""
    found = {}
    for architecture, whole in ((80, PAPER), (90, DEFAULT)):
        triton.runtime.driver.set_active(
            SimpleNamespace(
                get_current_device=lambda number=architecture: number,
                get_current_stream=lambda device: 0,
                get_current_target=lambda number=architecture: GPUTarget("cuda", number, 32),
            )
        )
        for size in (PAPER, DEFAULT, WEIGHTED):
            about, every = {"sm": architecture, "rank": size[1]}, size == whole or not quick

            def compile_only(function, grid, about=about, every=every):
                def start(*arguments, **options):
                    if every or function.__name__ == "draw_rows":
                        compiled = function.warmup(*arguments, grid=grid, **options)
                        found.setdefault(compiled.hash, (compiled, about))

                return start

            triton.JITFunction.__getitem__ = compile_only
            launch_all(size)
    for compiled, about in found.values():
        print(json.dumps({"kernel": compiled.name} | about | resources(compiled)))


if __name__ == "__main__":
    main("--quick" in sys.argv)
