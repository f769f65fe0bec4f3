"""The criteria, as BoTorch acquisition functions, and the searches that use them."""
