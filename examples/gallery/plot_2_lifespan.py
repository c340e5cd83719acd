"""
A lifespan curve
================

Connections need not change in a straight line. This example fits a smooth curve of age to
streamline counts, and finds the age at which they peak.
"""

# %%
# Simulate a study
# ----------------
# There are 150 people aged 6 to 85. Counts within the frontal lobe peak at 40, those within the
# occipital lobe fall throughout, and the rest do not change.

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import nrr_torch as nrr
from nrr_torch import report

rng = np.random.default_rng(0)
lobe = np.repeat(["frontal", "parietal", "temporal", "occipital"], 5)
regions = pd.DataFrame({"name": [f"{lobe[v]} {v % 5 + 1}" for v in range(20)], "lobe": lobe})
frontal = np.outer(lobe == "frontal", lobe == "frontal")
occipital = np.outer(lobe == "occipital", lobe == "occipital")

age = rng.uniform(6, 85, 150)
usual = rng.normal(4.5, 0.5, (20, 20))  # each edge's log count
networks = []
for years in age:
    strength = rng.normal(0, 0.1, 20)
    log_count = usual + np.add.outer(strength, strength) + rng.normal(0, 0.25, (20, 20))
    log_count += 0.6 * np.exp(-(((years - 40) / 25) ** 2)) * frontal
    log_count -= 0.006 * years * occipital
    upper = np.triu(rng.poisson(np.exp(log_count)), 1)
    networks.append(upper + upper.T)

cohort = nrr.Cohort(np.array(networks), {"age": age}, regions=regions)
print(cohort)

# %%
# Fit it
# ------
# A numeric trait gets a smooth curve for every edge.

fit = nrr.fit(cohort, "age", progress=False)
print(fit.diagnostics())

# %%
# Draw the curves
# ---------------
# Each dot is one person, and the band is the curve's 95% credible interval.

figure, axes = plt.subplots(1, 3, figsize=(9, 3.2), layout="constrained")
for ax, name in zip(axes, ["frontal", "occipital", "parietal"], strict=True):
    report.plot_trajectory(fit, name, name, ax=ax)
plt.show()

# %%
# Where is the peak?
# ------------------
# A block is all the edges between two groups of regions, or within one. Each finding has a
# ``shape``, and a ``peak`` with its interval. A peak at an end of the range means that the curve
# has not been shown to turn.

blocks = fit.blocks()
columns = ["source", "target", "shape", "peak", "peak_low", "peak_high"]
print(blocks.loc[blocks["found"], columns].round(1))

# %%
# The expected counts at chosen ages come from ``trajectory``.

print(fit.trajectory("frontal", "frontal", at=[10, 40, 80]).round(1))
