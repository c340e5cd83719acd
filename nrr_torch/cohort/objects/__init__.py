"""Networks held in other libraries' objects: datasets, loaders and graphs."""
