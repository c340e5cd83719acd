"""The real cohorts, and effects of known size planted in them."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy import stats

import nrr_torch as nrr
from nrr_torch.cohort.blocks import find_blocks
from nrr_torch.cohort.pairs import pair_ends, to_matrices, to_pairs


def data_folder() -> Path:
    if not os.environ.get("NRR_DATA"):
        raise SystemExit("Set NRR_DATA to the folder that holds mrn114/, pixar/ and the others.")
    return Path(os.environ["NRR_DATA"])


def mrn114() -> nrr.Cohort:
    folder = data_folder() / "mrn114"
    return nrr.load(folder / "brain_binary_IQ.RData", regions=folder / "regions.csv")


def pixar() -> nrr.Cohort:
    """Each subject's strongest quarter of edges."""
    folder = data_folder() / "pixar"
    weights = np.load(folder / "MAIN_BASC064_subsamp_features.npz")["a"]
    networks = np.zeros((len(weights), 64, 64))
    networks[:, *np.tril_indices(64, -1)] = weights > np.quantile(weights, 0.75, 1, keepdims=True)
    ages = pd.read_csv(folder / "participants_feature_order.csv")["Age"].to_numpy()
    return nrr.Cohort(networks + networks.mT, {"Age": ages})


def with_real_weights(name: str) -> tuple[nrr.Cohort, dict]:
    """mrn114_counts, pixar or mice, and the keywords of its fit in docs/studies.md."""
    folder = data_folder() / name
    if name == "mrn114_counts":
        cohort = nrr.load(folder / "graphs", folder / "MRN114.csv", folder / "../atlas/Desikan.csv")
        return cohort, {"trait": "FSIQ", "adjust": ["Age", "Sex"]}
    if name == "pixar":
        files = ("MAIN_BASC064_subsamp_features.npz", "participants_feature_order.csv")
        return nrr.load(*(folder / file for file in files), by_position=True), {"trait": "Age"}
    cohort = nrr.load(folder, folder / "participants.csv", folder / "blocks.csv")
    return cohort, {"trait": "genotype", "adjust": ["sex"]}


def confounded(seed: int, size: float = 0.0) -> tuple[nrr.Cohort, np.ndarray]:
    """Pixar's correlations, and a trait x that is age plus noise, with correlation exactly 0.7.

    The pairs among 10 regions, which are returned too, gain `size` of their own sd for each of x.
    """
    (cohort, _), rng = with_real_weights("pixar"), np.random.default_rng(seed)
    age, noise = stats.zscore(cohort.traits["Age"].to_numpy()), rng.normal(size=len(cohort))
    x = 0.7 * age + (1 - 0.7**2) ** 0.5 * stats.zscore(noise - age * (age @ noise) / len(age))
    chosen = rng.choice(len(cohort.regions), 10, replace=False)
    source, target = (np.isin(end.numpy(), chosen) for end in pair_ends(len(cohort.regions)))
    edges, planted = to_pairs(cohort.networks).numpy(), source & target
    networks = to_matrices(torch.tensor(edges + size * x[:, None] * edges.std(0) * planted))
    return nrr.Cohort(networks, {"x": x, "age": age}), planted


def doubled(seed: int, redrawn: float = 0.0) -> nrr.Cohort:
    """MRN-114 with FSIQ shuffled, and then every subject entered twice.

    In each entry, an edge is drawn afresh from its frequency with probability `redrawn`.
    """
    cohort, rng = shuffled(seed), np.random.default_rng([seed, 1])
    twice = np.tile(np.arange(len(cohort)), 2)
    edges = to_pairs(cohort.networks).numpy()[twice]
    fresh = rng.random(edges.shape) < edges.mean(0)
    edges = np.where(rng.random(edges.shape) < redrawn, fresh, edges)
    traits = {"FSIQ": cohort.traits["FSIQ"].to_numpy()[twice], "subject": twice}
    return nrr.Cohort(to_matrices(torch.tensor(edges)), traits, regions=cohort.regions)


