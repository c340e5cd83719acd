"""Run the battery on the cohorts in $NRR_DATA: `python -m scripts.battery [PATTERN ...]`.

The studies, such as 'decode/*', 'paper/*' and 'sampler/*', run only when named. --list has them.
"""

import argparse
from pathlib import Path

from scripts.battery import summary
from scripts.battery.runner import SITUATIONS, STUDIES, as_table, chosen, run, seeds_of
from scripts.battery.study import Row


def _parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m scripts.battery", description=__doc__)
    parser.add_argument("patterns", nargs="*", help="such as 'null/*'; default: the whole battery")
    parser.add_argument("--first-seed", type=int, help="default: 100000, or a study's own")
    parser.add_argument("--cases", type=int, help="how many seeds; each situation has its default")
    parser.add_argument("--out", type=Path, default=Path("runs/battery"))
    parser.add_argument("--workers", type=int, help="default: one for every core")
    parser.add_argument("--list", action="store_true", help="only name the situations and studies")
    parser.add_argument(
        "--quick", action="store_true", help="a trial: two cases each, and few sweeps in a study"
    )
    return parser.parse_args()


def _report_battery(cases: list[Row], folder: Path) -> None:
    table = summary.summarise(as_table(cases))
    table.to_csv(folder / "battery.csv", float_format="%.4g")
    summary.draw(table).savefig(folder / "battery.png", dpi=110)
    print(summary.overview(table))


def _report_study(name: str, seeds: range, cases: list[Row]) -> None:
    rows = as_table(case for case in cases if case["situation"] == name)
    print(f"\n{name}: {len(seeds)} case(s), from seed {seeds.start}\n")
    print(STUDIES[name].report(rows))


def main() -> None:
    arguments = _parse_arguments()
    names = chosen(arguments.patterns) or list(SITUATIONS)
    if arguments.list and not arguments.patterns:
        names += STUDIES
    seeds = {name: seeds_of(name, arguments.first_seed, arguments.cases) for name in names}
    if arguments.list:
        for name in names:
            print(f"{name}: {len(seeds[name])} cases")
        return

    folder = arguments.out
    if arguments.quick:
        print("A quick trial: these figures are not the study's.")
        seeds = {name: seeds[name][:2] for name in names}
        # A full run must not take up these cases from the log.
        folder = folder / "quick"
    folder.mkdir(parents=True, exist_ok=True)
    cases = run(seeds, folder / "cases.jsonl", arguments.workers, arguments.quick)

    battery_cases = [case for case in cases if case["situation"] in SITUATIONS]
    if battery_cases:
        _report_battery(battery_cases, folder)
    for name in names:
        if name in STUDIES:
            _report_study(name, seeds[name], cases)


if __name__ == "__main__":
    main()
