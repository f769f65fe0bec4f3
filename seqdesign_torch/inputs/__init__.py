"""What the user knows of the inputs: bounds, laws, environments and first designs."""
