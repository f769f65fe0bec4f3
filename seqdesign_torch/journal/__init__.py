"""The journal of a study: its file, its records, and what replaying them gives."""
