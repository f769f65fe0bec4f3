"""The HTML page, and the summary of replications."""
