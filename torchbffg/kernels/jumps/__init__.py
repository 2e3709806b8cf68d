"""A diffusion with compound Poisson jumps."""
