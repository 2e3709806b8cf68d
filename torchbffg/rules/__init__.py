"""What the kernels are built from: the interface that the sweeps see, and the formulas of each family of steps."""
