"""The cohorts that are measured: real ones from $NRR_DATA, and simulated ones of any size."""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import nrr_torch as nrr
from scripts.benchmark.sheet import CannotRun

# Each model's name in the output, and its options on a trait with the spread of FSIQ.
MODELS = {
    "paper's model": {"model": "paper", "kappa": 0.001},
    "calibrated model": {"model": "calibrated"},
}


def data(name: str) -> Path:
    folder = Path(os.environ.get("NRR_DATA", "")) / name
    if not folder.is_dir():
        raise CannotRun(f"There is no folder {folder}. Set NRR_DATA to the folder of cohorts.")
    return folder


def mrn114(quick: bool = False) -> "nrr.Cohort":
    """MRN-114, or a corner of it."""
    folder = data("mrn114")
    cohort = nrr.load(folder / "brain_binary_IQ.RData", regions=folder / "regions.csv")
    return corner(cohort) if quick else cohort


def corner(cohort: "nrr.Cohort", subjects: int = 24, regions: int = 14) -> "nrr.Cohort":
    networks = cohort.networks[:subjects, :regions, :regions]
    return nrr.Cohort(networks, cohort.traits[:subjects], regions=cohort.regions[:regions])


class Simulation:
    """Binary networks in which near regions are mostly joined, and subjects differ at low rank.

    The cost of a Polya-Gamma draw depends on the log-odds, so these spread widely, as real ones do.
    """

    def __init__(self, subjects: int, regions: int) -> None:
        rng = np.random.default_rng(0)
        ids = pd.Index([f"sub-{n:04}" for n in range(subjects)], name="participant_id")
        self.traits = pd.DataFrame({"FSIQ": rng.normal(118, 14, subjects).round()}, ids)
        places = rng.uniform(-1, 1, (regions, 3))
        self.regions = pd.DataFrame(places * 60, columns=[*"xyz"]).round(1)
        self.regions.insert(0, "name", [f"parcel_{n}" for n in range(regions)])
        self.regions["hemisphere"] = np.where(places[:, 0] < 0, "left", "right")
        self.regions["lobe"] = [f"lobe_{n}" for n in ((places[:, 1] + 1) * 3.5).astype(int)]
        self._shared = 10 - 10 * np.linalg.norm(places[:, None] - places, axis=2)
        self._centres, self._slopes = rng.normal(0, [[[0.7]], [[0.01]]], (2, regions, 4))

    def networks(self) -> Iterator[np.ndarray]:
        rng = np.random.default_rng(1)
        for trait in self.traits["FSIQ"] - 118:
            rows = rng.normal(self._centres + trait * self._slopes, 0.5)
            half = np.triu(self._shared + rows @ rows.T > rng.logistic(size=self._shared.shape), 1)
            yield half | half.T

    def cohort(self) -> "nrr.Cohort":
        return nrr.Cohort(np.stack(list(self.networks())), self.traits, regions=self.regions)

    def write(self, folder: Path) -> None:
        """networks/*.csv, participants.tsv and regions.csv."""
        self.traits.to_csv(folder / "participants.tsv", sep="\t")
        self.regions.to_csv(folder / "regions.csv", index=False)
        (folder / "networks").mkdir()
        text = np.full((len(self.regions), 2 * len(self.regions)), ord(","), np.uint8)
        text[:, -1] = ord("\n")
        for subject, network in zip(self.traits.index, self.networks(), strict=True):
            text[:, ::2] = network + ord("0")
            (folder / "networks" / f"{subject}.csv").write_bytes(text.tobytes())
