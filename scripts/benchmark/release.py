"""Default fits, from the command to the report, in turns with those of an earlier release."""

import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from scripts.benchmark.commands import CHECKOUT, fit_by_command, write_question
from scripts.benchmark.measuring import apart, warn_if_busy
from scripts.benchmark.sheet import CannotRun, Sheet

RELEASE = "b673f46"
FIRST_SEED = 1000
_QUESTIONS = {"abide": "all of ABIDE", "abide_371": "120 x 371", "null": "a null trait, 100 x 70"}


@contextmanager
def with_release() -> Iterator[Path]:
    """A temporary folder that holds the release's package. Both have compiled their kernels."""
    archive = subprocess.run(["git", "archive", RELEASE], cwd=CHECKOUT, capture_output=True)
    if archive.returncode:
        raise CannotRun(f"This needs a clone that has the commit {RELEASE}.")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        subprocess.run(["tar", "-x"], cwd=folder, input=archive.stdout, check=True)
        tiny = write_question("null", folder, quick=True)
        for checkout in (folder, CHECKOUT):
            fit_by_command(checkout, tiny, seed=0)
        yield folder


def in_turns(release: Path, question: str, rounds: int, quick: bool) -> np.ndarray:
    """The fields of `Cost`, [3, (the release's, ours), rounds]."""
    arguments = apart(write_question, question, release, quick)
    costs = [
        [fit_by_command(checkout, arguments, seed) for checkout in (release, CHECKOUT)]
        for seed in range(FIRST_SEED, FIRST_SEED + rounds)
    ]
    warn_if_busy()
    return np.array(costs).T


def run(sheet: Sheet, quick: bool) -> None:
    with with_release() as release:
        for question, label in _QUESTIONS.items():
            (theirs, ours), *_ = in_turns(release, question, 1 if quick else 3, quick)
            sheet.show(label, ours, "s")
            sheet.show(f"  {RELEASE}, over that", theirs / ours, least=3)
