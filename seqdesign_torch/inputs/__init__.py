"""What the user knows of the inputs: bounds, distributions, environments and starting designs."""
