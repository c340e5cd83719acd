"""The whole `nrr fit` command, to its report, beside that of another checkout.

    NRR_DATA=FOLDER python scripts/benchmark/beside.py CHECKOUT [COHORT ...] [--seeds 5]

The two take turns, with the default settings and all cores, so use a quiet machine. A short fit
first compiles each one's kernels.
"""

import argparse
import compileall
import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from cohorts import data
from measuring import timed, warn_if_busy

COMMAND = "import sys; from nrr_torch.cli import main; sys.exit(main())"
COHORTS = ("mrn114", "abide-diagnosis", "abide-age", "pixar")
ABIDE_SUBJECTS = 200


def inputs(name: str, scratch: Path) -> list[object]:
    study, _, trait = name.partition("-")
    folder = data(study)
    if study == "mrn114":
        return [folder / "brain_binary_IQ.RData", "--regions", folder / "regions.csv"]
    if study == "pixar":
        traits = folder / "participants_feature_order.csv"
        options = ["--by-position", "--density", 0.25, "--trait", "Age"]
        return [folder / "MAIN_BASC064_subsamp_features.npz", "--traits", traits, *options]
    # Evenly spaced, since the subjects are listed by site.
    subjects, arrays = pd.read_csv(folder / "subjects.csv"), np.load(folder / "networks.npz")
    some = np.arange(ABIDE_SUBJECTS) * len(subjects) // ABIDE_SUBJECTS
    np.savez(scratch / "abide.npz", **{key: values[some] for key, values in arrays.items()})
    subjects.iloc[some].to_csv(scratch / "abide.csv", index=False)
    files = ["--traits", scratch / "abide.csv", "--regions", folder / "regions.csv"]
    options = ["--vector-order", "lower", "--density", 0.2, "--trait", trait]
    return [scratch / "abide.npz", *files, *options]


def fit(checkout: Path, arguments: list[object], out: Path) -> dict[str, object]:
    command = [sys.executable, "-c", COMMAND, "fit", *arguments, "--out", out, "--overwrite"]
    run = partial(subprocess.run, check=True, capture_output=True, cwd=checkout)
    seconds = timed(
        lambda: run([*map(str, command)], env=os.environ | {"PYTHONPATH": str(checkout)})
    )
    summary = json.loads((out / "summary.json").read_text())
    return {"seconds": seconds} | {
        x: summary[x] for x in ("sampling_seconds", "sweeps", "converged")
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("other", type=Path, help="the other checkout")
    parser.add_argument("cohorts", nargs="*", default=COHORTS, help=", ".join(COHORTS))
    parser.add_argument("--first-seed", type=int, default=3000)
    parser.add_argument("--seeds", type=int, default=5)
    asked = parser.parse_args()
    checkouts = {"here": Path(__file__).resolve().parents[2], "there": asked.other.resolve()}
    for name in asked.cohorts:
        with tempfile.TemporaryDirectory() as folder:
            arguments, out, rows = inputs(name, Path(folder)), Path(folder, "run"), []
            for checkout in checkouts.values():
                compileall.compile_dir(checkout / "nrr_torch", quiet=1)
                fit(checkout, [*arguments, "--warmup", 8, "--draws", 8], out)
            for seed in range(asked.first_seed, asked.first_seed + asked.seeds):
                for side, checkout in checkouts.items():
                    rows.append({"side": side} | fit(checkout, [*arguments, "--seed", seed], out))
                    print(name, seed, rows[-1], flush=True)
        warn_if_busy()
        medians = pd.DataFrame(rows).groupby("side").median().round(1)
        ratio = medians.loc["there", "seconds"] / medians.loc["here", "seconds"]
        print(f"{name}: {ratio:.2f} times as fast here. Medians:\n{medians}\n", flush=True)


if __name__ == "__main__":
    main()
