"""`Sequential` and `Parallel`: the paper's two ways to compose kernels."""
