"""Reading cohorts from the files that people have. `loader.py` has the stages, in order.

- `discover` finds the network files, and whose they are.
- `formats` reads each file, with `text` for delimited files and worksheets.
- `series` makes networks from time series.
- `networks` puts the networks into one stack, and prepares their weights.
- `pairing` matches its subjects with the trait table, and its regions with the region table.
"""

from nrr_torch.io.loader import load

__all__ = ["load"]
