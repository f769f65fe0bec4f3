"""The criteria, as BoTorch acquisition functions."""

# Ax looks a criterion up by its class, so whoever imports one must find it registered.
from . import ax_inputs as ax_inputs
