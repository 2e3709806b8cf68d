"""Sequential Monte Carlo, and the choice of the guide that it runs under."""
