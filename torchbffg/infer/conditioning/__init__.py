"""A conditioned process inside a Pyro model function, and that function as a density."""
