"""`FiniteChain` and `JumpChain`: Markov chains on finitely many states."""
