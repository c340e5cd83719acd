"""Check the default model's findings against known truth: `python scripts/calibration/run.py`.

Each case is printed as it ends, and kept in --log, so a stopped study goes on where it was.
"""

import argparse
import json
from functools import partial
from pathlib import Path

import extensions
import pandas as pd
import studies
from fits import Row

# Each study, and how many cases it runs.
STUDIES = {
    "noise": (studies.noise, 20),
    "local": (studies.local, 12),
    "diffuse": (studies.diffuse, 12),
    "real": (studies.real, 1),
    "prediction": (studies.prediction, 5),
    "unadjusted": (extensions.unadjusted, 3),
    "adjusted": (extensions.adjusted, 20),
    "direct": (extensions.direct, 3),
    "ungrouped": (extensions.ungrouped, 2),
    "grouped": (extensions.grouped, 20),
    "rescanned": (partial(extensions.grouped, redrawn=0.2), 20),
    "shuffled-counts": (partial(extensions.shuffled, "mrn114_counts"), 20),
    "shuffled-pixar": (partial(extensions.shuffled, "pixar"), 20),
    "held-out-counts": (partial(extensions.held_out, "mrn114_counts"), 3),
    "held-out-pixar": (partial(extensions.held_out, "pixar"), 3),
    "held-out-mice": (partial(extensions.held_out, "mice"), 1),
}


def logged(path: Path) -> list[Row]:
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES), help=", ".join(STUDIES))
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--cases", type=int, help="how many seeds; each study has its own default")
    parser.add_argument("--options", type=json.loads, default={}, help="keywords of fit, as JSON")
    parser.add_argument("--log", type=Path, default=Path("runs/calibration.jsonl"))
    given = parser.parse_args()
    given.log.parent.mkdir(parents=True, exist_ok=True)
    for name in given.studies:
        study, cases = STUDIES[name]
        rows = []
        for seed in range(given.first_seed, given.first_seed + (given.cases or cases)):
            key = {"study": name, "seed": seed, "options": given.options}
            row = next((each["row"] for each in logged(given.log) if each["key"] == key), None)
            if row is None:
                row = study(seed, given.options)
                with given.log.open("a") as log:
                    print(
                        json.dumps({"key": key, "row": row}, default=lambda x: x.item()), file=log
                    )
            rows.append({"case": "all"} | row)
            print(
                name,
                seed,
                *(f"{k}={v:.4g}" if isinstance(v, float) else f"{k}={v}" for k, v in row.items()),
                flush=True,
            )
        by_case = pd.DataFrame(rows).groupby("case")
        for title, table in (("sums", by_case.sum()), ("means", by_case.mean().round(4))):
            print(f"\n{name}: {title}\n{table.to_string()}\n")


if __name__ == "__main__":
    main()
