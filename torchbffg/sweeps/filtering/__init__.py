"""The backward filter, and the algorithms that can run it."""
