"""`Likelihood`: an observation from any torch distribution, and the Gaussian messages that stand in for it."""
