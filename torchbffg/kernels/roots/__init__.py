"""The law of a root."""
