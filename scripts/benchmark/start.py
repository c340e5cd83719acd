"""The second start of a small fit, to the end of its first sweep, against `import torch`."""

import resource
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from scripts.benchmark.cohorts import MODELS, Simulation
from scripts.benchmark.measuring import take_turns, timed
from scripts.benchmark.sheet import Sheet

# Both leave at once, since shutting down is no part of a start.
IMPORT = "import os, torch; os._exit(0)"
FIT = """
import os, sys
from nrr_torch.cli import main
from nrr_torch.chains.batch import Chains

def move(*arguments, first=Chains.move):
    first(*arguments)
    os._exit(0)

Chains.move = move
main(sys.argv[1:])
sys.exit("The fit made no sweep.")
"""


def start(cpu: list[float], *arguments: object) -> float:
    """The wall seconds of a new interpreter. Its CPU seconds are added to `cpu`."""

    def used() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    command = [sys.executable, "-c", *map(str, arguments)]
    before = used()
    seconds = timed(lambda: subprocess.check_output(command, stderr=subprocess.STDOUT))
    cpu.append(used() - before)
    return seconds


def run(sheet: Sheet, quick: bool) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        Simulation(30, 20).write(folder)
        fit = [FIT, "fit", folder / "networks", "--traits", folder / "participants.tsv"]
        fit += ["--out", folder / "run", "--overwrite"]
        commands = {"import torch": [IMPORT]}
        for model, options in MODELS.items():
            commands[model] = [*fit, *(f"--{key}={value}" for key, value in options.items())]
        for command in commands.values():
            start([], *command)
        cpu: dict[str, list[float]] = {label: [] for label in commands}
        turns = {label: partial(start, cpu[label], *command) for label, command in commands.items()}
        wall = take_turns(turns, 1 if quick else 3)
    for clock, times in (("Wall", wall), ("CPU", {k: np.array(v) for k, v in cpu.items()})):
        sheet.note(f"{clock} time; the fits are `nrr fit` on 30 CSV files of 20 regions")
        for label, seconds in times.items():
            sheet.show(label, seconds, "s")
        for model in MODELS:
            sheet.show(f"{model} / import torch", times[model] / times["import torch"], most=3)
