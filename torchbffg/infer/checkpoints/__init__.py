"""Storing chains, and making sure that they are resumed on the same posterior."""
