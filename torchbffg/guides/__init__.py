"""Strategies that choose the auxiliary, and the checks of what they chose."""
