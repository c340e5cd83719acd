"""
Two groups
==========

Which connections differ between patients and controls? This example asks that of the whole brain,
of subnetworks and of single edges.
"""

# %%
# Simulate a study
# ----------------
# A region table gives each region a name, any groups that it belongs to, and its place in MNI
# millimetres. Only the names are required.

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import nrr_torch as nrr
from nrr_torch import report

areas = [
    ("superior frontal", "frontal", 14, 32, 48),
    ("middle frontal", "frontal", 38, 44, 20),
    ("inferior frontal", "frontal", 50, 20, 8),
    ("postcentral", "parietal", 30, -28, 60),
    ("inferior parietal", "parietal", 44, -60, 40),
    ("precuneus", "parietal", 10, -60, 40),
    ("superior temporal", "temporal", 56, -12, 4),
    ("middle temporal", "temporal", 58, -40, -6),
]
regions = pd.DataFrame(
    [
        (f"{side} {name}", lobe, sign * x, y, z)
        for side, sign in [("left", -1), ("right", 1)]
        for name, lobe, x, y, z in areas
    ],
    columns=["name", "lobe", "x", "y", "z"],
)

# %%
# There are 40 controls and 40 patients. In patients, the 24 edges between the frontal and the
# temporal lobes are weaker by 0.08. Each person's regions also have strengths of their own, so the
# noise is correlated among edges, as it is in real networks.

rng = np.random.default_rng(0)
diagnosis = np.repeat(["control", "patient"], 40)
lobe = regions["lobe"].to_numpy(str)
affected = np.outer(lobe == "frontal", lobe == "temporal")
affected = affected | affected.T

networks = []
for group in diagnosis:
    strength = rng.normal(0, 0.04, 16)
    network = 0.3 + np.add.outer(strength, strength) + rng.normal(0, 0.07, (16, 16))
    if group == "patient":
        network -= 0.08 * affected
    upper = np.triu(network, 1)
    networks.append(upper + upper.T)

cohort = nrr.Cohort(np.array(networks), {"diagnosis": diagnosis}, regions=regions)
print(cohort)

# %%
# Fit it
# ------
# A column of words is a categorical trait. Always check that the chains have converged.

fit = nrr.fit(cohort, "diagnosis", progress=False)
print(fit.diagnostics())

# %%
# Is there any difference?
# ------------------------
# The omnibus test gives one permutation p-value for the whole brain. The network-based statistic
# (NBS) gives one for each connected set of edges that pass a threshold.

print(fit.omnibus())
print(fit.subnetworks()[["direction", "edges", "regions", "p"]])

# %%
# Which edges differ?
# -------------------
# ``trends`` has a row for each pair of regions. ``effect`` is patients less controls, with its 95%
# credible interval from ``low`` to ``high``.

edges = fit.trends(fdr=0.05)
found = edges[edges["found"]]
correct = affected[found["source"], found["target"]].sum()
print(f"{len(found)} edges are found, and {correct} of them truly differ.")
print(found[["source_name", "target_name", "effect", "low", "high"]].head().round(3))

# %%
# Draw the findings on a brain, and the mean of the affected edges in each group.

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4.5), width_ratios=[2, 1])
report.plot_brain(fit, ax=left)
report.plot_trajectory(fit, "frontal", "temporal", ax=right)
figure.tight_layout()
plt.show()