def is_variable(edges: np.ndarray) -> np.ndarray:
    """The pairs present in 10% to 90% of subjects."""
    return (edges.mean(0) >= 0.1) & (edges.mean(0) <= 0.9)


@dataclass(frozen=True)
class Planting:
    """MRN-114 with FSIQ shuffled, and then an effect put on some pairs."""

    cohort: nrr.Cohort
    planted: np.ndarray  # [pairs] bool
    expected: np.ndarray  # each subject's true expected edges  [subjects, pairs]


def _plant(
    cohort: nrr.Cohort, planted: np.ndarray, size: float, turns: bool, rng: np.random.Generator
) -> Planting:
    """With q the trait's rank in (-1, 1), overwrite a planted edge by [g > 0] with probability
    size |g|, where g is q, or 1 - 2 q^2 for a rise and fall.
    """
    edges = to_pairs(cohort.networks).numpy()
    trait = rng.permutation(cohort.traits["FSIQ"].to_numpy())
    q = 2 * stats.rankdata(trait)[:, None] / (len(trait) + 1) - 1
    pull = 1 - 2 * q**2 if turns else q
    chance = size * np.abs(pull) * planted
    changed = np.where(rng.random(edges.shape) < chance, pull > 0, edges)
    networks = to_matrices(torch.tensor(changed))
    return Planting(
        nrr.Cohort(networks, {"FSIQ": trait}, regions=cohort.regions),
        planted,
        edges.mean(0) * (1 - chance) + (pull > 0) * chance,
    )


def shuffled(seed: int) -> nrr.Cohort:
    cohort = mrn114()
    nowhere = np.zeros(to_pairs(cohort.networks).shape[1], bool)
    return _plant(cohort, nowhere, 0.0, False, np.random.default_rng(seed)).cohort


def local_effect(seed: int, size: float) -> Planting:
    """On the variable pairs among 16 regions, drawn from the better connected half."""
    cohort, rng = mrn114(), np.random.default_rng(seed)
    degree = cohort.networks.mean(0).sum(1).numpy()
    chosen = rng.choice(np.argsort(-degree)[: len(degree) // 2], 16, replace=False)
    source, target = (np.isin(end.numpy(), chosen) for end in pair_ends(len(degree)))
    planted = source & target & is_variable(to_pairs(cohort.networks).numpy())
    return _plant(cohort, planted, size, False, rng)


def diffuse_effect(seed: int, size: float, turns: bool) -> tuple[Planting, int]:
    """On the variable pairs of one block, drawn from those that have 20 to 100 of them."""
    cohort, rng = mrn114(), np.random.default_rng(seed)
    blocks, variable = find_blocks(cohort.regions), is_variable(to_pairs(cohort.networks).numpy())
    masks = [blocks.mask(block).numpy() & variable for block in blocks.table.index]
    block = int(rng.choice([block for block, mask in enumerate(masks) if 20 <= mask.sum() <= 100]))
    return _plant(cohort, masks[block], size, turns, rng), block


def per_edge_findings(cohort: nrr.Cohort, degree: int = 1) -> np.ndarray:
    """Each edge regressed on a polynomial in the trait, with Benjamini-Hochberg at 5%.

    Edges that never vary are not tested, and so do not count against the rest.
    """
    edges, trait = to_pairs(cohort.networks).double().numpy(), cohort.traits.iloc[:, 0].to_numpy()
    varies = edges.std(0) > 0
    design = np.linalg.qr(np.vander(stats.zscore(trait), degree + 1, increasing=True))[0][:, 1:]
    explained = np.square(design.T @ stats.zscore(edges[:, varies])).sum(0) / len(trait)
    p = stats.beta.sf(explained, degree / 2, (len(trait) - degree - 1) / 2)
    found = np.zeros(len(varies), bool)
    found[varies] = stats.false_discovery_control(p) <= 0.05
    return found
