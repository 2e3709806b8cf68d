"""A regime that chooses the diffusion of a real state."""
