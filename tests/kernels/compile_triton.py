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
from typing import NamedTuple

import torch
import triton
from triton.backends.compiler import GPUTarget

from nrr_torch.cohort.pairs import pair_count
from nrr_torch.kernels.predictor import GroupTerm, LinearPredictor, Noise
from nrr_torch.kernels.protocol import Groups
from nrr_torch.kernels.triton.backend import TritonKernels

CPU = torch.device("cpu")


class Fit(NamedTuple):
    """Sizes of 1 and multiples of 16 are compiled apart from others, so these have some of each."""

    family: str
    regions: int
    rank: int
    subjects: int
    features: int
    cells: int
    groups: int = 0


# Between them, every default rank.
PAPER, DEFAULT = Fit("binary", 68, 5, 114, 1, 1), Fit("binary", 33, 6, 32, 5, 16)
COUNTS, CONTINUOUS = Fit("count", 68, 6, 114, 5, 10, 57), Fit("continuous", 68, 8, 114, 5, 10)
FITS = [PAPER, DEFAULT, COUNTS, CONTINUOUS]
FITS += [DEFAULT._replace(groups=16), COUNTS._replace(groups=0), CONTINUOUS._replace(groups=57)]
# A quick run compiles every kernel for both targets, but each of its forms for only one.
QUICK = {80: [COUNTS, PAPER, CONTINUOUS], 90: [DEFAULT, CONTINUOUS._replace(groups=57), PAPER]}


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


def launch_all(fit):
    family, regions, rank, subjects, features, cells, groups = fit
    kernels, pairs = TritonKernels(CPU), pair_count(regions)
    rows, effects = torch.zeros(2, regions, rank, subjects), torch.zeros(2, features, pairs)
    by_cell, cell = torch.zeros(2, cells, subjects), torch.zeros(pairs, dtype=torch.long)
    predictor = LinearPredictor(rows, effects, torch.zeros(features, subjects), by_cell, cell)
    rng, each, by_pair = kernels.stream(0, range(2), 0), rows[..., 0, 0], effects[:, 0]
    if groups:
        grouping = Groups.numbered(torch.arange(subjects) % groups, CPU)
        predictor = replace(
            predictor, grouped=GroupTerm(torch.zeros(2, groups, pairs), grouping.of)
        )
    if family == "binary":
        kernels.observe(torch.ones(pairs, subjects, dtype=torch.int8))
        augmented = kernels.augment(predictor, rng)
        kernels.score_scaled(predictor, each[:, 0])
        kernels.score_translated(predictor, rows[..., 0])
        kernels.score_pairs(predictor)
    else:
        predictor = replace(predictor, noise=Noise(by_pair, family == "count"))
        kernels.observe(torch.ones(pairs, subjects))
        augmented = kernels.weigh(kernels.impute(predictor, rng)[0], by_pair)
    kernels.draw_rows(augmented, predictor, rows, each, rows, -0.8)
    kernels.cell_sums(augmented, predictor)
    if groups:
        sums = kernels.edge_sums(augmented, predictor)
        kernels.collapse(sums, predictor.features, grouping, by_pair)
        kernels.sum_groups(sums[0], grouping)
    else:
        kernels.pair_sums(augmented, predictor)
    kernels.score_shifted(predictor, by_pair, predictor.noise and by_pair)
    kernels.score(predictor, torch.zeros(pairs, subjects, dtype=torch.float64))
    kernels.draw_indicators(each, torch.zeros(2, regions, regions), each)
    rng.gamma(each, each), rng.normal(5), rng.uniform(5)


def form(arguments):
    """What chooses a kernel's branches: its words, its absent arguments and its edges' type."""
    types = [each.dtype for each in arguments if torch.is_tensor(each)]
    return *(each for each in arguments if each is None or isinstance(each, str)), *types


def main(quick):
    found, done = {}, set()
    for architecture in (80, 90):
        triton.runtime.driver.set_active(
            SimpleNamespace(
                get_current_device=lambda number=architecture: number,
                get_current_stream=lambda device: 0,
                get_current_target=lambda number=architecture: GPUTarget("cuda", number, 32),
            )
        )
        for fit in QUICK[architecture] if quick else FITS:
            about = {"sm": architecture, "family": fit.family, "rank": fit.rank}

            def compile_only(function, grid, about=about):
                def start(*arguments, **options):
                    name = function.__name__
                    keys = {(name, about["sm"]), (name, form(arguments))}
                    # Only the rows are compiled for each rank.
                    if not (quick and keys <= done) or name == "draw_rows":
                        done.update(keys)
                        compiled = function.warmup(*arguments, grid=grid, **options)
                        found.setdefault(compiled.hash, (compiled, about))

                return start

            triton.JITFunction.__getitem__ = compile_only
            launch_all(fit)
    for compiled, about in found.values():
        print(json.dumps({"kernel": compiled.name} | about | resources(compiled)))


if __name__ == "__main__":
    main("--quick" in sys.argv)
