"""What the runs and a fitted model say, whatever the question."""
