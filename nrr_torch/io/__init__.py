"""Reading cohorts from the files that people have. `loader.py` has the stages, in order.

- `discover` finds the network files, and whose they are.
- `formats` reads each file, with `text` for delimited files and worksheets.
- `networks` puts the networks into one stack.
- `pairing` matches its subjects with the trait table, and its regions with the region table.
"""

from nrr_torch.io.loader import load

__all__ = ["load"]
