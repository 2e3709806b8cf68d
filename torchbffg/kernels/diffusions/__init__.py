"""`Diffusion` and `LinearDiffusion`: guided Euler steps, the paper's continuous form, and exact transitions."""
