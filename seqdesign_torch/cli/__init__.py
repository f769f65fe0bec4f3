"""The seqdesign command."""
