"""Run the battery on the cohorts in $NRR_DATA: `python -m scripts.battery [PATTERN ...]`."""

import argparse
from pathlib import Path

from scripts.battery import summary
from scripts.battery.runner import chosen, run


def main() -> None:
    parser = argparse.ArgumentParser("python -m scripts.battery", description=__doc__)
    parser.add_argument("patterns", nargs="*", default=["*"], help="such as 'null/*'")
    parser.add_argument("--first-seed", type=int, default=20_000)
    parser.add_argument("--cases", type=int, help="how many seeds; each situation has its default")
    parser.add_argument("--out", type=Path, default=Path("runs/battery"))
    parser.add_argument("--workers", type=int, help="default: one for every core")
    parser.add_argument("--list", action="store_true", help="only name the situations")
    given = parser.parse_args()
    seeds = {
        name: range(given.first_seed, given.first_seed + (given.cases or situation.cases))
        for name, situation in chosen(given.patterns).items()
    }
    if given.list:
        print(*(f"{name}: {len(own)} cases" for name, own in seeds.items()), sep="\n")
        return
    given.out.mkdir(parents=True, exist_ok=True)
    table = summary.summarise(run(seeds, given.out / "cases.jsonl", given.workers))
    table.to_csv(given.out / "battery.csv", float_format="%.4g")
    summary.draw(table).savefig(given.out / "battery.png", dpi=110)
    print(summary.overview(table))


if __name__ == "__main__":
    main()
