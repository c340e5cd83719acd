"""
torch and TensorBoard
=====================

A cohort can come from a ``DataLoader``, a fit can log to your own ``SummaryWriter``, and its result
can be a differentiable ``nn.Module``.
"""

# %%
# A cohort from a loader
# ----------------------
# Each item holds one person's network, and whatever comes with it becomes a trait. Here the edges
# among the first five regions grow in adolescence, fastest at 14.

import tempfile

import matplotlib.pyplot as plt
import torch
from torch.utils.data import DataLoader
from torch.utils.tensorboard import SummaryWriter

import nrr_torch as nrr

torch.manual_seed(0)
dataset = []
for age in torch.linspace(6, 22, 120):
    network = 0.3 + 0.08 * torch.randn(12, 12)
    network[:5, :5] += 0.3 * torch.sigmoid((age - 14) / 2.5)
    upper = network.triu(1)
    dataset.append({"network": upper + upper.T, "age": age})

cohort = nrr.Cohort(DataLoader(dataset, batch_size=16))
print(cohort)

# %%
# Follow the fit
# --------------
# The writer gets each chain's traces, which ``tensorboard --logdir FOLDER`` shows while the fit
# runs. A callback gets the same numbers. A fit with ``out="runs/age"`` needs no writer: it logs to
# ``runs/age/tensorboard``.

updates = []
with tempfile.TemporaryDirectory() as folder, SummaryWriter(folder) as writer:
    fit = nrr.fit(cohort, "age", writer=writer, callbacks=updates.append, progress=False)
print(fit.diagnostics())

# %%
# This is the trace that TensorBoard shows under ``log_likelihood``, with a line for each chain.

sweeps = [update.sweep for update in updates]
traces = [update.chains["log_likelihood"] for update in updates]
figure, ax = plt.subplots(figsize=(7, 2.8), layout="constrained")
ax.plot(sweeps, traces)
ax.set(xlabel="Sweep", ylabel="Log-likelihood")
plt.show()

# %%
# Differentiate the result
# ------------------------
# ``to_module`` maps ages to expected networks. So autograd gives the rate of growth at each age.

module = fit.to_module()
ages = torch.linspace(7, 21, 57, requires_grad=True)
expected = module({"age": ages})  # [ages, regions, regions]
sources, targets = torch.triu_indices(5, 5, offset=1)
mean_edge = expected[:, sources, targets].mean(1)
(growth,) = torch.autograd.grad(mean_edge.sum(), ages)

ages = ages.detach()
print(f"Growth is fastest at {ages[growth.argmax()]:.1f} years.")

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
left.plot(ages, mean_edge.detach())
left.set(xlabel="Age", ylabel="Mean of the 10 edges")
right.plot(ages, growth)
right.set(xlabel="Age", ylabel="Growth a year")
plt.show()
