"""Maximum likelihood with its intervals, and the search for modes that MCMC starts from."""
