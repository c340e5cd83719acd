"""
Several sites
=============

Scanners differ, and so do the people whom each site recruits. This example shows how that gives
false findings, and how adjusting for the site removes them.
"""

# %%
# Simulate a study
# ----------------
# Three sites scan 50 people each. Each site has its own ages, its own bias on every edge and its
# own level of noise. Only the 15 edges within the frontal lobe truly change with age.

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import nrr_torch as nrr
from nrr_torch import report

rng = np.random.default_rng(0)
lobe = np.repeat(["frontal", "parietal", "temporal"], 6)
regions = pd.DataFrame({"name": [f"{lobe[v]} {v % 6 + 1}" for v in range(18)], "lobe": lobe})
frontal = np.outer(lobe == "frontal", lobe == "frontal")

networks = []
people = []
for site, mean_age, noise in [("A", 35, 0.06), ("B", 45, 0.08), ("C", 60, 0.11)]:
    bias = rng.normal(0, 0.04, (18, 18))
    for age in rng.uniform(mean_age - 17, mean_age + 17, 50):
        network = 0.5 + bias - 0.003 * age * frontal + rng.normal(0, noise, (18, 18))
        upper = np.triu(network, 1)
        networks.append(upper + upper.T)
        people.append({"age": age, "site": site})

cohort = nrr.Cohort(np.array(networks), pd.DataFrame(people), regions=regions)
print(cohort.traits.groupby("site")["age"].agg(["count", "min", "mean", "max"]).round())

# %%
# Fit it with and without the site
# --------------------------------
# ``adjust`` takes out each site's mean. The sites' different noise needs no step of its own: each
# scan is weighted by its own noise level.

fits = {
    "Site ignored": nrr.fit(cohort, "age", progress=False),
    "Adjusted for site": nrr.fit(cohort, "age", adjust="site", progress=False),
}
for name, fit in fits.items():
    found = fit.trends().query("found")
    correct = frontal[found["source"], found["target"]].sum()
    print(f"{name}: {correct} true findings, and {len(found) - correct} false ones.")
    print(f"  Converged: {fit.diagnostics().converged}")

# %%
# Compare the answers
# -------------------
# Each matrix has every edge's effect below the diagonal, and the findings above it. Without the
# adjustment, the sites' biases pass for effects of age all over the brain.

figure, axes = plt.subplots(1, 2, figsize=(10, 4.6), layout="constrained")
for ax, (name, fit) in zip(axes, fits.items(), strict=True):
    report.plot_matrix(fit, ax=ax)
    ax.set_title(name, pad=24)
plt.show()

# %%
# An adjusted fit compares people within a site. So it needs the trait to vary within sites: if each
# site had scanned one age, nothing could tell the two apart.
