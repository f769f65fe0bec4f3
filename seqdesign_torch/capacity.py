"""The sizes past which a study is refused at once, rather than left to exhaust the machine."""

MAX_INPUTS = 100
MAX_OUTPUTS = 50
# An exact Gaussian process costs the cube of the number of runs at every fit.
MAX_RUNS = 5000
MAX_BATCH = 1000
# MAX_RUNS runs of 100 inputs take about 11 MB; the rest is room for what the goal remembers.
MAX_JOURNAL_BYTES = 256 * 2**20
# A cause can be a simulator's whole error output.
MAX_CAUSE_CHARACTERS = 2000
