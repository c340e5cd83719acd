"""Will it replicate? In other cohorts, sites and people, and at other sizes: docs/robustness.md."""
