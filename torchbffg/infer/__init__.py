"""Inference on θ, through Pyro model functions that call `condition`."""
