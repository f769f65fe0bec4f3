"""The seqdesign command: its arguments, messages and exit codes."""
