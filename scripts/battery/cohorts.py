"""The real cohorts in $NRR_DATA, and their networks as noise for made-up traits."""

import os
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

import nrr_torch as nrr
from nrr_torch.cohort.pairs import pair_ends, to_matrices, to_pairs

ABIDE_COLUMNS = ("diagnosis", "age", "sex", "site", "mean_fd")
# Those that lend their noise. "structural" and "functional" are those of 1000BRAINS.
FUNCTIONAL = ("abide", "functional", "pixar")
STRUCTURAL = ("structural", "mrn114_counts")


def data_folder() -> Path:
    if not os.environ.get("NRR_DATA"):
        raise SystemExit("Set NRR_DATA to the folder that holds abide/, pixar/ and the others.")
    return Path(os.environ["NRR_DATA"])


def _files(name: str) -> tuple[str, str | None, dict[str, Any]]:
    """The networks, the traits, and the other keywords of `nrr.load`."""
    if name in ("structural", "functional"):
        options = {"regions": "1000brains/regions.csv", "id_column": "id", "vector_order": "lower"}
        return f"1000brains/{name}.npz", "1000brains/scans.csv", options
    if name in ("abide", "abide_371", "rats", "schizophrenia"):
        folder = name.removesuffix("_371")
        size = name.removeprefix(folder)
        options = {"regions": f"{folder}/regions{size}.csv", "vector_order": "lower"}
        options |= {"repeats": name == "rats"}
        return f"{folder}/networks{size}.npz", f"{folder}/subjects.csv", options
    return {
        "pixar": (
            "pixar/MAIN_BASC064_subsamp_features.npz",
            "pixar/participants_feature_order.csv",
            {"by_position": True},
        ),
        "mrn114": ("mrn114/brain_binary_IQ.RData", None, {"regions": "mrn114/regions.csv"}),
        "mrn114_counts": (
            "mrn114_counts/graphs",
            "mrn114_counts/MRN114.csv",
            {"regions": "atlas/Desikan.csv"},
        ),
        "mice": ("mice", "mice/participants.csv", {"regions": "mice/blocks.csv"}),
        "celegans": (
            "celegans/synapse_count_matrices.xlsx",
            "celegans/ages.csv",
            {"transpose": True, "shared_labels": True},
        ),
        "nbr": ("nbr/frontal2D.rda", None, {}),
    }[name]


@cache
def load(name: str, density: float | None = None) -> nrr.Cohort:
    networks, traits, options = _files(name)
    folder = data_folder()
    if "regions" in options:
        options["regions"] = folder / options["regions"]
    return nrr.load(folder / networks, traits and folder / traits, density=density, **options)


def edges_of(cohort: nrr.Cohort) -> np.ndarray:
    """[subjects, pairs], with counts as log(1 + count)."""
    edges = to_pairs(cohort.networks, cohort.directed).double().numpy()
    return np.log1p(edges) if cohort.family == "count" else edges


def without(values: np.ndarray, columns: Any) -> np.ndarray:
    """What least squares on an intercept and some columns leaves of the values."""
    design = np.column_stack([np.ones(len(values)), columns]).astype(float)
    return values - design @ np.linalg.lstsq(design, values, rcond=None)[0]


def slopes(edges: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each edge's least-squares slope, and its standard error."""
    x = x - x.mean()
    squares = np.square(without(edges, x)).sum(0)
    return x @ edges / (x @ x), np.sqrt(squares / (len(x) - 2) / (x @ x))


class Sample(NamedTuple):
    """Some people's networks, to which a situation adds what it likes."""

    edges: np.ndarray  # [subjects, pairs]
    regions: pd.DataFrame
    traits: pd.DataFrame  # the real ones

    @property
    def sd(self) -> float:
        """The sd among subjects of a typical edge."""
        return float(np.median([sd for sd in self.edges.std(0) if sd > 1e-6]))

    @property
    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        source, target = pair_ends(len(self.regions))
        return source.numpy(), target.numpy()

    def ends_among(self, regions: Any) -> np.ndarray:
        """How many of each pair's ends are among these positions."""
        source, target = self.ends
        return np.isin(source, regions).astype(int) + np.isin(target, regions)

    def of_regions(self, count: int | None, rng: np.random.Generator) -> "Sample":
        if count is None:
            return self
        kept = np.sort(rng.choice(len(self.regions), count, replace=False))
        regions = self.regions.iloc[kept].reset_index(drop=True)
        return Sample(self.edges[:, self.ends_among(kept) == 2], regions, self.traits)

    def of_people(self, count: int | None, rng: np.random.Generator) -> "Sample":
        kept = rng.permutation(len(self.edges))[:count]
        return Sample(self.edges[kept], self.regions, self.traits.iloc[kept])

    def cohort(self, edges: np.ndarray | None = None, **traits: Any) -> nrr.Cohort:
        """These networks with these traits, or other `edges` among the same regions."""
        values = torch.tensor(self.edges if edges is None else edges).float()
        columns = {name: np.asarray(column) for name, column in traits.items()}
        return nrr.Cohort(to_matrices(values), columns, regions=self.regions)


@cache
def people(name: str) -> Sample:
    """One scan of each person. Those of ABIDE are freed of site and sex."""
    cohort = load(name)
    edges = edges_of(cohort)
    traits = cohort.traits
    regions = cohort.regions
    if "subject" in traits:
        first = ~traits["subject"].duplicated().to_numpy()
        edges = edges[first]
        traits = traits[first]
    if name == "abide":
        edges = edges.mean(0) + without(edges, pd.get_dummies(traits[["site", "sex"]]))
    return Sample(edges, regions, traits)


def sample(
    rng: np.random.Generator,
    subjects: int,
    regions: int | None = 30,
    among: Sequence[str] = FUNCTIONAL + STRUCTURAL,
) -> Sample:
    """Random people and regions, from any of the cohorts that has so many people."""
    name = rng.choice([name for name in among if len(people(name).edges) >= subjects])
    return people(str(name)).of_regions(regions, rng).of_people(subjects, rng)
