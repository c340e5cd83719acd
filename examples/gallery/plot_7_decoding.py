"""
Predicting age
==============

Does the network predict age in people whom the model has not seen? This example cross-validates
that, beside tuned ridge regression and CPM.
"""

# %%
# Simulate a study
# ----------------
# Edges within each of three systems weaken with age. Each person also has a level of their own,
# which moves all their edges together and hides the effect.

import matplotlib.pyplot as plt
import numpy as np

import nrr_torch as nrr

rng = np.random.default_rng(0)
system = np.arange(18) // 6
within = system[:, None] == system

age = rng.uniform(20, 80, 150)
own_level = rng.normal(0, 0.15, (150, 1, 1))
networks = 0.4 - 0.001 * age[:, None, None] * within + own_level
upper = np.triu(networks + rng.normal(0, 0.1, networks.shape), 1)
cohort = nrr.Cohort(upper + upper.transpose(0, 2, 1), {"age": age})

# %%
# Cross-validate
# --------------
# Each person is predicted from the other folds alone.

result = nrr.decode(cohort, "age", folds=5, progress=False)
print(result.scores.query("score != 'r2'").round(2))

# %%
# Look at the predictions
# -----------------------
# Predictions regress to the mean: the young look older, and the old younger. So the plain
# difference from the real age falls with age. ``gap`` is free of that.

table = result.predictions
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")

left.vlines(table["observed"], table["low"], table["high"], color="0.88", label="95% interval")
left.plot(table["observed"], table["predicted"], ".", label="Prediction")
left.axline((50, 50), slope=1, color="0.3", linewidth=1)
left.set(xlabel="Age", ylabel="Predicted age")
left.legend()

difference = table["predicted"] - table["observed"]
right.plot(table["observed"], difference, "x", color="0.6", label="Predicted less real")
right.plot(table["observed"], table["gap"], ".", label="Gap")
right.axhline(0, color="0.3", linewidth=1)
right.set(xlabel="Age", ylabel="Years")
right.legend()
plt.show()
