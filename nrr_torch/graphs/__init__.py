"""Graph measures of each scan's network, and their tests under a fit's design."""
