"""One module or package for each question that a study answers."""
