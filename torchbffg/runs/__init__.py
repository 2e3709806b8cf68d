"""From a config to a folder of results. This is the one code path behind `run`, `fit` and `simulate`."""

FORMAT = 1  # of what a run stores. It stands here so that `compare` can read it without importing torch
