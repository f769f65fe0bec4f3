"""The sizes past which a study is refused at once, rather than left to exhaust the machine."""

MAX_INPUTS = 100
MAX_OUTPUTS = 50
# Of one curve. A value takes about 20 bytes of the journal.
MAX_CURVE_VALUES = 5000
# An exact Gaussian process costs the cube of the number of runs at every fit.
MAX_RUNS = 5000
MAX_BATCH = 1000
# MAX_RUNS runs of 100 inputs take about 11 MB; the rest is room for what the goal remembers.
MAX_JOURNAL_BYTES = 256 * 2**20
# A cause can be a simulator's whole error output.
MAX_CAUSE_CHARACTERS = 2000
# Each category of an input is one more length scale to fit.
MAX_CATEGORIES = 50
MAX_CONSTRAINTS = 100
# Of a fidelity. Each needs runs of its own, to show how it differs from the next.
MAX_LEVELS = 5
# Of one constraint's text: its characters, and its brackets, signs and powers within each other.
MAX_FORMULA_CHARACTERS, MAX_FORMULA_DEPTH = 2000, 32
