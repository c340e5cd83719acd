"""The report's figures, one function each.

Each takes a fit, draws on the matplotlib axes `ax` or on a new figure, and returns the axes, as in
`plot_brain(fit).figure.savefig("brain.pdf")`. With several traits or contrasts, choose one with
`fit.select`. docs/report.md has an example.
"""

from nrr_torch.report.brain import plot_brain
from nrr_torch.report.circle import plot_circle
from nrr_torch.report.matrix import plot_matrix, plot_mean_network
from nrr_torch.report.robustness import plot_heterogeneity
from nrr_torch.report.subjects import plot_check, plot_measure, plot_trait
from nrr_torch.report.traces import plot_convergence, plot_trace
from nrr_torch.report.trajectory import plot_trajectory

__all__ = [
    "plot_brain",
    "plot_check",
    "plot_circle",
    "plot_convergence",
    "plot_heterogeneity",
    "plot_matrix",
    "plot_mean_network",
    "plot_measure",
    "plot_trace",
    "plot_trait",
    "plot_trajectory",
]
