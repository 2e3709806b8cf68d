"""Exact posterior laws, which follow from the two sweeps of an exact model."""
