"""The TOML file: its schema, and the studies that are built from it."""
