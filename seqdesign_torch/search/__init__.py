"""The maxima of criteria: ascent on any kind of input, greedy batches, and constrained optima."""
