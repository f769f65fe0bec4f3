"""The ask/tell loop, its journal, and the running of simulators."""
