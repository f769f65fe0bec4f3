"""Functions, external programs and their supervisor, and the executors that run them."""
