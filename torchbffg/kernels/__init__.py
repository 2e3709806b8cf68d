"""Markov kernels, one family a file. Each has two rules: pull g back along an edge, and guide a state forward."""
