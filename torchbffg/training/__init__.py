"""Train the networks of a model on a set of graphs."""
