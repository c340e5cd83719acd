"""
Will it replicate?
==================

A pooled result can hide a site that does not show it. This example finds that site, and then asks
whether a second cohort has the same effect.
"""

# %%
# Simulate two cohorts
# --------------------
# Age has its own effect on every edge. The first cohort has four sites, and site D has no effect
# at all. The second cohort has one site, with the full effect.

import matplotlib.pyplot as plt
import numpy as np

import nrr_torch as nrr
from nrr_torch import report

rng = np.random.default_rng(0)
effect = rng.normal(0, 0.001, (18, 18))


def simulate(site: np.ndarray, share_of_effect: np.ndarray | float) -> nrr.Cohort:
    age = rng.uniform(20, 80, len(site))
    networks = 0.4 + ((age - 50) * share_of_effect)[:, None, None] * effect
    upper = np.triu(networks + rng.normal(0, 0.1, networks.shape), 1)
    return nrr.Cohort(upper + upper.transpose(0, 2, 1), {"age": age, "site": site})


site = np.repeat(list("ABCD"), [70, 50, 40, 60])
first = nrr.fit(simulate(site, site != "D"), "age", adjust="site", progress=False)
second = nrr.fit(simulate(np.repeat("E", 150), 1), "age", progress=False)

# %%
# Does each site show it?
# -----------------------
# A slope of 1 is the other sites' effect, and 0 is none. Site D stands out. It also dilutes the
# effect against which A, B and C are measured, so their slopes are above 1.

print(first.heterogeneity("site")[["level", "subjects", "slope", "low", "high", "p"]].round(2))

figure, ax = plt.subplots(figsize=(7, 3.2), layout="constrained")
report.plot_heterogeneity(first, "site", ax=ax)
plt.show()

# %%
# Is it the same in the second cohort?
# ------------------------------------
# The true maps have a correlation of 1. The noise hides that from a plain correlation of the
# estimates, and ``compare`` corrects for it.

plain = first.trends()["effect"].corr(second.trends()["effect"])
print(f"Plain correlation: {plain:.2f}")
columns = ["correlation", "low", "high", "findings", "replicated", "expected"]
print(nrr.compare(first, second)[columns].round(2))
