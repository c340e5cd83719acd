"""Time series into networks: `read` has the files, `axes` finds time, and `connect` correlates."""
