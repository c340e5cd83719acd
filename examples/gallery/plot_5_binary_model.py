"""
The paper's binary model
========================

Wang, Durante, Jung and Dunson (2017) place each person's regions in a latent space that moves with
the trait. Regions that point the same way in it are likely to be connected. This example fits that
model, and checks how well it predicts edges that it has not seen.
"""

# %%
# Simulate a study
# ----------------
# There are 40 people and 12 regions. Each person's regions have places of their own on a line, and
# the two hemispheres move apart on it as IQ rises. So edges within a hemisphere become more likely,
# and those between the hemispheres less so.

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import nrr_torch as nrr
from nrr_torch import report

rng = np.random.default_rng(0)
hemisphere = np.repeat(["left", "right"], 6)
names = [f"{hemisphere[v]} {v % 6 + 1}" for v in range(12)]
regions = pd.DataFrame({"name": names, "hemisphere": hemisphere})
side = np.where(hemisphere == "left", -1, 1)

iq = rng.uniform(80, 130, 40).round()
shared = rng.normal(-0.3, 1, (12, 12))  # the log odds that all people have in common
networks = []
for score in iq:
    position = side * 0.028 * (score - 80) + rng.normal(0, 1, 12)
    log_odds = shared + np.outer(position, position)
    upper = np.triu(log_odds + rng.logistic(size=(12, 12)) > 0, 1)
    networks.append(upper | upper.T)

cohort = nrr.Cohort(np.array(networks), {"IQ": iq}, regions=regions)
print(cohort)

# %%
# Fit it
# ------
# ``rank`` is the number of latent dimensions. ``holdout`` hides a fifth of the pairs in half the
# people, and scores the model's predictions of them.

fit = nrr.fit(cohort, "IQ", model="paper", rank=2, holdout=0.2, progress=False)
print(fit.diagnostics())
print(f"AUC on the hidden edges: {fit.summary()['held_out_auc']:.2f}")

# %%
# Draw the curves
# ---------------
# With binary edges, the results are probabilities.

figure, axes = plt.subplots(1, 2, figsize=(8, 3.4), sharey=True, layout="constrained")
report.plot_trajectory(fit, "left", "left", ax=axes[0])
report.plot_trajectory(fit, "left", "right", ax=axes[1])
plt.show()

# %%
# Check the fit
# -------------
# On the left, the four chains overlap, as they should. On the right is a posterior predictive
# check: how assortative each person's network is, against networks drawn from the fit. Points
# near the diagonal are good. The baseline fits each edge alone.

figure, axes = plt.subplots(1, 2, figsize=(8, 3.6), layout="constrained")
report.plot_trace(fit, "left", "right", ax=axes[0])
report.plot_check(fit, "assortativity by hemisphere", ax=axes[1])
plt.show()

# %%
# The paper's model does not control the rate of false findings. To report which binary edges
# change, leave out ``model``: the default is the :doc:`calibrated model </calibrated>`.
