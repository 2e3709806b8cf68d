"""The three stages of a call: the plan, the auxiliary, and the results of the two torch_geometric layers."""
