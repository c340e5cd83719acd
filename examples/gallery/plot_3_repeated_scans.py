"""
Repeated scans
==============

Scans of one person are not independent, and people change at their own pace. This example uses a
mixed model to ask whether patients' networks decline faster than controls'.
"""

# %%
# Simulate a study
# ----------------
# 60 people are scanned three times, about two years apart. Each has a network and a pace of change
# of their own. In patients, the edges within the temporal lobe also lose 0.03 a year.

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import nrr_torch as nrr
from nrr_torch import report

rng = np.random.default_rng(0)
lobe = np.repeat(["frontal", "parietal", "temporal"], 5)
regions = pd.DataFrame({"name": [f"{lobe[v]} {v % 5 + 1}" for v in range(15)], "lobe": lobe})
temporal = np.outer(lobe == "temporal", lobe == "temporal")

networks = []
scans = []
for subject, diagnosis in enumerate(np.repeat(["control", "patient"], 30)):
    baseline = rng.normal(0.4, 0.08, (15, 15))
    slope = rng.normal(0, 0.01, (15, 15))
    if diagnosis == "patient":
        slope -= 0.03 * temporal
    for visit in range(3):
        years = 2 * visit + rng.uniform(0, 1)
        upper = np.triu(baseline + slope * years + rng.normal(0, 0.06, (15, 15)), 1)
        networks.append(upper + upper.T)
        scans.append({"subject": f"sub-{subject:02}", "diagnosis": diagnosis, "years": years})

# %%
# The table of traits has a row for each scan. ``repeats`` names the column that says whose it is.

cohort = nrr.Cohort(np.array(networks), pd.DataFrame(scans), regions=regions, repeats="subject")
print(cohort)

# %%
# Fit a formula
# -------------
# The formula is written as in R's lme4. It has a line for time, a difference between the groups
# and their interaction, with a random intercept and slope for each subject.

fit = nrr.fit(cohort, formula="years * diagnosis + (1 + years | subject)", progress=False)
print(fit.diagnostics())
print(fit.omnibus())

# %%
# Read the interaction
# --------------------
# ``select`` narrows the fit to one term. An interaction's ``effect`` is the change over time in
# patients, less that in controls.

interaction = fit.select("years:diagnosis")
blocks = interaction.blocks()
print(blocks[["source", "target", "effect", "low", "high", "found"]].round(3))

# %%
# Its figures have a line for each group. The groups part in the temporal lobe, and not in the
# frontal one.

figure, axes = plt.subplots(1, 2, figsize=(8, 3.4), sharey=True, layout="constrained")
report.plot_trajectory(interaction, "temporal", "temporal", ax=axes[0])
report.plot_trajectory(interaction, "frontal", "frontal", ax=axes[1])
plt.show()
