"""The models of `fit`: their parameters, their default priors, and how their estimates are named.

The default priors are wide, and scaled to the data and the depth of the graph. Maximum likelihood uses them only
for its starting points.
"""
