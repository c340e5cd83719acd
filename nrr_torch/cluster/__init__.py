"""Independent jobs on the devices and machines of a Ray cluster."""
