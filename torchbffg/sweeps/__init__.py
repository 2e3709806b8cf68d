"""The two sweeps, as torch_geometric layers, and the bound process that they run on."""
