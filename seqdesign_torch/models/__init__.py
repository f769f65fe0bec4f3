"""Kriging, and the one adapter that reads any supported model."""
