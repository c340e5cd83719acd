"""A small model to test the sampler on, with tied traits and nested groupings."""

from importlib import import_module

import numpy as np
import pandas as pd

from nrr_torch.cohort.cohort import Cohort
from nrr_torch.design.settings import Settings
from nrr_torch.models.latent.constants import WIDER_WITH_PRINCIPAL_FACTORS
from nrr_torch.models.latent.sweep import SCHEDULES
from nrr_torch.run.prepare import prepare

TRAIT = np.array([0.0, 1, 1, 2, 3, 3, 3, 5, 8])
# The others are correlated with x. The families have one to three members, who are not adjacent.
TRAITS = {"x": TRAIT, "y": [0, 0, 1, 0, 0, 1, 1, 1, 1], "site": list("aabbcacbc")}
TRAITS["family"] = list("pqprsqpts")
REGIONS = pd.DataFrame({"hemisphere": list("LLLRRR"), "lobe": list("ababab")})
# Unlike the defaults, these make every term matter, and no constant is 0 or 1.
PRIOR = {"mu_z": -0.4, "sigma_z": 0.8, "a": 4, "q": 1.3, "centre_sd": 0.6}
PRIOR |= {"edge_sd": 0.8, "block_sd": 0.3, "latent_sd": 0.3, "noise_sd": 0.7}


def tiny_problem(model, family="binary", directed=False, **options):
    networks = np.ones((len(TRAIT), 6, 6)) * (np.arange(len(TRAIT)) % 2)[:, None, None]
    cohort = Cohort(networks, TRAITS, regions=REGIONS, family=family, directed=directed)
    usual = {"model": model, "rank": 2, "dictionary": 3, "prior": PRIOR}
    if family != "binary":
        usual["prior"] = PRIOR | {"centre_sd": PRIOR["centre_sd"] / WIDER_WITH_PRINCIPAL_FACTORS}
    if "trait" not in options:
        usual |= {"trait": "x", "kappa": 0.04}
    # The networks only stand in for simulated ones, so that they are copies does not matter.
    return prepare(cohort, Settings.from_options(usual | options), refit=True)


def spoil(monkeypatch, module, name, wrap):
    """Put `wrap(function)` in the place of a function, in its module and in the schedules."""
    module = import_module(f"nrr_torch.models.latent.{module}")
    right = getattr(module, name)
    monkeypatch.setattr(module, name, wrong := wrap(right))
    for key, plan in SCHEDULES.items():
        beside, after = (
            [row._replace(draw=wrong) if row.draw is right else row for row in rows]
            for rows in (plan.beside, plan.after)
        )
        monkeypatch.setitem(SCHEDULES, key, plan._replace(beside=beside, after=after))
