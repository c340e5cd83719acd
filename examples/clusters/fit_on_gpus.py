"""Fit many chains on every GPU of this machine, or of a Ray cluster. Run it again to resume.

    python examples/clusters/fit_on_gpus.py connectomes/ participants.tsv age runs/age

Where there is no GPU, the chains are spread over the cores.
"""

import argparse
import json
from pathlib import Path

import nrr_torch as nrr


def has_begun(run: Path) -> bool:
    config = run / "config.json"
    return config.exists() and json.loads(config.read_text()).get("stage") != "starting"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name in ("networks", "traits", "trait"):
        parser.add_argument(name)
    parser.add_argument("out", type=Path)
    parser.add_argument("--chains", type=int, default=16, help="in all; the GPUs share them")
    parser.add_argument("--warmup", type=int)
    parser.add_argument("--draws", type=int, help="default: until the chains agree")
    parser.add_argument("--ray", default="local", help="local, auto or a cluster's address")
    given = parser.parse_args()
    if has_begun(given.out):
        fit = nrr.resume(given.out, draws=given.draws, ray=given.ray)
    else:
        cohort = nrr.load(given.networks, traits=given.traits)
        length = {"chains": given.chains, "warmup": given.warmup, "draws": given.draws}
        fit = nrr.fit(cohort, given.trait, out=given.out, ray=given.ray, **length)
    print(fit)
    if fit.complete:
        print(fit.diagnostics())


if __name__ == "__main__":
    main()
